"""Is it the image, or a covariate? The analysis of Reiss et al., sections 5.2 and 6.2."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from funcreg.arguments import as_number
from funcreg.data import Study, row_labels, row_subset
from funcreg.errors import InputError
from funcreg.families import Family
from funcreg.geometry import Domain
from funcreg.inference import elements
from funcreg.inference.adjustment import Adjustment, independent_columns
from funcreg.inference.covariate_tests import covariate_tests, flexible_pvalue, image_question
from funcreg.inference.hypothesis import PermutationRun
from funcreg.inference.image_test import Choices, frame
from funcreg.inference.permutation import refit_test
from funcreg.inference.samples import sample_columns
from funcreg.inference.schemes import Dependence
from funcreg.inference.score import score_tests
from funcreg.inference.scoring import answers
from funcreg.models.designs import without_covariates
from funcreg.models.scalar_on_image import ScalarProblem
from funcreg.parallel import Runner, single_threaded_blas
from funcreg.tuning import Plan
from funcreg.wording import CAVEAT, series


@dataclass(frozen=True, eq=False)
class ConfoundingRun:
    """The fields of `funcreg.results.confounding.Confounding`, which describes them."""

    table: pd.DataFrame
    confounders: list[str]
    unadjusted: PermutationRun
    adjusted: PermutationRun
    maps: dict[str, np.ndarray]
    map_images: dict[str, str]
    verdict: str
    alpha: float
    nobs: int
    subset: str | None
    warnings: tuple[str, ...]


def confounding(
    study: Study,
    plan: Plan,
    runner: Runner,
    choices: Choices,
    domains: Sequence[Domain],
    *,
    subset: Any = None,
    alpha: float = 0.05,
    early_stop: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> ConfoundingRun:
    """Run both tests, and judge each term by its ties to the outcome and to the image at level ``alpha``."""
    count = choices.n_permutations
    alpha = as_number("alpha", alpha, above=0, most=0.5)
    if 1 / (count + 1) > alpha:
        raise InputError(f"{count} permutations cannot give p <= {alpha:g}. Use at least {math.ceil(1 / alpha) - 1}.")
    if subset is not None:
        rows = row_subset(study, subset)
        if choices.blocks is not None and not isinstance(choices.blocks, str):
            choices = replace(choices, blocks=row_labels(study, choices.blocks, "blocks")[rows])
        study = _restrict(study, plan.families[0], rows)
        plan = plan.take(rows)
    terms = [term for term in study.design.terms if term.is_covariate]
    if not terms:
        raise InputError("The model has no covariates that could confound the image. Use permutation_test instead.")

    alone = without_covariates(study)
    hypotheses = frame(study, plan, choices), frame(alone, plan, replace(choices, adjust="formula"))
    groups = plan.folding.groups
    dependence = Dependence(study, choices.blocks, groups)
    # A term's p-value need only be told from alpha, and each of its draws costs as much as one of the test's.
    few = math.ceil(10 / alpha) - 1
    with single_threaded_blas():
        problem = ScalarProblem.of(study, plan.families[0].tested_by)
        flexible = Adjustment.of(study, plan.families[0], groups).apply(study).design
        robust = [
            flexible_pvalue(problem, flexible, term, dependence, 10 * (few + 1) - 1, choices.seed) for term in terms
        ]
        sample = sample_columns(study.images)
        adjusted_for = hypotheses[0].study.design
        questions = [image_question(study, adjusted_for, term, dependence, sample, few, choices.seed) for term in terms]
    frames = elements.Frames.of(study, terms, dependence.for_terms(choices.scheme, terms))

    tests: Sequence[PermutationRun]
    if choices.statistic == "score":
        tests, whole = score_tests(hypotheses, domains, runner, questions)
        score = elements.covariance_score(alone, plan, frames, min(count, few), choices.seed)
    else:
        paths = (None, None) if checkpoint is None else (checkpoint, f"{os.fspath(checkpoint)}.unadjusted")
        tests = [refit_test(one, plan, runner, early_stop, path) for one, path in zip(hypotheses, paths, strict=True)]
        found = answers(study.images, domains, questions, runner)
        whole = [question.combined(one.statistics).pvalue for question, one in zip(questions, found, strict=True)]
        score = elements.refitted_score(alone, plan, frames, runner, count, choices.seed)

    units = len(study.kept) if groups is None else len(np.unique(groups))
    third, local = elements.score_table(study, frames, score, units)
    table = covariate_tests(study, plan.families[0], groups)
    table = table.join(third.set_axis(table.index))
    tied_to_image = np.array(whole if choices.statistic == "score" else score.pvalues) <= alpha
    table["confounder"] = (np.array(robust) <= alpha) & tied_to_image
    table = table.assign(p_flexible=robust, p_whole_image=whole)
    confounders = list(table.index[table.confounder])
    adjusted, unadjusted = tests
    maps, map_images = elements.local_maps(study, terms, local)
    return ConfoundingRun(
        table=table,
        confounders=confounders,
        unadjusted=unadjusted,
        adjusted=adjusted,
        maps=maps,
        map_images=map_images,
        verdict=_verdict(adjusted.pvalue, unadjusted.pvalue, confounders, alpha, choices.statistic),
        alpha=alpha,
        nobs=len(study.kept),
        subset=None if subset is None else subset if isinstance(subset, str) else "the given rows",
        warnings=adjusted.warnings,
    )


def _restrict(study: Study, family: Family, rows: np.ndarray) -> Study:
    """The study of ``rows``, less the columns that are aliased there, such as the one that defines the subset."""
    study = study.take(rows)
    design = study.design
    if lack := family.lack(np.asarray(study.outcome)):
        raise InputError(f"The rows that subset keeps have {lack}. Widen it.")
    if len(rows) < len(design.columns) + 3 or not family.support.varies(np.asarray(study.outcome)):
        raise InputError(f"subset keeps {len(rows)} rows, which is too few or has one value of the outcome. Widen it.")
    kept = np.flatnonzero(independent_columns(design.matrix[:, :0], design.matrix)).tolist()
    terms = (replace(t, columns=tuple(kept.index(c) for c in t.columns if c in kept)) for t in design.terms)
    names = tuple(design.columns[column] for column in kept)
    design = replace(design, matrix=design.matrix[:, kept], columns=names, terms=tuple(t for t in terms if t.columns))
    return replace(study, design=design)


def _verdict(adjusted: float, unadjusted: float, confounders: Sequence[str], alpha: float, statistic: str) -> str:
    related = (
        f"{series(confounders)} {'is' if len(confounders) == 1 else 'are'} related to both the outcome and the image"
    )
    if adjusted <= alpha:
        also = f", although {related}" if confounders else ""
        # The score test predicts nothing, and can detect an association that is too weak to predict with.
        claim = "is associated with the outcome" if statistic == "score" else "improves prediction"
        finding = f"the image {claim} beyond the covariates (p = {adjusted:.3g}){also}"
        return f"adds information: {finding}. {CAVEAT}"
    tests = (
        f"the image predicts the outcome on its own (p = {unadjusted:.3g}) "
        f"but not detectably beyond the covariates (p = {adjusted:.3g})"
    )
    if unadjusted <= alpha and confounders:
        return (
            f"confounded: {tests}, and {related}. This does not show that the image carries no information of its own."
        )
    if unadjusted <= alpha:
        return (
            f"inconclusive: {tests}, yet no single term is related to both the outcome and the image. "
            "The study may be too small to tell confounding from a weak effect."
        )
    return (
        f"no association was detected, for the image on its own (p = {unadjusted:.3g}) or beyond the covariates "
        f"(p = {adjusted:.3g}). This does not show that there is none: a weak effect could have been missed."
    )
