"""The permutation test of Reiss et al., section 5.1: every draw repeats the tuning."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from funcreg.data import Study
from funcreg.inference import resampling
from funcreg.inference.hypothesis import Hypothesis, PermutationRun
from funcreg.inference.schemes import Resampler, null_basis
from funcreg.matrix import MemoryMatrix, Residuals
from funcreg.methods import Contender
from funcreg.models.problem import Split
from funcreg.models.scalar_on_image import ScalarProblem
from funcreg.parallel import Runner, single_threaded_blas
from funcreg.solvers.glm import Covariates, GLMFit
from funcreg.streams import Stream
from funcreg.tuning import Plan
from funcreg.tuning.search import fold_tolerance


@dataclass(frozen=True, eq=False)
class _Null:
    """All that a worker needs to compute one draw's statistic."""

    plan: Plan
    contenders: Sequence[Contender]
    splits: Sequence[Split]
    resampler: Resampler
    seed: int
    residuals: Sequence[Residuals]  # of each contender's features; empty when it is the outcome that changes
    baseline: GLMFit


def _statistic(null: _Null, number: int) -> float:
    draw = null.resampler.draw(Stream.DRAWS.generator(null.seed, number))
    if null.residuals:  # equation 15 of Reiss et al., or the same with signs
        drawn = {residuals: null.resampler.images(residuals, draw) for residuals in set(null.residuals)}
        pairs = zip(null.contenders, null.residuals, strict=True)
        contenders = [contender.with_data(images=drawn[residuals]) for contender, residuals in pairs]
        return null.plan.lowest_loss(contenders, null.splits, Runner())
    first = null.contenders[0].problem
    left = (null.baseline.loss.target - null.baseline.eta)[draw]
    shares = first.shares(draw)
    # Refitting the covariates absorbs a little of the permuted residuals, which would lower every
    # permuted loss and make the test conservative. They are scaled to leave as much as the real ones.
    kept = shares @ Covariates(first.design.matrix, shares).residuals(left) ** 2
    outcome = null.baseline.eta + left * np.sqrt(shares @ left**2 / max(kept, 1e-300))
    contenders = [contender.with_data(outcome=outcome, weights=first.weights[draw]) for contender in null.contenders]
    # Folds stratified by the real outcome would favour it over every permuted one.
    splits = null.plan.draw(contenders[0].problem, Stream.FOLDS_OF_A_DRAW, null.seed, number)
    return null.plan.lowest_loss(contenders, splits, Runner())


def refit_test(
    hypothesis: Hypothesis,
    plan: Plan,
    runner: Runner,
    early_stop: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    stopping_hits: int | None = None,
) -> PermutationRun:
    """Refer the lowest CV loss to that of resampled data, each tuned again by the same rule.

    ``stopping_hits`` is how many draws must do as well as the data for an early stop.
    """
    count = hypothesis.count
    with single_threaded_blas():
        warnings = hypothesis.check()
        # Resampled images have no gaps for a fold to fill, so the real ones must not be filled again either.
        contenders = [contender.with_data() for contender in plan.contenders(hypothesis.study)]
        held = {images: resampling.for_refits(images) for images in {one.problem.images for one in contenders}}
        contenders = [one.with_data(images=held[one.problem.images]) for one in contenders]
        del held
        null = _null(hypothesis, plan, contenders)
        store = None
        if checkpoint is not None:
            draws = [null.splits, hypothesis.resampler, hypothesis.scheme, hypothesis.seed]
            store = resampling.Checkpoint(checkpoint, [_identity(hypothesis.study, plan, contenders), draws])
            store.load()
        # One fit is not worth sending the images to a cluster for.
        local = replace(runner, n_jobs=1) if runner.has_chosen_backend() else runner
        observed = plan.lowest_loss(contenders, null.splits, local)
    del contenders

    def hits(values: Sequence[float]) -> int:
        return int(np.sum(np.asarray(values) <= observed * (1 + resampling.TIE)))

    # Besag and Clifford stop at a fixed number of hits. Twenty give p to about a fifth of itself.
    needed = stopping_hits or min(20, (count + 1) // 20 + 1)
    enough = (lambda values: hits(values) >= needed) if early_stop else None
    values = resampling.run(_statistic, null, count, runner, "Permutations", store, enough)

    stopped = enough is not None and enough(values)
    pvalue = hits(values) / len(values) if stopped else (1 + hits(values)) / (1 + count)
    return PermutationRun(
        pvalue=pvalue,
        statistic=observed,
        null=np.array(values),
        interval=resampling.pvalue_interval(pvalue, hits(values), len(values), stopped),
        stopped_early=stopped,
        warnings=warnings,
        **hypothesis.described(hypothesis.resampler, is_guarded=False),
    )


def _null(hypothesis: Hypothesis, plan: Plan, contenders: Sequence[Contender]) -> _Null:
    study = hypothesis.study
    resampler = hypothesis.resampler
    problem = ScalarProblem.of(study, hypothesis.family)
    baseline = problem.covariate_fit()
    residuals = []
    # Without covariates, moving the images is moving the responses with their weights, offsets and folds.
    if hypothesis.scheme != "y-residuals":
        basis = null_basis(study.design.matrix, np.ones(len(study.kept)), resampler.fixed_strata)
        # At the default tol, rounding to single precision is far below the folds' own tolerance.
        rough = baseline.covariates.has_constant and fold_tolerance(plan.tol) >= 1e-3
        features = [contender.problem.images for contender in contenders]
        made = {images: resampler.split(images, basis, rough) for images in set(features)}
        residuals = [made[images] for images in features]
        # The residuals hold the images, which then travel to a worker only once.
        contenders = [one.with_data(images=MemoryMatrix(np.empty((len(basis), 0)))) for one in contenders]
    return _Null(plan, contenders, plan.draw(problem), resampler, hypothesis.seed, residuals, baseline)


def _identity(study: Study, plan: Plan, contenders: Sequence[Contender]) -> list[Any]:
    """The data and the rule of tuning, for a checkpoint to be tied to."""
    cv = plan.folding.cv
    rules = [
        (one.method.name, one.method.options(), one.method.grids(), one.problem.family, one.problem.space)
        for one in contenders
    ]
    arrays = [study.images, study.outcome, study.design.matrix, study.offset, study.weights]
    return [rules, arrays, cv.aggregate, cv.refit, cv.patience, plan.tol, plan.seed]
