"""Ridge regression on smoothed images."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np

from funcreg.arguments import check_choice
from funcreg.data import Study
from funcreg.geometry import Domain, have_neighbours
from funcreg.methods.base import Fitter, Method, Path
from funcreg.methods.penalised import Tunable
from funcreg.methods.ridge_space import CompressedSpace, RidgeSpace, RidgeTask, has_uneven_voxels, ridge_space
from funcreg.models import Setting, Solution, Space
from funcreg.models.scalar_on_image import ScalarProblem
from funcreg.parallel import Runner
from funcreg.solvers.maps import each_map

_SMOOTHNESS = (0.0, 1.0, 2.0, 4.0)
# Multiples of the loss's summed curvature. The first leaves the map a tenth of a degree of freedom.
_STRENGTHS = 10 ** (1 - np.arange(28) / 3)
_ALWAYS_TRIED = 13  # the strongest modes are often noise, so the loss may rise before it falls
_HANDICAPS = (10.0, 1000.0)  # how many times more another image is penalised than the favoured one


@dataclass(frozen=True, kw_only=True)
class SmoothRidge(Method):
    """Ridge regression on smoothed images: the map is ``b = S z``, under the penalty ``lam / 2 * |z|^2``.

    With ``lam`` and ``smoothness`` both left out, the map is a weighted average of the best fit at each
    smoothness and scaling, as under ``CV(refit="average")``.

    Parameters
    ----------
    lam : float, sequence or None
        The strength, above zero. None derives a grid from the data, and with several images tunes
        each one's weight in the penalty too.
    smoothness : float, sequence or None
        The SD of the smoother S, in voxels; 0 is plain ridge. None tries 0, 1, 2 and 4.
    standardize : bool, "pooled" or None
        Before smoothing, divide each voxel by its SD, each image by one SD, or nothing.
        None is "pooled", and tries True as well where the voxels' SDs differ much.
    """

    lam: Tunable = None
    smoothness: Tunable = None
    standardize: bool | str | None = None

    _ranges: ClassVar[dict[str, dict[str, Any]]] = {"lam": {"above": 0}, "smoothness": {"most": 100}}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.standardize is not None:
            check_choice("standardize", self.standardize, (True, False, "pooled", None))

    @property
    def needs_neighbours(self) -> bool:
        return self.smoothness not in (None, 0)

    @property
    def description(self) -> str:
        return "ridge regression" + ("" if self.smoothness == 0 else " on smoothed images")

    def described_for(self, domains: tuple[Domain, ...]) -> str:
        return self.description if have_neighbours(domains) else "ridge regression"

    @property
    def averages(self) -> bool:
        return self.lam is None and self.smoothness is None

    def spaces_of(self, study: Study) -> list[Space]:
        scalings = ["pooled" if self.standardize is None else self.standardize]
        if self.standardize is None and has_uneven_voxels(study):
            scalings.append(True)
        widths = self._grid("smoothness", _SMOOTHNESS if have_neighbours(study.domains) else (0.0,))
        return [ridge_space(study, width, scaling) for scaling in scalings for width in widths]

    def fitter(self, problem: ScalarProblem, rows: np.ndarray) -> Fitter:
        return _RidgeFitter(self, problem, rows)


class _RidgeFitter(Fitter):
    is_reentrant = True

    def __init__(self, method: SmoothRidge, problem: ScalarProblem, rows: np.ndarray) -> None:
        self._method = method
        self._space = cast(RidgeSpace, problem.space)
        self._images = problem.images
        self._rows = rows
        self._null = problem.covariate_fit(rows)
        self._names = [f"penalty[{domain.name}]" for domain in self._space.domains]

    def paths(self) -> list[Path]:
        loss = self._null.loss
        patience = self._space.patience(loss.family.is_quadratic)
        if self._method.lam is not None:
            strengths = sorted(self._method._grid("lam"), reverse=True)
            return [Path(tuple({"lam": lam} for lam in strengths), "lam")]
        curvature = loss.secant_curvature(*loss.evaluate(self._null.eta)[:2])
        variances = np.array([variance or 1.0 for variance in self._space.variances])
        paths = []
        for handicaps in _handicaps(len(variances)):
            # Without a handicap, images count alike however many voxels they have.
            weights = handicaps * variances / (handicaps * variances).min()
            shape = dict(zip(self._names, weights.tolist(), strict=True)) if len(weights) > 1 else {}
            strengths = (curvature * np.sum(variances / weights) * _STRENGTHS).tolist()
            settings = tuple({"lam": lam, **shape} for lam in strengths)
            paths.append(Path(settings, "lam", patience, least=_ALWAYS_TRIED, is_exhaustive=True))
        return paths

    def walk(self, settings: Sequence[Setting], tol: float) -> Iterator[Solution]:
        return self._walk(settings, tol, tol)

    def solve(self, setting: Setting, tol: float, runner: Runner) -> Solution:
        return next(self._walk([setting], tol, max(tol / 1000, min(tol, 1e-10))))  # further digits cost little

    def degrees_of_freedom(self, setting: Setting, tol: float) -> float | None:
        if not isinstance(self._space, CompressedSpace):  # they need every direction
            return None
        return self._space.solver(self._task(setting, tol)).degrees_of_freedom(setting["lam"], tol)

    def _walk(self, settings: Sequence[Setting], tol: float, aim: float) -> Iterator[Solution]:
        task = self._task(settings[0], tol)
        solver = self._space.solver(task)
        for setting in settings:
            fit = solver.solve(setting["lam"], tol, aim)
            known = None if fit.scores is None else (task.others, fit.scores)
            coef = each_map(self._space.lift, task.scale * fit.coef)
            yield Solution(coef, fit.params, bool(fit.converged), known_scores=known)

    def _task(self, setting: Setting, tol: float) -> RidgeTask:
        return RidgeTask(self._images, self._rows, self._scale(setting), self._null, tol, self._method.lam is None)

    def _scale(self, setting: Setting) -> np.ndarray:
        """What each feature is multiplied by, so that all bear the same penalty."""
        widths = [features.stop - features.start for features in self._space.slices]
        return np.repeat([setting.get(name, 1.0) ** -0.5 for name in self._names], widths)


def _handicaps(images: int) -> list[np.ndarray]:
    """None; each image favoured over the others; and each all but left out."""
    chosen = np.eye(images, dtype=bool)
    options = [np.ones(images)]
    if images > 1:
        options += [np.where(one, 1.0, handicap) for handicap in _HANDICAPS for one in chosen]
    if images > 2:
        options += [np.where(one, _HANDICAPS[-1], 1.0) for one in chosen]
    return options
