"""What the tuning layer asks of a method."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np

from funcreg.arguments import as_grid
from funcreg.data import Study
from funcreg.errors import InputError
from funcreg.geometry import Domain, have_neighbours
from funcreg.models import SCALAR_ON_IMAGE, ModelKind, Problem, Setting, Solution, Space
from funcreg.parallel import Runner


@dataclass(frozen=True)
class Path:
    """Candidates that differ in one parameter, from the simplest model to the most flexible.

    Attributes
    ----------
    along : str or None
        That parameter.
    patience : int or None
        How many rises of the CV loss suggest that the path has turned; None if they say nothing.
    starts_empty : bool
        Whether the first candidate stands for the covariates-only model. The search then raises
        its value to the ``ceiling`` of every fold, so that it is that model in each of them.
    levels_off : bool
        Whether the path ends in a model that is still penalised, so that its loss may never turn.
    least : int
        How many candidates the automatic rule tries before it may stop.
    is_exhaustive : bool
        Whether it runs from next to no map to next to no penalty, so that no wider grid would do better.
    """

    settings: tuple[Setting, ...]
    along: str | None = None
    patience: int | None = None
    starts_empty: bool = False
    levels_off: bool = False
    least: int = 0
    is_exhaustive: bool = False


class Fitter(ABC):
    """A method at work on some training rows. Whatever it learns, it learns from these alone."""

    is_reentrant = False  # whether several walks or solves may be under way at once, in threads

    @abstractmethod
    def paths(self) -> list[Path]:
        """The candidates: the method's own grids, and grids derived from these rows for the rest."""

    @abstractmethod
    def walk(self, settings: Sequence[Setting], tol: float) -> Iterator[Solution]:
        """Fit the settings of one path in turn, doing no work beyond the last one asked for."""

    def solve(self, setting: Setting, tol: float, runner: Runner) -> Solution:
        """Fit one setting."""
        return next(self.walk([setting], tol))

    def degrees_of_freedom(self, setting: Setting, tol: float) -> float | None:
        """The effective number of parameters of the fit at one setting, where the method defines it."""
        return None

    def ceiling(self, setting: Setting) -> float:
        """For a path that ``starts_empty``: a value of its parameter at which the map is surely zero."""
        return np.inf


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """A way to estimate maps. Subclasses are frozen dataclasses of their parameters."""

    references: ClassVar[tuple[str, ...]] = ()
    # The range of each tuning parameter, as keywords of `as_number`.
    _ranges: ClassVar[dict[str, dict[str, Any]]] = {}
    _kinds: ClassVar[tuple[ModelKind, ...]] = (SCALAR_ON_IMAGE,)
    # The options that only one kind of model has, each with what to tell those who set it for another.
    _restricted: ClassVar[dict[str, tuple[ModelKind, str]]] = {}

    def __post_init__(self) -> None:
        for name, limits in self._ranges.items():
            object.__setattr__(self, name, as_grid(name, getattr(self, name), **limits))

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    @abstractmethod
    def description(self) -> str:
        """Completes the sentence "The maps were estimated by ..."."""

    def described_for(self, domains: tuple[Domain, ...]) -> str:
        """The `description`, less whatever these images made it leave out."""
        return self.description

    @property
    def averages(self) -> bool:
        """Whether the method stands for an average of its paths, even where ``refit`` does not ask for one."""
        return False

    @classmethod
    def serves(cls, kind: ModelKind) -> bool:
        return kind in cls._kinds

    def check_options(self, kind: ModelKind) -> None:
        """Refuse an option that this kind of model has no use for."""
        for name, (served, message) in self._restricted.items():
            if getattr(self, name) and kind is not served:
                raise InputError(message)

    @property
    def needs_grid(self) -> bool:
        return False

    @property
    def needs_neighbours(self) -> bool:
        """Whether its settings ask for smoothing, so that it would be another method without neighbours."""
        return False

    def obstacle(self, domains: tuple[Domain, ...]) -> str | None:
        """What it needs and these images lack, as the end of a sentence."""
        for domain in domains:
            if self.needs_grid and domain.geometry.regular() is None:
                return f"a regular grid, and img({domain.name}) has {domain.places}"
        if self.needs_neighbours and not have_neighbours(domains):
            return f"neighbours, and img({domains[0].name}) has none: {domains[0].geometry.why_no_neighbours}"
        return None

    def spaces(self, domains: tuple[Domain, ...]) -> list[Space]:
        """The spaces to tune among."""
        return [Space(domains)]

    def spaces_of(self, study: Study) -> list[Space]:
        """The same, for a method whose spaces need the study's images."""
        return self.spaces(study.domains)

    @abstractmethod
    def fitter(self, problem: Any, rows: np.ndarray) -> Fitter:
        """Start work on some rows of a `Problem`, which is of a kind that the method serves."""

    def is_unbounded(self, name: str) -> bool:
        """Whether a better value of a tuning parameter could lie beyond the end of any grid."""
        return name in self._ranges and "most" not in self._ranges[name]

    def grids(self) -> dict[str, Any]:
        """The tuning parameters as the user gave them."""
        return {name: getattr(self, name) for name in self._ranges}

    def options(self) -> dict[str, Any]:
        """The parameters that are not tuned, as short plain values for a summary."""
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in self._ranges}
        plain = (type(None), bool, int, float, str)
        return {
            name: value
            if isinstance(value, plain) or (isinstance(value, tuple) and all(isinstance(v, plain) for v in value))
            else f"<{type(value).__name__}>"
            for name, value in values.items()
        }

    def _grid(self, name: str, derived: Sequence[Any] = (None,)) -> Sequence[Any]:
        """A tuning parameter's values; ``derived`` is what None stands for."""
        value = getattr(self, name)
        return derived if value is None else value if isinstance(value, tuple) else (value,)


@dataclass(frozen=True, eq=False)
class Contender:
    """A method on one of its problems. Tuning chooses among contenders, and among the settings of each.

    ``gapped`` is the study, if it has missing voxels that each fold must fill for itself.
    """

    method: Method
    problem: Problem
    gapped: Study | None = None

    def for_fold(self, train: np.ndarray) -> "Contender":
        if self.gapped is None:
            return self
        study = self.gapped.refilled(train)
        space = self.problem.space.for_study(study)
        return self.with_data(space=space, images=space.transform(study.images))

    def fitter(self, rows: np.ndarray | None = None) -> Fitter:
        """On some rows, or on all."""
        return self.method.fitter(self.problem, self.problem.rows if rows is None else rows)

    def with_data(self, **changes: Any) -> "Contender":
        """Any gaps then stay filled as they are."""
        return Contender(self.method, replace(self.problem, **changes))


def combinations(**grids: Sequence[Any]) -> list[Setting]:
    return [dict(zip(grids, values, strict=True)) for values in itertools.product(*grids.values())]
