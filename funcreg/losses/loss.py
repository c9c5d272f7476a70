"""One loss, with all of its parameters fixed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import special

from funcreg.losses import kernels

TWEEDIE_POWERS = {"gaussian": 0.0, "poisson": 1.0, "gamma": 2.0, "inverse gaussian": 3.0}
STATSMODELS_FAMILIES = {
    "gaussian": "Gaussian",
    "binomial": "Binomial",
    "poisson": "Poisson",
    "gamma": "Gamma",
    "inverse gaussian": "InverseGaussian",
    "negative binomial": "NegativeBinomial",
    "tweedie": "Tweedie",
}
STATSMODELS_LINKS = {
    "identity": "Identity",
    "log": "Log",
    "logit": "Logit",
    "probit": "Probit",
    "cloglog": "CLogLog",
    "loglog": "LogLog",
    "cauchy": "Cauchy",
    "logc": "LogC",
    "power": "Power",
    "nbinom": "NegativeBinomial",
}
_CODES = {
    "binomial": kernels.BINOMIAL,
    "negative binomial": kernels.NEGATIVE_BINOMIAL,
    "huber": kernels.HUBER,
    "huberized hinge": kernels.HINGE,
}


@dataclass(frozen=True)
class Loss:
    """A family and its link. The four fields are plain values, and all that a saved model needs.

    Attributes
    ----------
    family : str
        A key of ``STATSMODELS_FAMILIES``, or "huber", "huberized hinge" or "optimal scoring".
    parameter : float or None
        Tweedie's variance power, the negative binomial's alpha, or ``delta``.
    link_parameter : float or None
        The exponent of a power link, or the alpha of the negative binomial's own link.
    """

    family: str = "gaussian"
    link: str = "identity"
    parameter: float | None = None
    link_parameter: float | None = None

    @cached_property
    def code(self) -> kernels.Code:
        """What the compiled kernels take. Optimal scoring regresses on class scores."""
        family = self.family
        if self.is_scoring:
            family = "gaussian" if self.parameter is None else "huber"
        return (
            _CODES.get(family, kernels.TWEEDIE),
            float(TWEEDIE_POWERS.get(family, self.parameter or 0.0)),
            kernels.LINKS.index(self.link),
            float(self.link_parameter or 0.0),
        )

    @property
    def label(self) -> str:
        """The loss in words, for a summary."""
        if self.family in STATSMODELS_FAMILIES:
            name = self.family if self.parameter is None else f"{self.family} ({self.parameter:g})"
            link = f"power {self.link_parameter:g}" if self.link == "power" else self.link
            return f"{name}, {link} link"
        return self.family if self.parameter is None else f"{self.family} (delta {self.parameter:g})"

    @property
    def support(self) -> Literal["real", "positive", "nonnegative", "proportion", "classes"]:
        """The values that the outcome may take."""
        if self.is_scoring or self.family == "huberized hinge":
            return "classes"
        if self.family == "binomial":
            return "proportion"
        if self.family == "negative binomial":
            return "nonnegative"
        if self.family == "huber" or self.code[1] == 0:
            return "real"
        return "nonnegative" if self.code[1] < 2 else "positive"

    @property
    def is_scoring(self) -> bool:
        return self.family == "optimal scoring"

    @cached_property
    def is_quadratic(self) -> bool:
        return self.code[:3] == (kernels.TWEEDIE, 0.0, 0)

    @property
    def is_piecewise(self) -> bool:
        """Whether the curvature is zero over whole stretches, as for the losses that have a ``delta``."""
        return self.code[0] in (kernels.HUBER, kernels.HINGE)

    @property
    def has_dispersion(self) -> bool:
        return self.support != "classes" and self.family not in ("binomial", "poisson", "negative binomial")

    @property
    def reporting(self) -> "Loss":
        """The statsmodels family nearest to this loss, in which its covariates are tested."""
        if self.support == "classes":
            return Loss("binomial", "logit")
        return Loss() if self.family == "huber" else self

    @property
    def scored_by(self) -> "Loss":
        """The loss whose deviance scores a finished fit. The hinge gives no probabilities, so it keeps its own."""
        return self if self.family == "huberized hinge" else self.reporting

    def target(self, outcome: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """What the solver fits: the outcome, or its two classes as -1 and 1 or as optimal scores."""
        if self.is_scoring:
            share = np.average(outcome, weights=weights)
            return (outcome - share) / np.sqrt(share * (1 - share))
        return 2.0 * outcome - 1.0 if self.family == "huberized hinge" else np.asarray(outcome, float)

    def unit(self, target: np.ndarray, weights: np.ndarray) -> float:
        """The size of the linear predictor's unit: sd(y) under the identity link, 1 where y has no units."""
        exponent = {"identity": 1.0, "power": self.link_parameter}.get(self.link)
        if exponent is None or not self.has_dispersion:
            return 1.0
        variance = np.average((target - np.average(target, weights=weights)) ** 2, weights=weights)
        return float(variance ** (exponent / 2)) if variance > 0 else 1.0

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """The response at a finished fit's linear predictor: a mean, a probability or a hinge's margin."""
        if self.link == "identity":
            return special.expit(eta) if self.is_scoring else np.array(eta, float)
        out = np.empty(np.shape(eta))
        kernels.means(self.code, np.array(eta, float).ravel(), out.reshape(-1))
        return out

    def is_positive(self, eta: np.ndarray) -> np.ndarray:
        """Whether a finished fit's linear predictor gives the positive class."""
        return eta > 0 if self.support == "classes" else self.mean(eta) > 0.5

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        """The link function; NaN or infinite outside its domain."""
        if self.link == "identity":
            return mean
        with np.errstate(all="ignore"):
            if self.link == "log":
                return np.log(mean)
            return special.logit(mean) if self.link == "logit" else self.to_statsmodels().link(mean)

    def derivatives(self, target: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Each observation's loss, slope and curvature, stacked on a new first axis."""
        if np.shape(target) != np.shape(eta):
            target, eta = np.broadcast_arrays(target, eta)
        target, eta = np.array(target, float, order="C"), np.array(eta, float, order="C")
        out = np.empty((3, eta.size))
        kernels.evaluate(self.code, target.ravel(), eta.ravel(), np.ones(eta.size), out)
        return out.reshape(3, *eta.shape)

    def deviance(self, target: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Each observation's unit deviance: twice its loss."""
        return (target - eta) ** 2 if self.is_quadratic else 2.0 * self.derivatives(target, eta)[0]

    def delta_free_error(self, target: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """The limit of a loss with a ``delta`` as that shrinks: the absolute error, or the plain hinge."""
        return np.maximum(1 - target * eta, 0) if self.family == "huberized hinge" else np.abs(target - eta)

    def to_statsmodels(self) -> Any:
        """The statsmodels family of ``reporting``."""
        from statsmodels.genmod import families

        loss = self.reporting
        link_arguments = () if loss.link_parameter is None else (loss.link_parameter,)
        link = getattr(families.links, STATSMODELS_LINKS[loss.link])(*link_arguments)
        arguments = () if loss.parameter is None else (loss.parameter,)
        return getattr(families, STATSMODELS_FAMILIES[loss.family])(link, *arguments, check_link=False)
