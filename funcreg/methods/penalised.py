"""What every method with a penalty of strength ``lam`` shares: its grid and its path."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar, cast

import numpy as np

from funcreg.arguments import check_choice
from funcreg.methods.base import Fitter, Method, Path
from funcreg.models import Problem, Setting, Solution
from funcreg.models.problem import Penalty, Scaling, Tile
from funcreg.models.scalar_on_image import TrainingRows
from funcreg.models.scalar_on_image.objective import ProductObjective, ScalarObjective
from funcreg.parallel import Runner

AnyPenalty = TypeVar("AnyPenalty", bound=Penalty)
Tunable = float | Sequence[float] | None  # a value, a grid to choose from, or None for a grid derived from the data


@dataclass(frozen=True, kw_only=True)
class Penalised(Method):
    """A subclass gives the shapes of its penalty, and the penalty of each shape at ``lam`` = 1."""

    lam: Tunable = None
    standardize: bool | str = True
    _steps_per_decade: ClassVar[int] = 8
    _covariate_spread: ClassVar[float] = 1.0  # the SD that `standardize` gives a response image's covariates
    _floor: ClassVar[bool] = False  # whether `standardize=True` puts a floor under the voxels' SDs

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("standardize", self.standardize, (True, False, "pooled"))

    @abstractmethod
    def shapes(self, fit: "PenalisedFitter") -> list[Setting]:
        """The settings of every tuning parameter but ``lam``."""

    @abstractmethod
    def penalty(self, fit: "PenalisedFitter", shape: Setting) -> Penalty: ...

    def tiles(self, problem: Problem) -> list[Tile]:
        """The pieces in which a response image is solved; none solves it whole."""
        return []

    def adjust(self, fit: "PenalisedFitter", solution: Solution) -> Solution:
        """Whatever the method does to a solution after the solver."""
        return solution

    def fitter(self, problem: Problem, rows: np.ndarray) -> Fitter:
        return PenalisedFitter(self, problem, rows)


class PenalisedFitter(Fitter):
    """A penalised method on some rows, for either kind of model.

    Attributes
    ----------
    term : ScalarTerm, CoupledTerm or ImageTerm
    learned : dict
        Where a method keeps what it learns from these rows and uses in several shapes.
    """

    def __init__(self, method: Penalised, problem: Problem, rows: np.ndarray) -> None:
        self.method = method
        self.problem = problem
        self.rows = rows
        self.learned: dict[Any, Any] = {}
        scaling = Scaling(method.standardize, method._covariate_spread, method._floor)
        self.objective = problem.objective(rows, scaling, method.tiles(problem), method.name)
        self.term = self.objective.term
        self.is_reentrant = isinstance(self.objective, ProductObjective)

    @property
    def training(self) -> TrainingRows:
        """For the methods and options that serve a scalar outcome alone."""
        return cast(ScalarObjective, self.objective).training

    def paths(self) -> list[Path]:
        paths = []
        steps = self.method._steps_per_decade
        for shape in self.method.shapes(self):
            starts_empty = False
            if self.method.lam is None:
                penalty = self._penalty(shape)
                top = penalty.threshold(self.term.null_gradient) or 1.0
                strengths = top * 10 ** (-np.arange(self.objective.decades * steps + 1) / steps)
                if starts_empty := (ceiling := self.ceiling(shape)) < np.inf:
                    strengths[0] = max(strengths[0], ceiling)
            else:
                strengths = np.sort(self.method._grid("lam"))[::-1]
            settings = tuple({"lam": float(lam), **shape} for lam in strengths)
            levels_off = starts_empty and self.objective.crowding > 0 and penalty.stays_smooth
            levels_off &= not self.problem.family.is_partial  # most of such a loss is a constant
            paths.append(Path(settings, "lam", _patience(strengths), starts_empty, levels_off))
        return paths

    def ceiling(self, setting: Setting) -> float:
        return self._penalty(setting).ceiling(self.term.null_gradient) * (1 + 1e-9)

    def walk(self, settings: Sequence[Setting], tol: float) -> Iterator[Solution]:
        solutions = self.objective.walk(self._penalty(settings[0]), [setting["lam"] for setting in settings], tol)
        return (self.method.adjust(self, solution) for solution in solutions)

    def solve(self, setting: Setting, tol: float, runner: Runner) -> Solution:
        return self.method.adjust(self, self.objective.solve(self._penalty(setting), setting["lam"], tol, runner))

    def degrees_of_freedom(self, setting: Setting, tol: float) -> float | None:
        return self.objective.degrees_of_freedom(self._penalty(setting), setting["lam"], tol)

    def _penalty(self, setting: Setting) -> Penalty:
        shape = {name: value for name, value in setting.items() if name != "lam"}
        if (key := tuple(shape.items())) not in self.learned:
            self.learned[key] = self.on_every_map(self.method.penalty(self, shape))
        return self.learned[key]

    def on_every_map(self, penalty: AnyPenalty) -> AnyPenalty:
        """A penalty that was written for one map, on that of each of the family's linear predictors."""
        layers = len(self.term.null_gradient) // len(penalty.l1)
        return penalty if layers == 1 else cast(AnyPenalty, penalty.layered(layers))


def _patience(strengths: np.ndarray) -> int:
    """The steps over which ``lam`` falls by about 1.75, and at least three."""
    positive = strengths[strengths > 0]
    if len(positive) < 2:
        return 3
    return max(3, round(math.log(1.75) * (len(positive) - 1) / math.log(positive[0] / positive[-1])))
