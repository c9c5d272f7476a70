"""From a study to a tuned fit, by a rule that permutations and nested folds can repeat."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from funcreg.arguments import MAX_CANDIDATES
from funcreg.data import Study
from funcreg.errors import InputError
from funcreg.families import Family
from funcreg.geometry import Domain
from funcreg.methods import Contender, Fitter, Method, Path
from funcreg.models import Problem, Setting, Solution, kind_of
from funcreg.models.problem import Split
from funcreg.parallel import Runner, single_threaded_blas
from funcreg.streams import Stream
from funcreg.tuning import findings, search
from funcreg.tuning.averaging import Member, weigh
from funcreg.tuning.folds import Folding


@dataclass(frozen=True, eq=False)
class Tuned:
    """The chosen candidate and its fit; or an average, and its heaviest member.

    Attributes
    ----------
    contender : int
        Which of the plan's contenders has the chosen ``method`` and ``family``.
    setting : dict
        What that contender's fitter was given.
    tuning : dict
        ``setting``, with the choices of method, space and ``delta``.
    solution : Solution
        On the scale that users read. Its ``coef`` is over the masked voxels, whatever the space.
    domains : tuple of Domain
        The images with the neighbours that the chosen method gave them.
    cv_results : DataFrame
        A row for each candidate that was tried; empty when there was nothing to choose.
    cv_loss : str
        What the ``loss`` column of ``cv_results`` holds.
    averaged : tuple of Method
        The method of each member of an average, whose ``weight`` is in ``cv_results``; otherwise empty.
    """

    method: Method
    family: Family
    contender: int
    setting: Setting
    tuning: Setting
    solution: Solution
    domains: tuple[Domain, ...]
    cv_results: pd.DataFrame
    cv_loss: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    averaged: tuple[Method, ...] = ()


@dataclass(frozen=True, eq=False)
class Plan:
    """Everything that the user chose about a fit, apart from the data and the workers."""

    methods: tuple[Method, ...]
    families: tuple[Family, ...]
    folding: Folding
    tol: float = 1e-5
    seed: int = 0
    unpenalized: np.ndarray = field(default_factory=lambda: np.empty(0, bool))

    def problem(self, study: Study, family: Family) -> Problem:
        """The study under one family, in voxels."""
        kind = kind_of(study.schema.parsed)
        return kind.problem(study, family, self.unpenalized, len(self.families) > 1, self.folding.groups)

    def settled(self, study: Study) -> "Plan":
        """With the families as the study's outcome has settled them."""
        return replace(self, families=tuple(self.problem(study, family).family for family in self.families))

    def contenders(self, study: Study) -> list[Contender]:
        """One for each method, space and family. Families share their space's features."""
        problems = [self.problem(study, family) for family in self.families]
        contenders = []
        for method in self.methods:
            for space in method.spaces_of(study):
                features = space.transform(study.images)
                for problem in problems:
                    gapped = study if problem.fills_gaps and study.images.has_gaps else None
                    contenders.append(Contender(method, replace(problem, space=space, images=features), gapped))
        return contenders

    def take(self, rows: np.ndarray) -> "Plan":
        return replace(self, folding=self.folding.take(rows))

    def draw(self, problem: Problem, stream: Stream = Stream.FOLDS, *numbers: int) -> list[Split]:
        """The folds: those of the fit, or another draw for each stream."""
        return self.folding.draw(problem.strata, stream.generator(self.seed, *numbers))

    @property
    def averages(self) -> bool:
        """Whether the map is an average over paths, as ``refit`` or the methods themselves may ask."""
        refit = self.folding.cv.refit
        return refit == "average" or (refit == "all" and all(method.averages for method in self.methods))

    def lowest_loss(self, contenders: Sequence[Contender], splits: Sequence[Split], runner: Runner) -> float:
        """The least CV loss over the whole grid; for an average, the weighted mean of its members' losses.

        Both the grid and the weights are derived from these data.
        """
        paths = [contender.fitter().paths() for contender in contenders]
        curves = search.cross_validate(contenders, paths, splits, self.folding.cv, self.tol, runner)
        if not self.averages:
            return search.lowest(curves)
        return sum(member.weight * member.loss for member in weigh(contenders, curves, "min"))

    def tune(self, study: Study, runner: Runner) -> Tuned:
        """Cross-validate if there is more than one candidate, and fit the chosen one or the average."""
        cv = self.folding.cv
        with single_threaded_blas():
            contenders = self.contenders(study)
            fitters = contenders[0].problem.images.each([contender.fitter for contender in contenders], runner.cores)
            paths = [fitter.paths() for fitter in fitters]
            count = _count(paths)
            splits = self.draw(contenders[0].problem) if count > 1 or cv.refit == "median" else []
            curves = search.cross_validate(contenders, paths, splits, cv, self.tol, runner) if count > 1 else []
            averages = self.averages and len(curves) > 1
            members = []
            parts = [(0, paths[0][0].settings[0], 1.0)]
            if curves:
                members = weigh(contenders, curves, cv.rule) if averages else [Member(*search.choose(curves, cv.rule))]
                parts = [(member.curve.contender, member.setting, member.weight) for member in members]

            number, setting, _ = parts[0]
            chosen = contenders[number]
            problem = chosen.problem
            in_voxels = self.problem(study, problem.family)
            if cv.refit == "median":
                solution = in_voxels.around(*self._median_map(chosen, setting, splits, runner))
            else:
                refits = [partial(self._refit, contenders[at], fitters[at], one, runner) for at, one, _ in parts]
                fits = search.on_fitters(fitters, problem.images, refits, runner.cores)
                solution = _weighted_sum(fits, [weight for *_, weight in parts])
            solution = in_voxels.finish(solution)

        notes, warnings = findings.about_choice(chosen, curves, members, solution) if curves else ((), ())
        used = [contenders[at] for at, *_ in parts]
        space_notes = tuple(note for contender in used for note in contender.problem.space.notes)
        return Tuned(
            method=chosen.method,
            family=problem.family,
            contender=number,
            setting=setting,
            tuning=findings.full_setting(contenders, number, setting),
            solution=solution,
            domains=problem.space.domains,
            cv_results=findings.table(contenders, curves, members if averages else ()),
            cv_loss=problem.held_out_measure,
            notes=space_notes + findings.about_folds(problem, splits) + notes,
            warnings=solution.warnings + problem.fold_warnings(splits) + warnings,
            averaged=tuple(contender.method for contender in used) if averages else (),
        )

    def _refit(self, contender: Contender, fitter: Fitter, setting: Setting, runner: Runner) -> Solution:
        solution = fitter.solve(setting, self.tol, runner)
        return replace(solution, coef=contender.problem.to_voxels(solution.coef), known_scores=None)

    def _median_map(
        self, chosen: Contender, setting: Setting, splits: Sequence[Split], runner: Runner
    ) -> tuple[np.ndarray, bool]:
        """Each voxel's median over the folds' maps, and whether they all converged."""
        chosen.problem.check_folds(splits)
        fits = list(
            chosen.problem.images.runner(runner).map(_fit_fold, (chosen, setting, self.tol), splits, "Median map")
        )
        return np.median([fit.coef for fit in fits], axis=0), all(fit.converged for fit in fits)


def _weighted_sum(fits: Sequence[Solution], weights: Sequence[float]) -> Solution:
    if len(fits) == 1:
        return fits[0]
    return Solution(
        np.average([fit.coef for fit in fits], axis=0, weights=weights),
        np.average([fit.params for fit in fits], axis=0, weights=weights),
        all(fit.converged for fit in fits),
        warnings=tuple(dict.fromkeys(warning for fit in fits for warning in fit.warnings)),
    )


def _fit_fold(shared: tuple[Contender, Setting, float], split: Split) -> Solution:
    contender, setting, tol = shared
    contender = contender.for_fold(split[0])
    solution = next(contender.fitter(split[0]).walk([setting], tol))
    return replace(solution, coef=contender.problem.to_voxels(solution.coef), known_scores=None)


def _count(paths: Sequence[Sequence[Path]]) -> int:
    count = sum(len(path.settings) for some in paths for path in some)
    if count > MAX_CANDIDATES:
        raise InputError(
            f"The tuning grid has {count:,} candidates; the limit is {MAX_CANDIDATES:,}. Give fewer values."
        )
    return count
