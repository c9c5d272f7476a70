"""A study as a method sees it, under one family and in one space."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from funcreg.data import Design
from funcreg.families import Family
from funcreg.matrix import ImageMatrix
from funcreg.models.space import Space
from funcreg.parallel import Runner
from funcreg.solvers.fused import FusedPenalty
from funcreg.solvers.maps import each_map
from funcreg.solvers.net import NetPenalty

Penalty = NetPenalty | FusedPenalty
Split = tuple[np.ndarray, np.ndarray]  # training rows, held-out rows
Tile = tuple[np.ndarray, np.ndarray]  # as masks of the voxels: those that it solves, and those that it keeps


@dataclass(frozen=True, eq=False)
class Solution:
    """A fit at one setting, in the units of the data.

    Attributes
    ----------
    coef : ndarray
        The coefficients of the problem's features; for a response image, (design columns, voxels). With several
        linear predictors, this and ``params`` have a row for each.
    params : ndarray
        The coefficients of the design; empty for a response image.
    statistics : dict
        Further arrays in the shape of ``coef``, such as standard errors.
    variances : dict
        Under a random intercept, its variance and the residual one at each voxel.
    baseline : ndarray or None
        That of a finished fit, if its family has one.
    known_scores : (rows, scores) or None
        The image's score in some ascending rows of the problem, if the solver had them anyway.
    """

    coef: np.ndarray
    params: np.ndarray
    converged: bool = True
    statistics: dict[str, np.ndarray] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    variances: dict[str, np.ndarray] = field(default_factory=dict)
    baseline: np.ndarray | None = None
    known_scores: tuple[np.ndarray, np.ndarray] | None = None


@dataclass(frozen=True)
class Scaling:
    """What a penalty sees.

    Attributes
    ----------
    standardize : bool or "pooled"
        As the methods take it.
    covariate_spread : float
        The SD that a response image's covariates are then given.
    floor : bool
        Whether voxels that hardly vary are divided by more than their own SD.
    """

    standardize: bool | str
    covariate_spread: float = 1.0
    floor: bool = False


class Objective(ABC):
    """The loss on some training rows, ready to be minimised under any penalty.

    Attributes
    ----------
    term : ScalarTerm, CoupledTerm, ProductTerm or ImageTerm
        What the solvers take.
    decades : int
        How far a derived grid of strengths should reach below the one that empties the map.
    crowding : float
        How many coefficients share the signal of each row's outcome, and at least 1; zero where they share none.
    """

    term: Any
    decades: int
    crowding: float

    @abstractmethod
    def walk(self, penalty: Penalty, strengths: Sequence[float], tol: float) -> Iterator[Solution]:
        """Solve at each multiple of the penalty in turn, doing no work beyond the last one asked for."""

    def path(
        self, penalty: Penalty, strengths: Sequence[float], tol: float, lead_in: int
    ) -> Iterator[tuple[Any, bool]]:
        """The solver's own points, in the units that the penalty sees; the first ``lead_in`` strengths give none."""
        return penalty.path(self.term, strengths, tol, lead_in)

    def solve(self, penalty: Penalty, strength: float, tol: float, runner: Runner) -> Solution:
        return next(self.walk(penalty, [strength], tol))

    def degrees_of_freedom(self, penalty: Penalty, strength: float, tol: float) -> float | None:
        return None


@dataclass(frozen=True, eq=False)
class Problem(ABC):
    """All that a fit needs, with one row for each subject.

    Attributes
    ----------
    images : ImageMatrix
        The features in ``space``, or the response's voxels. Folds are views of it.
    among_families : bool
        Whether candidates differ in the family's own tuning, and so are compared on a loss without it.
    """

    family: Family
    space: Space
    images: ImageMatrix
    design: Design
    offset: np.ndarray
    weights: np.ndarray
    among_families: bool

    empty_warning: ClassVar[str]
    fills_gaps: ClassVar[bool] = True  # whether a mean stands in for a missing voxel, or the voxel is left out

    @property
    def rows(self) -> np.ndarray:
        return np.arange(len(self.weights))

    def shares(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The weights of some rows, scaled to sum to 1."""
        weights = self.weights[rows]
        return weights / weights.sum()

    def held_out_error(self, target: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return self.family.held_out_error(target, eta, self.among_families)

    @property
    def held_out_measure(self) -> str:
        return self.family.held_out_measure(self.among_families)

    @property
    @abstractmethod
    def strata(self) -> np.ndarray:
        """A number for each row, whose whole range every fold should see."""

    @abstractmethod
    def check(self, response: str) -> tuple[str, ...]:
        """Refuse a model that no method can fit, and return warnings that hold for any."""

    def check_folds(self, splits: Sequence[Split]) -> None:  # noqa: B027  (a response image takes any)
        """Refuse folds on which nothing can be learned."""

    def fold_warnings(self, splits: Sequence[Split]) -> tuple[str, ...]:
        return ()

    def to_voxels(self, coef: np.ndarray) -> np.ndarray:
        return each_map(self.space.to_voxels, coef)

    @abstractmethod
    def objective(self, rows: np.ndarray, scaling: Scaling, tiles: Sequence[Tile], method: str) -> Objective:
        """The loss on some rows. Without ``tiles`` the image is solved whole."""

    @abstractmethod
    def scorer(self, train: np.ndarray, test: np.ndarray) -> Callable[[Solution], float]:
        """A function that gives a solution's mean `held_out_error` on ``test``."""

    @abstractmethod
    def around(self, coef: np.ndarray, converged: bool) -> Solution:
        """The fit whose maps are these."""

    def finish(self, solution: Solution) -> Solution:
        """Put a fit to all rows on the scale that users read."""
        return solution

    @abstractmethod
    def is_empty(self, solution: Solution) -> bool:
        """Whether every penalised coefficient is zero."""

    @property
    @abstractmethod
    def observations(self) -> int:
        """The number of values that the model explains."""

    @abstractmethod
    def deviances(self, solution: Solution) -> tuple[float, float]:
        """The mean unit deviance of a finished fit, and that of an intercept with the offset."""
