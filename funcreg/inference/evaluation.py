"""Accuracy on rows that took no part in the fit or its tuning."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from funcreg.data import Study
from funcreg.errors import InputError
from funcreg.families import Family
from funcreg.families.scores import Scorer
from funcreg.inference.adjustment import Adjustment
from funcreg.inference.gains import Pooled, WithinSites, gain, mean_scores
from funcreg.inference.sites import held_out_sites
from funcreg.models import ModelKind, Solution, kind_of
from funcreg.models.designs import held_out_design
from funcreg.models.problem import Split
from funcreg.parallel import Runner, single_threaded_blas
from funcreg.streams import Stream
from funcreg.tuning import Folding, Plan, Tuned
from funcreg.tuning.folds import as_cv

_SOLVERS = 12  # about so many tune one outer fold on one inner fold: four settings for each of three designs
_PLENTY = 5000  # held-out rows, which choose the tuning about as well as several such folds do


@dataclass(frozen=True, eq=False, kw_only=True)
class EvaluationRun:
    """The fields of `funcreg.results.evaluation.Evaluation`, which describes them."""

    scores: pd.DataFrame
    gain: pd.DataFrame
    predictions: pd.DataFrame
    description: str
    flexible_scores: pd.DataFrame | None = None
    flexible_gain: pd.DataFrame | None = None
    expanded: tuple[str, ...] = ()
    sites: pd.DataFrame | None = None


@dataclass(frozen=True, eq=False)
class _HeldOut:
    """The rows that were held out, and the values of each model there.

    Attributes
    ----------
    values : ndarray, (repeats, models, rows, ...)
        The kind's compared models; and then, if any covariate was expanded, the same with the flexible ones.
    folds : int or None
        Their number in a repeat; None for new rows.
    """

    study: Study
    values: np.ndarray
    groups: np.ndarray | None
    description: str
    folds: int | None = None
    first_fold: np.ndarray | None = None
    sites: tuple[np.ndarray, list[str]] | None = None


def evaluate(
    study: Study, plan: Plan, tuned: Tuned, runner: Runner, new: Study | None = None, cv: Any = None
) -> EvaluationRun:
    """Score the model and its baselines on ``new`` data, or else by nested cross-validation."""
    if new is not None and cv is not None:
        raise InputError("Give either new data or cv, not both.")
    kind = kind_of(study.schema.parsed)
    family = tuned.family
    adjustment = None
    if kind.baseline_is_covariates:
        with single_threaded_blas():
            adjustment = Adjustment.of(study, family, plan.folding.groups)
    adjustments = [] if adjustment is None or adjustment.adds_nothing else [adjustment]
    if new is None:
        held = _nested(study, plan, family, adjustments, cv, runner)
    else:
        held = _on_new_rows(study, plan, tuned, adjustments, new, runner)

    width = len(kind.compared)
    baselines = range(kind.compared.index(kind.baseline), held.values.shape[1], width)
    values = held.values
    if kind.baseline_is_covariates:
        noise = Stream.NUDGE.generator(plan.seed).standard_normal(len(held.study.kept))
        nudged = [kind.nudged(family, held.study, repeat[baselines], noise) for repeat in values]
        values = np.concatenate([values, nudged], axis=1)
    scored = _scored(kind, family, held, values, plan.seed)

    def compare(version: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        scores = pd.DataFrame([scored.scores(version * width + at) for at in range(width)], index=kind.compared)
        least = held.values.shape[1] + version if kind.baseline_is_covariates else None
        return scores, gain(scored, (version + 1) * width - 1, baselines[version], least, held.folds)

    written = compare(0)
    flexible = compare(1) if adjustments else written if adjustment else (None, None)
    means = kind.predictions(family, held.values[:, :width]).mean(axis=0)
    columns = kind.observed(held.study) | kind.prediction_columns(family, means)
    if held.first_fold is not None:
        columns["fold"] = held.first_fold
    return EvaluationRun(
        scores=written[0],
        gain=written[1],
        predictions=pd.DataFrame(columns, index=held.study.index),
        description=held.description,
        flexible_scores=flexible[0],
        flexible_gain=flexible[1],
        expanded=adjustments[0].describe() if adjustments else (),
        sites=_site_table(kind, scored, held) if isinstance(scored, WithinSites) else None,
    )


def _on_new_rows(
    study: Study, plan: Plan, tuned: Tuned, adjustments: Sequence[Adjustment], new: Study, runner: Runner
) -> _HeldOut:
    pairs = [(study, new), *((one.apply(study), one.apply(new)) for one in adjustments)]
    groups = None
    if isinstance(name := plan.folding.cv.groups, str) and name in new.table:
        groups = pd.factorize(new.table[name].iloc[new.kept], use_na_sentinel=False)[0]
    values = _predict(pairs, plan, runner, tuned)
    return _HeldOut(new, values[None], groups, f"prediction of {len(new.kept):,} new rows")


def _nested(
    study: Study, plan: Plan, family: Family, adjustments: Sequence[Adjustment], cv: Any, runner: Runner
) -> _HeldOut:
    folding = plan.folding if cv is None else Folding.of(as_cv(cv), study, plan.folding.groups)
    problem = plan.problem(study, family)
    splits = folding.draw(problem.strata, Stream.OUTER_FOLDS.generator(plan.seed))
    problem.check_folds(splits)
    if plan.folding.groups is None:
        plan = replace(plan, folding=replace(plan.folding, groups=folding.groups))
    versions = [study, *(one.apply(study) for one in adjustments)]
    is_quick = _one_inner_fold_serves(study, plan, splits)
    runner = study.images.runner(runner, max(study.images.solvers_at_once // _SOLVERS, 1) if is_quick else 1)
    results = list(runner.map(_outer_fold, (versions, plan, is_quick), splits, "Nested cross-validation"))
    rows, values, first_fold = _collect(splits, results, len(study.kept))

    description = f"nested {folding.describe()}, with all tuning repeated inside each fold"
    if is_quick:
        description += ", on one of its inner folds"
    sites = held_out_sites(study, folding, problem.strata)
    if sites is not None:
        sites = sites[0][rows], sites[1]
        description += ", and scored within each held-out site"
    held = study if len(rows) == len(study.kept) else study.take(rows)
    groups = None if folding.groups is None else folding.groups[rows]
    return _HeldOut(held, values, groups, description, max(len(splits) // len(values), 1), first_fold, sites)


def _one_inner_fold_serves(study: Study, plan: Plan, splits: Sequence[Split]) -> bool:
    cv = plan.folding.cv
    if not study.images.is_large or plan.folding.given is not None or cv.rule != "min" or cv.refit == "median":
        return False
    return min(len(train) for train, _ in splits) >= _PLENTY * cv.folds


def _outer_fold(shared: tuple[Sequence[Study], Plan, bool], split: Split) -> np.ndarray:
    versions, plan, is_quick = shared
    train, test = split
    pairs = []
    images = versions[0].images.refilled(train)
    for study in (replace(version, images=images) for version in versions):
        held = study.take(test)
        design = replace(held.design, matrix=held_out_design(study.design, study.weights, train, test))
        pairs.append((study.take(train), replace(held, design=design)))
    plan = plan.take(train)
    if is_quick:
        first = plan.draw(plan.problem(pairs[0][0], plan.families[0]))[:1]
        plan = replace(plan, folding=Folding(replace(plan.folding.cv, repeats=1), plan.folding.groups, first))
    return _predict(pairs, plan, Runner())


def _predict(
    pairs: Sequence[tuple[Study, Study]], plan: Plan, runner: Runner, tuned: Tuned | None = None
) -> np.ndarray:
    """A value for each model and test row, from training and test rows that differ between pairs only in design."""
    first = pairs[0][0]
    kind = kind_of(first.schema.parsed)
    solutions = {} if tuned is None else {first.design.columns: tuned.solution}
    studies = {one.design.columns: one for train, _ in pairs for one in kind.tuned_versions(train)}
    wanted = [study for columns, study in studies.items() if columns not in solutions]
    fits = first.images.each([partial(plan.tune, study, runner) for study in wanted], runner.cores)
    solutions |= {study.design.columns: fit.solution for study, fit in zip(wanted, fits, strict=True)}
    family = (tuned or fits[0]).family

    def tune(study: Study) -> Solution:
        return solutions[study.design.columns]

    return np.concatenate([kind.held_out(train, test, family, tune) for train, test in pairs])


def _collect(
    splits: Sequence[Split], results: Sequence[np.ndarray], size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that were held out, their values (repeats, models, rows, ...), and the first fold of each."""
    times = np.bincount(np.concatenate([test for _, test in splits]), minlength=size)
    rows = np.flatnonzero(times)
    values = np.zeros((times.max(), len(results[0]), size, *results[0].shape[2:]))
    seen, first_fold = np.zeros((2, size), int)
    for number, ((_, test), result) in enumerate(zip(splits, results, strict=True)):
        values[seen[test], :, test] = result.swapaxes(0, 1)
        first_fold[test[seen[test] == 0]] = number
        seen[test] += 1
    # Where a splitter holds rows out unequally often, each row cycles through the values that it has.
    cycled = [values[repeat % times[rows], :, rows].swapaxes(0, 1) for repeat in range(len(values))]
    return rows, np.array(cycled), first_fold[rows]


def _scored(kind: ModelKind, family: Family, held: _HeldOut, values: np.ndarray, seed: int) -> Pooled | WithinSites:
    def scorers(study: Study, values: np.ndarray) -> list[tuple[Scorer, ...]]:
        return list(zip(*(kind.scorers(family, study, repeat) for repeat in values), strict=True))

    study = held.study
    if held.sites is None:
        units = np.arange(len(study.kept)) if held.groups is None else np.unique(held.groups, return_inverse=True)[1]
        return Pooled(scorers(study, values), study.weights, units, seed)
    codes, names = held.sites
    found = {}
    for code, name in enumerate(names):
        site = study.take(rows := np.flatnonzero(codes == code))
        if len(rows) and (site.outcome is None or family.support.varies(site.outcome)):
            found[name] = [mean_scores(model, site.weights) for model in scorers(site, values[:, :, rows])]
    by_site = [
        pd.DataFrame(list(model), index=list(found)).reindex(names) for model in zip(*found.values(), strict=True)
    ]
    return WithinSites(by_site, pd.Series(np.bincount(codes, study.weights, len(names)), names), len(codes))


def _site_table(kind: ModelKind, scored: WithinSites, held: _HeldOut) -> pd.DataFrame:
    assert held.sites is not None
    models = dict(zip(kind.compared, scored.by_site, strict=False))
    models["gain"] = models[kind.compared[-1]] - models[kind.baseline]
    columns = {f"{score}_{name}": table[score] for score in scored.by_site[0] for name, table in models.items()}
    rows = pd.Series(np.bincount(held.sites[0], minlength=len(held.sites[1])), held.sites[1])
    return pd.DataFrame({"rows": rows} | columns).rename_axis("site")
