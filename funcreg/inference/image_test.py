"""Does the image add anything to the covariates? From the arguments to one of the two tests."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from funcreg.arguments import as_number, check_choice
from funcreg.data import Study
from funcreg.errors import InputError
from funcreg.geometry import Domain
from funcreg.inference.adjustment import Adjustment
from funcreg.inference.covariate_tests import missed_curves
from funcreg.inference.exchange import Exchange
from funcreg.inference.hypothesis import MAX_PERMUTATIONS, Hypothesis, PermutationRun
from funcreg.inference.permutation import refit_test
from funcreg.inference.schemes import SCHEMES, Dependence
from funcreg.inference.score import score_tests
from funcreg.models.scalar_on_image import ScalarProblem
from funcreg.parallel import Runner, single_threaded_blas
from funcreg.tuning import Plan
from funcreg.wording import series

_WITHIN_GROUPS = (
    "The rows of each group were taken as interchangeable, which they are not if they follow a course in time. The "
    "result holds for these groups, and not for others like them."
)


@dataclass(frozen=True)
class Choices:
    """The arguments of ``permutation_test`` that say which test is meant, once they are checked."""

    n_permutations: int
    statistic: str
    adjust: str
    scheme: str | None
    blocks: Any
    seed: int

    @classmethod
    def of(
        cls, plan: Plan, n_permutations: Any, statistic: Any, adjust: Any, scheme: Any, blocks: Any, seed: Any
    ) -> "Choices":
        count = as_number("n_permutations", n_permutations, least=1, most=MAX_PERMUTATIONS, whole=True)
        check_choice("statistic", statistic, ("cv", "score"))
        check_choice("adjust", adjust, ("flexible", "formula"))
        if scheme is not None:
            check_choice("scheme", scheme, SCHEMES)
        seed = plan.seed if seed is None else as_number("seed", seed, whole=True)
        return cls(count, statistic, adjust, scheme, blocks, seed)


def permutation_test(
    study: Study,
    plan: Plan,
    runner: Runner,
    choices: Choices,
    domains: Sequence[Domain],
    early_stop: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> PermutationRun:
    """``domains`` are the study's, with the neighbours that the fit used."""
    hypothesis = frame(study, plan, choices)
    if choices.statistic == "score":
        return score_tests([hypothesis], domains, runner)[0][0]
    return refit_test(hypothesis, plan, runner, early_stop, checkpoint)


def frame(study: Study, plan: Plan, choices: Choices) -> Hypothesis:
    """What is adjusted for, and how the rows are resampled."""
    _check_scheme(choices.scheme, study, plan)
    family = plan.families[0]
    dependence = Dependence(study, choices.blocks, plan.folding.groups)
    resampler = dependence.resampler(choices.scheme, np.asarray(study.outcome), study.design.matrix)
    is_within = plan.folding.groups is not None and isinstance(resampler, Exchange) and resampler.is_by_row
    notes = [_WITHIN_GROUPS] * (is_within and choices.scheme is None)
    hypothesis = Hypothesis(
        study,
        family,
        resampler,
        choices.scheme,
        choices.n_permutations,
        choices.seed,
        choices.adjust,
        notes=tuple(notes),
    )
    if choices.adjust == "formula":
        return hypothesis
    with single_threaded_blas():
        adjustment = Adjustment.of(study, family, plan.folding.groups)
        adjusted = adjustment.apply(study)
        missed = missed_curves(ScalarProblem.of(study, family.tested_by), adjusted.design, resampler, choices.seed)
    notes += [adjustment.remedy(name) for name in missed]
    if adjustment.skipped:
        notes.append(
            f"There are too few rows or events for a curve in {series(adjustment.skipped)}, so the test adjusts only "
            "as the formula does. If the true relation is curved, the image can stand in for it."
        )
    return replace(hypothesis, study=adjusted, expanded=adjustment.describe(), notes=tuple(notes))


def _check_scheme(scheme: str | None, study: Study, plan: Plan) -> None:
    if scheme == "responses" and any(term.name != "Intercept" for term in study.design.terms):
        raise InputError(
            "scheme='responses' would also break the outcome's tie to the covariates, so it does not test "
            "the image alone. Leave scheme out, or use 'x-residuals'."
        )
    if scheme == "y-residuals" and not plan.families[0].has_additive_errors:
        raise InputError(
            f"scheme='y-residuals' needs the Gaussian family with the identity link, not {plan.families[0].label}: "
            "other residuals are not exchangeable. Leave scheme out, or use 'x-residuals'."
        )
