"""The ``family`` argument: a name, a statsmodels family, or one of our own losses."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from funcreg.arguments import as_grid
from funcreg.errors import InputError
from funcreg.losses.loss import STATSMODELS_FAMILIES, STATSMODELS_LINKS, Loss


@dataclass(frozen=True)
class _DeltaLoss:
    delta: float | Sequence[float] | None
    _family: ClassVar[str]
    _needs_delta: ClassVar[bool] = True

    def __post_init__(self) -> None:
        grid = as_grid("delta", self.delta, above=0, optional=not self._needs_delta)
        object.__setattr__(self, "delta", grid)

    def _losses(self) -> tuple[Loss, ...]:
        deltas = self.delta if isinstance(self.delta, Sequence) else (self.delta,)
        return tuple(Loss(self._family, parameter=delta) for delta in deltas)


@dataclass(frozen=True)
class Huber(_DeltaLoss):
    """Huber's loss: r²/2 for a residual r up to ``delta``, and delta (|r| - delta/2) beyond.

    Parameters
    ----------
    delta : float or sequence of float
        In the outcome's units. The values of a grid are compared by mean absolute error.
    """

    _family = "huber"


@dataclass(frozen=True)
class HuberizedHinge(_DeltaLoss):
    """The support vector machine's hinge loss, with its corner rounded over a width ``delta``.

    It gives classes and margins, and no probabilities.

    Parameters
    ----------
    delta : float or sequence of float
        The values of a grid are compared by the plain hinge loss.
    """

    _family = "huberized hinge"


@dataclass(frozen=True)
class OptimalScoring(_DeltaLoss):
    """Two-class discriminant analysis, by regression on class scores of mean 0 and variance 1.

    The finished fit is rescaled by a discriminant analysis of its fitted scores, so that
    its linear predictor is the log odds of the positive class.

    Parameters
    ----------
    delta : float, sequence of float or None
        Regress with Huber's loss at this ``delta`` instead of squared error.
    """

    delta: float | Sequence[float] | None = None
    _family = "optimal scoring"
    _needs_delta = False


# The links are those that statsmodels gives each family by default.
_NAMED = {
    "gaussian": Loss(),
    "binomial": Loss("binomial", "logit"),
    "poisson": Loss("poisson", "log"),
    "gamma": Loss("gamma", "power", link_parameter=-1.0),
    "inverse_gaussian": Loss("inverse gaussian", "power", link_parameter=-2.0),
    "negative_binomial": Loss("negative binomial", "log", 1.0),
    "tweedie": Loss("tweedie", "log", 1.0),
    "optimal_scoring": Loss("optimal scoring"),
}


def resolve_family(family: Any) -> tuple[Loss, ...]:
    """The losses to tune among: one, unless ``delta`` is a grid."""
    if isinstance(family, Loss):
        return (family,)
    if isinstance(family, _DeltaLoss):
        return family._losses()
    if isinstance(family, str):
        for name, loss in _NAMED.items():
            if re.sub(r"[-_. ]", "", family.lower()) == name.replace("_", ""):
                return (loss,)
    elif (translated := _from_statsmodels(family)) is not None:
        return (translated,)
    raise InputError(
        f"The family {family!r} is not known. Give one of {', '.join(_NAMED)}; a statsmodels family "
        "such as sm.families.Gamma(sm.families.links.Log()); or fr.Huber(delta) or fr.HuberizedHinge(delta)."
    )


def _from_statsmodels(family: Any) -> Loss | None:
    from statsmodels.genmod import families

    name = next((k for k, v in STATSMODELS_FAMILIES.items() if type(family) is getattr(families, v)), None)
    if name is None:
        return None
    parameter = getattr(family, "alpha", getattr(family, "var_power", None))
    if name == "tweedie" and parameter != 0 and not family.var_power >= 1:
        raise InputError(f"No Tweedie distribution has var_power={parameter}. Give 0, or 1 or more.")
    if name == "negative binomial" and not family.alpha > 0:
        raise InputError(f"The negative binomial's alpha is {parameter}. Give a positive number.")
    link, link_parameter = _link(family.link)
    return Loss(name, link, None if parameter is None else float(parameter), link_parameter)


def _link(link: Any) -> tuple[str, float | None]:
    names = {theirs: ours for ours, theirs in STATSMODELS_LINKS.items()}
    # Most links subclass another, so the nearest known class decides; CDFLink would pass for the logit.
    for kind in type(link).__mro__:
        if kind.__name__ == "CDFLink" or not kind.__module__.startswith("statsmodels"):
            break
        if (name := names.get(kind.__name__)) == "power":
            return ("identity", None) if link.power == 1 else (name, float(link.power))
        if name is not None:
            return name, float(link.alpha) if name == "nbinom" else None
    raise InputError(
        f"The link {type(link).__name__} is not supported. Use one of statsmodels' links: {', '.join(names)}."
    )
