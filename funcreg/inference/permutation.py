"""Does the image add anything to the covariates? The permutation test of Reiss et al., section 5.1."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from funcreg.arguments import as_number, check_choice
from funcreg.data.study import Study
from funcreg.errors import InputError
from funcreg.inference import resampling
from funcreg.inference.exchange import Exchange, image_residual_sizes, unequal_spread
from funcreg.methods import Problem
from funcreg.parallel import Runner, single_threaded_blas
from funcreg.solvers.glm import Covariates, Outcome, fit_glm
from funcreg.tuning import Plan
from funcreg.tuning.folds import Split
from funcreg.tuning.search import fold_tolerance

SCHEMES = ("x-residuals", "y-residuals", "responses")
MAX_PERMUTATIONS = 1_000_000


@dataclass(frozen=True, eq=False)
class PermutationOutcome:
    """What a permutation test found.

    Attributes
    ----------
    pvalue : float
    statistic : float
        The lowest CV loss over the tuning grid, where smaller is stronger; for a response image,
        the largest voxel statistic, where larger is.
    null : ndarray
        The statistic of each permutation that was run.
    interval : tuple of float
        The 95% Monte Carlo interval of ``pvalue``.
    scheme, exchange : str
        What was permuted, and among which rows.
    stopped_early : bool
        Whether ``pvalue`` is Besag and Clifford's sequential one.
    """

    pvalue: float
    statistic: float
    null: np.ndarray
    interval: tuple[float, float]
    scheme: str
    exchange: str
    stopped_early: bool
    seed: int
    warnings: tuple[str, ...]


class Permuter:
    """The features with their residuals on the covariates permuted: PX + Π(I - P)X, equation 15.

    With ``single``, they are centred and kept in single precision, which halves the time of every pass.
    """

    def __init__(self, images: np.ndarray, basis: np.ndarray, single: bool) -> None:
        if single and images.dtype != np.float32:
            images = np.subtract(images, images.mean(axis=0), out=np.empty(images.shape, np.float32))
        self._images, self._basis = images, basis
        step = max(1, 2**20 // len(images))
        self._loadings = np.hstack([basis.T @ images[:, at : at + step] for at in range(0, images.shape[1], step)])

    def __call__(self, order: np.ndarray) -> np.ndarray:
        out, shift = np.asarray(self._images[order]), self._basis - self._basis[order]
        step = max(1, 2**16 // out.shape[1])
        for rows in (slice(at, at + step) for at in range(0, len(out), step)):
            out[rows] += shift[rows] @ self._loadings
        return out


@dataclass(frozen=True, eq=False)
class _Null:
    """All that a worker needs to compute one permutation's statistic."""

    plan: Plan
    problems: Sequence[Problem]
    splits: Sequence[Split]
    exchange: Exchange
    seed: int
    permuters: Sequence[Permuter]  # one for each problem; empty when it is the outcome that changes
    fitted: np.ndarray


def _statistic(null: _Null, number: int) -> float:
    order, splits = null.exchange.draw(resampling.generator(null.seed, number)), null.splits
    if null.permuters:
        permuted = {permuter: permuter(order) for permuter in set(null.permuters)}
        problems = [replace(p, images=permuted[key]) for p, key in zip(null.problems, null.permuters, strict=True)]
    else:
        first = null.problems[0]
        residuals, shares = (first.target - null.fitted)[order], first.shares(order)
        # Refitting the covariates absorbs a little of the permuted residuals, which would lower every
        # permuted loss and make the test conservative. They are scaled to leave as much as the real ones.
        left = shares @ Covariates(first.design.matrix, shares).residuals(residuals) ** 2
        outcome = null.fitted + residuals * np.sqrt(shares @ residuals**2 / max(left, 1e-300))
        problems = [replace(p, outcome=outcome, weights=first.weights[order]) for p in null.problems]
        # Folds stratified by the real outcome would favour it over every permuted one.
        splits = null.plan.draw(problems[0], 2, null.seed, number)
    return null.plan.lowest_loss(problems, splits, Runner())


def permutation_test(
    study: Study,
    plan: Plan,
    runner: Runner,
    n_permutations: int = 999,
    *,
    scheme: str = "x-residuals",
    blocks: Any = None,
    early_stop: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int | None = None,
) -> PermutationOutcome:
    """Refer the lowest CV loss to that of permuted data, each tuned again by the same rule."""
    assert study.outcome is not None
    count = as_number("n_permutations", n_permutations, least=1, most=MAX_PERMUTATIONS, whole=True)
    seed = plan.seed if seed is None else as_number("seed", seed, whole=True)
    _check_scheme(scheme, study, plan)
    exchange = Exchange.of(study, study.outcome, blocks, plan.folding.groups)
    with single_threaded_blas():
        problems = plan.problems(study)
        first, size = problems[0], len(study.kept)
        shares = first.shares(first.rows)
        outcome = Outcome(first.loss, first.target, study.offset, shares)
        covariates = Covariates(study.design.matrix, shares)
        fitted = fit_glm(outcome, covariates).eta
        with_constant = np.column_stack([np.ones(size), study.design.matrix])
        basis = Covariates(with_constant, np.full(size, 1 / size)).basis.T / np.sqrt(size)
        warnings = exchange.check(count) + _spread_warnings(study, exchange, outcome, fitted, basis)
        # Without covariates, moving the images is moving the responses with their weights, offsets and folds.
        by_space = {} if scheme == "y-residuals" else {id(p.images): p.images for p in problems}
        # At the default tol, rounding to single precision is far below the folds' own tolerance.
        single = covariates.has_constant and fold_tolerance(plan.tol) >= 1e-3
        made = {key: Permuter(images, basis, single) for key, images in by_space.items()}
        permuters = [made[id(problem.images)] for problem in problems if made]
        splits = plan.draw(first)
        store = None
        if checkpoint is not None:
            cv = plan.folding.cv
            rules = [(p.method.name, p.method.options(), p.method.grids(), p.loss, p.space) for p in problems]
            arrays = (
                study.voxels,
                study.outcome,
                study.design,
                study.offset,
                study.weights,
                splits,
                exchange.sets,
            )
            store = resampling.Checkpoint(
                checkpoint, [rules, arrays, cv.aggregate, cv.patience, plan.tol, plan.seed, scheme, seed]
            )
            store.load()
        # One fit is not worth sending the images to a cluster for.
        observed = plan.lowest_loss(
            problems, splits, replace(runner, n_jobs=1) if runner.has_chosen_backend() else runner
        )

    def hits(values: Sequence[float]) -> int:
        return int(np.sum(np.asarray(values) <= observed * (1 + resampling.TIE)))

    # Besag and Clifford stop at a fixed number of hits. Twenty give p to about a fifth of itself.
    needed = min(20, (count + 1) // 20 + 1)
    enough = (lambda values: hits(values) >= needed) if early_stop else None
    if permuters:  # they hold the images, which then travel to a worker only once
        problems = [replace(problem, images=np.empty((size, 0))) for problem in problems]
    shared = _Null(plan, problems, splits, exchange, seed, permuters, fitted)
    null = resampling.run(_statistic, shared, count, runner, "Permutations", store, enough)
    stopped = enough is not None and enough(null)
    pvalue = hits(null) / len(null) if stopped else (1 + hits(null)) / (1 + count)
    interval = resampling.pvalue_interval(pvalue, hits(null), len(null), stopped)
    return PermutationOutcome(
        pvalue, observed, np.array(null), interval, scheme, exchange.description, stopped, seed, warnings
    )


def _check_scheme(scheme: str, study: Study, plan: Plan) -> None:
    check_choice("scheme", scheme, SCHEMES)
    if scheme == "responses" and any(term.name != "Intercept" for term in study.design.terms):
        raise InputError(
            "scheme='responses' would also break the outcome's tie to the covariates, so it does not test "
            "the image alone. Use 'x-residuals'."
        )
    if scheme == "y-residuals" and not (plan.losses[0].is_quadratic and plan.losses[0].support == "real"):
        raise InputError(
            f"scheme='y-residuals' needs the Gaussian family with the identity link, not {plan.losses[0].label}: "
            "other residuals are not exchangeable. Use 'x-residuals'."
        )


def _spread_warnings(
    study: Study, exchange: Exchange, outcome: Outcome, fitted: np.ndarray, basis: np.ndarray
) -> tuple[str, ...]:
    if all(term.cells is None for term in study.design.terms):
        return ()
    sizes = {"the images": image_residual_sizes(study.voxels, basis)}
    if outcome.loss.support not in ("proportion", "classes"):  # a class has no spread apart from its mean
        sizes = {"the outcome": np.sqrt(np.abs(outcome.loss.deviance(outcome.target, fitted)))} | sizes
    return unequal_spread(study, exchange, sizes)
