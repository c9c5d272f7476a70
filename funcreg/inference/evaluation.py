"""Accuracy on rows that took no part in the fit or its tuning."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from funcreg.data.study import Study
from funcreg.errors import InputError
from funcreg.inference.submodels import without_covariates, without_image
from funcreg.losses import Loss
from funcreg.methods import Problem, Solution, Voxelwise
from funcreg.methods.base import Space
from funcreg.methods.problem import held_out_design
from funcreg.parallel import Runner
from funcreg.solvers.columns import score
from funcreg.solvers.glm import Covariates, Outcome, fit_glm
from funcreg.tuning import Folding, Plan, Tuned
from funcreg.tuning.folds import Split, as_cv
from funcreg.tuning.search import check_classes

_RESAMPLES = 1000
Scorer = Callable[[np.ndarray], dict[str, float]]  # from the rows' weights to one model's scores


@dataclass(frozen=True, eq=False)
class EvaluationOutcome:
    """Held-out accuracy.

    Attributes
    ----------
    scores : DataFrame
        Rows ``covariates``, ``image`` and ``both``; columns ``r2`` (the share of deviance explained) with
        ``correlation`` and ``mae``, or with ``auc``, ``balanced_accuracy`` and ``deviance``. For a response
        image, rows ``intercept``, ``voxelwise`` and ``model``, and columns ``r2`` and ``mse`` or ``deviance``.
    gain : DataFrame
        For each score, the ``estimate`` of ``both`` less ``covariates`` (or ``model`` less ``voxelwise``),
        with the ``lower`` and ``upper`` ends of a 95% bootstrap interval over held-out rows or groups.
    predictions : DataFrame
        A row for each held-out row: ``observed``, each model's prediction, and under CV its ``fold``.
        For a response image, each model's mean error over the voxels.
    description : str
        Completes the sentence "Accuracy was measured by ...".
    """

    scores: pd.DataFrame
    gain: pd.DataFrame
    predictions: pd.DataFrame
    description: str


def evaluate(
    study: Study, plan: Plan, tuned: Tuned, runner: Runner, new: Study | None = None, cv: Any = None
) -> EvaluationOutcome:
    """Score the model and its baselines on ``new`` data, or else by nested cross-validation."""
    if new is not None:
        if cv is not None:
            raise InputError("Give either new data or cv, not both.")
        held, groups, description = new, None, f"prediction of {len(new.kept):,} new rows"
        values, folds = _held_out(study, plan, new, runner, tuned)[None], {}
        if isinstance(name := plan.folding.cv.groups, str) and name in new.table:
            groups = pd.factorize(new.table[name].iloc[new.kept], use_na_sentinel=False)[0]
    else:
        folding = plan.folding if cv is None else Folding.of(as_cv(cv), study, plan.folding.groups)
        splits = folding.draw(len(study.kept), study.outcome, np.random.default_rng([plan.seed, 3]))
        check_classes(study.outcome, splits)
        if plan.folding.groups is None:
            plan = replace(plan, folding=replace(plan.folding, groups=folding.groups))
        results = list(runner.map(_outer_fold, (study, plan), splits, "Nested cross-validation"))
        rows, values, first_fold = _collect(splits, results, len(study.kept))
        held = study if len(rows) == len(study.kept) else study.take(rows)
        groups, folds = None if folding.groups is None else folding.groups[rows], {"fold": first_fold}
        description = f"nested {folding.describe()}, with all tuning repeated inside each fold"
    loss = tuned.loss
    if held.outcome is None:
        names, predictions = ["intercept", "voxelwise", "model"], values.mean(axis=0)
        scorers = [[_error_scorer(loss, repeat[at], repeat[0]) for repeat in values] for at in range(3)]
    else:
        names, predictions = ["covariates", "image", "both"], loss.mean(values).mean(axis=0)
        is_binary = loss.support in ("proportion", "classes") and bool(np.isin(held.outcome, (0, 1)).all())
        scorers = [[_scorer(loss, held, repeat[at], is_binary) for repeat in values] for at in range(3)]
    observed = {} if held.outcome is None else {"observed": held.outcome}
    table = pd.DataFrame(observed | dict(zip(names, predictions, strict=True)) | folds, index=held.index)
    scores = pd.DataFrame([_mean_scores(some, held.weights) for some in scorers], index=names)
    baseline = scorers[int(held.outcome is None)]
    return EvaluationOutcome(scores, _gain(scorers[2], baseline, held.weights, groups, plan.seed), table, description)


def _outer_fold(shared: tuple[Study, Plan], split: Split) -> np.ndarray:
    (study, plan), (train, test) = shared, split
    held = study.take(test)
    matrix = held_out_design(study.design, study.weights, train, test)
    return _held_out(
        study.take(train),
        plan.take(train),
        replace(held, design=replace(held.design, matrix=matrix)),
        Runner(),
    )


def _held_out(train: Study, plan: Plan, test: Study, runner: Runner, tuned: Tuned | None = None) -> np.ndarray:
    """For three models, each test row's linear predictor; for a response image, its mean deviance."""
    tuned = tuned or plan.tune(train, runner)
    rest = train.voxels, train.outcome, train.design, train.offset, train.weights, plan.unpenalized
    problem = Problem(tuned.method, tuned.loss, Space(train.domains), *rest)
    bare_train, bare_test = without_covariates(train), without_covariates(test)
    if train.outcome is None:
        problem = replace(problem, method=Voxelwise())
        bare, full = (
            next(p.fitter(p.rows).walk([{}], plan.tol)) for p in (replace(problem, design=bare_train.design), problem)
        )
        return np.array(
            [_deviances(tuned.loss, *pair) for pair in ((bare_test, bare), (test, full), (test, tuned.solution))]
        )
    same = train.design.columns == bare_train.design.columns
    image = tuned.solution if same else plan.tune(bare_train, runner).solution
    pairs = (test, without_image(problem)), (bare_test, image), (test, tuned.solution)
    rows = np.arange(len(test.kept))
    return np.array([s.offset + s.design.matrix @ fit.params + score(s.voxels, rows, fit.coef) for s, fit in pairs])


def _deviances(loss: Loss, test: Study, fit: Solution) -> np.ndarray:
    rows = zip(test.voxels, test.offset, test.design.matrix, strict=True)
    return np.array([loss.scored_by.deviance(image, offset + row @ fit.coef).mean() for image, offset, row in rows])


def _collect(
    splits: Sequence[Split], results: Sequence[np.ndarray], size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that were held out, their values (repeats, models, rows), and the first fold of each."""
    times = np.bincount(np.concatenate([test for _, test in splits]), minlength=size)
    rows, values = np.flatnonzero(times), np.zeros((times.max(), 3, size))
    seen, first_fold = np.zeros(size, int), np.zeros(size, int)
    for number, ((_, test), result) in enumerate(zip(splits, results, strict=True)):
        values[seen[test], :, test] = result.T
        first_fold[test[seen[test] == 0]] = number
        seen[test] += 1
    # Where a splitter holds rows out unequally often, each row cycles through the values that it has.
    cycled = [values[repeat % times[rows], :, rows].T for repeat in range(len(values))]
    return rows, np.array(cycled), first_fold[rows]


def _ratio(numerator: Any, denominator: Any) -> float:
    return float(numerator / denominator) if denominator > 0 else np.nan


def _error_scorer(loss: Loss, errors: np.ndarray, null_errors: np.ndarray) -> Scorer:
    name = "mse" if loss.scored_by.is_quadratic else "deviance"
    return lambda w: {name: _ratio(w @ errors, w.sum()), "r2": 1 - _ratio(w @ errors, w @ null_errors)}


def _scorer(loss: Loss, held: Study, eta: np.ndarray, is_binary: bool) -> Scorer:
    y, mean = np.asarray(held.outcome, float), loss.mean(eta)
    family = loss.scored_by
    target, shares = family.target(y, held.weights), held.weights / held.weights.sum()
    offset = np.zeros(len(y)) if family.link == "identity" else held.offset
    null = fit_glm(Outcome(family, target, offset, shares), Covariates(np.ones((len(y), 1)), shares)).eta
    deviance, null_deviance = family.deviance(target, eta), family.deviance(target, null)
    ranks, correct = np.unique(mean, return_inverse=True)[1], loss.is_positive(eta) == y

    def scores(w: np.ndarray) -> dict[str, float]:
        r2 = 1 - _ratio(w @ deviance, w @ null_deviance)
        if is_binary:
            positives, negatives = np.bincount(ranks, w * y), np.bincount(ranks, w * (1 - y))
            auc = _ratio(positives @ (np.cumsum(negatives) - negatives / 2), positives.sum() * negatives.sum())
            balanced = (_ratio(w @ (correct * y), w @ y) + _ratio(w @ (correct * (1 - y)), w @ (1 - y))) / 2
            return {
                "auc": auc,
                "balanced_accuracy": balanced,
                "deviance": _ratio(w @ deviance, w.sum()),
                "r2": r2,
            }
        a, b = (values - values[0] - w @ (values - values[0]) / w.sum() for values in (y, mean))
        correlation = _ratio(w @ (a * b), np.sqrt((w @ a**2) * (w @ b**2))) if b.any() else 0.0
        return {"r2": r2, "correlation": correlation, "mae": _ratio(w @ np.abs(y - mean), w.sum())}

    return scores


def _mean_scores(scorers: Sequence[Scorer], weights: np.ndarray) -> dict[str, float]:
    results = [scorer(weights) for scorer in scorers]
    return {name: sum(result[name] for result in results) / len(results) for name in results[0]}


def _gain(
    model: Sequence[Scorer],
    baseline: Sequence[Scorer],
    weights: np.ndarray,
    groups: np.ndarray | None,
    seed: int,
) -> pd.DataFrame:
    """The paired percentile bootstrap. It holds the fitted models fixed, so it omits their own variability."""

    def difference(weights: np.ndarray) -> dict[str, float]:
        reference = _mean_scores(baseline, weights)
        return {name: value - reference[name] for name, value in _mean_scores(model, weights).items()}

    units = np.arange(len(weights)) if groups is None else np.unique(groups, return_inverse=True)[1]
    rng, count = np.random.default_rng([seed, 4]), units.max() + 1
    draws = (np.bincount(rng.integers(count, size=count), minlength=count)[units] for _ in range(_RESAMPLES))
    resampled = pd.DataFrame([difference(weights * times) for times in draws])
    return pd.DataFrame(
        {
            "estimate": difference(weights),
            "lower": resampled.quantile(0.025),
            "upper": resampled.quantile(0.975),
        }
    )
