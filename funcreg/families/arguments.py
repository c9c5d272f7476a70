"""The ``family`` argument: a name, a statsmodels family, or one of our own losses."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from funcreg.arguments import as_grid, squashed
from funcreg.errors import InputError
from funcreg.families import glm
from funcreg.families.base import Family
from funcreg.families.classifiers import HingeFamily
from funcreg.families.cox import Cox
from funcreg.families.discriminant import UnsettledScoring
from funcreg.families.links import LINKS, Link
from funcreg.families.multinomial import Multinomial
from funcreg.families.ordinal import Ordinal
from funcreg.families.robust import HuberFamily
from funcreg.families.support import Support
from funcreg.saved import is_number, is_text, list_of, require


@dataclass(frozen=True)
class DeltaArgument:
    delta: float | Sequence[float] | None
    family: ClassVar[type[Family]]
    needs_delta: ClassVar[bool] = True

    def __post_init__(self) -> None:
        grid = as_grid("delta", self.delta, above=0, optional=not self.needs_delta)
        object.__setattr__(self, "delta", grid)

    def _families(self) -> tuple[Family, ...]:
        deltas = self.delta if isinstance(self.delta, Sequence) else (self.delta,)
        return tuple(self.family(parameter=delta) for delta in deltas)


@dataclass(frozen=True)
class Huber(DeltaArgument):
    """Huber's loss: r²/2 for a residual r up to ``delta``, and delta (|r| - delta/2) beyond.

    Parameters
    ----------
    delta : float or sequence of float
        In the outcome's units. The values of a grid are compared by mean absolute error.
    """

    family = HuberFamily


@dataclass(frozen=True)
class HuberizedHinge(DeltaArgument):
    """The support vector machine's hinge loss, with its corner rounded over a width ``delta``.

    It gives classes and margins, and no probabilities.

    Parameters
    ----------
    delta : float or sequence of float
        The values of a grid are compared by the plain hinge loss.
    """

    family = HingeFamily


@dataclass(frozen=True)
class OptimalScoring(DeltaArgument):
    """Discriminant analysis of any number of classes, by regression on class scores of mean 0 and variance 1.

    The finished fit is rescaled by a discriminant analysis of its fitted scores, so that
    its linear predictor is the log odds of the positive class. With more than two classes it has
    a map for each, on the scale of the multinomial model.

    Parameters
    ----------
    delta : float, sequence of float or None
        Regress with Huber's loss at this ``delta`` instead of squared error.
    """

    delta: float | Sequence[float] | None = None
    family = UnsettledScoring
    needs_delta = False


EXPONENTIAL: dict[str, type[glm.ExponentialFamily]] = {
    kind.name: kind
    for kind in (
        glm.Gaussian,
        glm.Binomial,
        glm.Poisson,
        glm.Gamma,
        glm.InverseGaussian,
        glm.NegativeBinomial,
        glm.Tweedie,
    )
}
WITH_DELTA: dict[str, type[DeltaArgument]] = {
    kind.family.name: kind for kind in (Huber, HuberizedHinge, OptimalScoring)
}
PLAIN: dict[str, type[Family]] = {kind.name: kind for kind in (Multinomial, Ordinal, Cox)}  # with nothing to choose
_NAMED: dict[str, Family] = {name: kind.default() for name, kind in EXPONENTIAL.items()}
_NAMED |= {name: kind() for name, kind in PLAIN.items()} | {UnsettledScoring.name: UnsettledScoring()}


def resolve_family(family: Any) -> tuple[Family, ...]:
    """The families to tune among: one, unless ``delta`` is a grid."""
    if isinstance(family, Family):
        return (family,)
    if isinstance(family, DeltaArgument):
        return family._families()
    if isinstance(family, str):
        for name, named in _NAMED.items():
            if squashed(family) == squashed(name):
                return (named,)
    elif (translated := _from_statsmodels(family)) is not None:
        return (translated,)
    names = ", ".join(name.replace(" ", "_") for name in _NAMED)
    raise InputError(
        f"The family {family!r} is not known. Give one of {names}; a statsmodels family "
        "such as sm.families.Gamma(sm.families.links.Log()); or fr.Huber(delta) or fr.HuberizedHinge(delta)."
    )


def settle(family: Family, support: Support, classes: tuple[str, ...]) -> Family:
    """The family that was asked for, once the outcome has been read. For times, the default stands for Cox's."""
    if support is not Support.TIMES or family.support is Support.TIMES:
        return family.settled(classes)
    if family != glm.Gaussian.default():
        raise InputError(f"Surv() gives a Cox model, and the family is {family.label}. Leave family out.")
    return Cox()


def _from_statsmodels(family: Any) -> Family | None:
    from statsmodels.genmod import families

    for kind in EXPONENTIAL.values():
        if type(family) is getattr(families, kind.statsmodels):
            parameter = float(getattr(family, kind.parameter_name)) if kind.parameter_name else None
            return kind(Link.from_statsmodels(family.link), parameter)
    return None


def family_from_state(state: Any) -> Family:
    """The family that `Family.to_state` described, from a file that is not trusted."""
    require(isinstance(state, dict) and is_text(state.get("family")) and is_text(state.get("link")), "family")
    name = state["family"]
    parameter, link_parameter = (state.get(key, "absent") for key in ("parameter", "link_parameter"))
    require(all(value is None or is_number(value) for value in (parameter, link_parameter)), "family")
    classes = state.get("classes", [])
    require(list_of(is_text)(classes) and len(set(classes)) == len(classes) != 1, "family")
    require(name in EXPONENTIAL | WITH_DELTA | PLAIN and state["link"] in LINKS, "family")
    require(link_parameter if LINKS[state["link"]].parameter else link_parameter is None, "family")
    if name in EXPONENTIAL:
        require((parameter is None) == (EXPONENTIAL[name].parameter_name is None), "family")
        return EXPONENTIAL[name](Link(state["link"], link_parameter), parameter)
    return (PLAIN[name]() if name in PLAIN else WITH_DELTA[name](parameter)._families()[0]).settled(tuple(classes))
