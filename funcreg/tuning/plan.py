"""From a study to a tuned fit, by a rule that permutations and nested folds can repeat."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from funcreg.arguments import MAX_CANDIDATES
from funcreg.data.study import Study
from funcreg.errors import InputError
from funcreg.losses import Loss
from funcreg.methods import Method, Path, Problem, Setting, Solution
from funcreg.parallel import Runner, single_threaded_blas
from funcreg.solvers.columns import score
from funcreg.solvers.glm import Covariates, Outcome, fit_glm
from funcreg.tuning import findings, search
from funcreg.tuning.folds import Folding, Split


@dataclass(frozen=True, eq=False)
class Tuned:
    """The chosen candidate and its fit.

    Attributes
    ----------
    problem : int
        Which of the plan's problems holds the chosen ``method`` and ``loss``.
    setting : dict
        What that problem's fitter was given.
    tuning : dict
        ``setting``, with the choices of method, space and ``delta``.
    solution : Solution
        On the scale that users read. Its ``coef`` is over the masked voxels, whatever the space.
    cv_results : DataFrame
        A row for each candidate that was tried; empty when there was nothing to choose.
    cv_loss : str
        What the ``loss`` column of ``cv_results`` holds.
    """

    method: Method
    loss: Loss
    problem: int
    setting: Setting
    tuning: Setting
    solution: Solution
    cv_results: pd.DataFrame
    cv_loss: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Plan:
    """Everything that the user chose about a fit, apart from the data and the workers."""

    methods: tuple[Method, ...]
    losses: tuple[Loss, ...]
    folding: Folding
    tol: float = 1e-5
    seed: int = 0
    unpenalized: np.ndarray = field(default_factory=lambda: np.empty(0, bool))

    def problems(self, study: Study) -> list[Problem]:
        """A problem for each method, space and loss. Losses share their space's features."""
        rest = (
            study.outcome,
            study.design,
            study.offset,
            study.weights,
            self.unpenalized,
            len(self.losses) > 1,
        )
        spaces = [(method, space) for method in self.methods for space in method.spaces(study.domains)]
        features = [space.transform(study.voxels) for _, space in spaces]
        return [
            Problem(method, loss, space, images, *rest)
            for (method, space), images in zip(spaces, features, strict=True)
            for loss in self.losses
        ]

    def take(self, rows: np.ndarray) -> "Plan":
        return replace(self, folding=self.folding.take(rows))

    def draw(self, problem: Problem, *stream: int) -> list[Split]:
        """The folds: those of the fit, or another draw for each ``stream``."""
        return self.folding.draw(len(problem.weights), problem.outcome, np.random.default_rng([self.seed, *stream]))

    def lowest_loss(self, problems: Sequence[Problem], splits: Sequence[Split], runner: Runner) -> float:
        """The least CV loss over the whole grid, which is derived from these data."""
        paths = [problem.fitter(problem.rows).paths() for problem in problems]
        return search.lowest(search.cross_validate(problems, paths, splits, self.folding.cv, self.tol, runner))

    def tune(self, study: Study, runner: Runner) -> Tuned:
        """Cross-validate if there is more than one candidate, and fit the chosen one."""
        with single_threaded_blas():
            problems = self.problems(study)
            fitters = [problem.fitter(problem.rows) for problem in problems]
            paths = [fitter.paths() for fitter in fitters]
            count, cv = _count(paths), self.folding.cv
            number, setting, curves = 0, paths[0][0].settings[0], []
            splits = self.draw(problems[0]) if count > 1 or cv.refit == "median" else []
            if count > 1:
                curves = search.cross_validate(problems, paths, splits, cv, self.tol, runner)
                curve, position = search.choose(curves, cv.rule)
                number, setting = curve.problem, curve.path.settings[position]
            problem = problems[number]
            in_voxels = replace(problem, images=study.voxels)
            if cv.refit == "median":
                solution = self._median_fit(problem, in_voxels, setting, splits, runner)
            else:
                solution = fitters[number].solve(setting, self.tol, runner)
                solution = replace(solution, coef=problem.space.to_voxels(solution.coef))
            solution = in_voxels.finish(solution, problem.rows)
        notes, warnings = findings.about_folds(problem, splits), solution.warnings
        if curves:
            more_notes, more_warnings = findings.about_choice(problem, curves, curve, position, solution)
            notes, warnings = notes + more_notes, warnings + more_warnings
        tuning = findings.full_setting(problems, number, setting)
        table, measure = findings.table(problems, curves), findings.measure(problem)
        notes = problem.space.notes + notes
        return Tuned(problem.method, problem.loss, number, setting, tuning, solution, table, measure, notes, warnings)

    def _median_fit(
        self, problem: Problem, in_voxels: Problem, setting: Setting, splits: Sequence[Split], runner: Runner
    ) -> Solution:
        """Each voxel's median over the folds' maps, with the covariates refitted beside it."""
        search.check_classes(problem.outcome, splits)
        fits = list(runner.map(_fit_fold, (problem, setting, self.tol), splits, "Median map"))
        median = np.median([problem.space.to_voxels(fit.coef) for fit in fits], axis=0)
        converged = all(fit.converged for fit in fits)
        if problem.outcome is None:
            return Solution(median, np.empty(0), converged)
        shares = problem.shares(problem.rows)
        covariates, image = (
            Covariates(problem.design.matrix, shares),
            score(in_voxels.images, problem.rows, median),
        )
        offset = problem.offset + covariates.residuals(image)
        fit = fit_glm(Outcome(problem.loss, problem.target, offset, shares), covariates)
        params = covariates.to_params @ (fit.coef - covariates.weighted @ image)
        return Solution(median, params, converged and fit.converged)


def _fit_fold(shared: tuple[Problem, Setting, float], split: Split) -> Solution:
    problem, setting, tol = shared
    return next(problem.fitter(split[0]).walk([setting], tol))


def _count(paths: Sequence[Sequence[Path]]) -> int:
    count = sum(len(path.settings) for some in paths for path in some)
    if count > MAX_CANDIDATES:
        raise InputError(
            f"The tuning grid has {count:,} candidates; the limit is {MAX_CANDIDATES:,}. Give fewer values."
        )
    return count
