"""The score test of an image, which refits nothing, and its map of corrected p-values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from funcreg.geometry import Domain, column_slices
from funcreg.inference import resampling
from funcreg.inference.hypothesis import Hypothesis, PermutationRun
from funcreg.inference.questions import SINGLE_TIE, Question
from funcreg.inference.samples import sample_columns
from funcreg.inference.scoring import ImageScores, answers
from funcreg.models.scalar_on_image import ScalarProblem
from funcreg.parallel import Runner, single_threaded_blas


@dataclass(frozen=True, eq=False, kw_only=True)
class ScoreRun(PermutationRun):
    """The fields of `funcreg.results.score.ScoreTest`, which describes them."""

    pvalue_maps: dict[str, np.ndarray]
    statistic_maps: dict[str, np.ndarray]


def score_tests(
    hypotheses: Sequence[Hypothesis], domains: Sequence[Domain], runner: Runner, more: Sequence[Question] = ()
) -> tuple[list[ScoreRun], list[float]]:
    """Test hypotheses about the same images, and give the p-values of ``more`` questions to them."""
    images = hypotheses[0].study.images
    with single_threaded_blas():
        warnings = [hypothesis.check() for hypothesis in hypotheses]
        sample = sample_columns(images)
        questions = [_question(hypothesis, sample) for hypothesis in hypotheses]
        found = answers(images, domains, [*questions, *more], runner)
    runs = [_run(*parts, domains) for parts in zip(hypotheses, warnings, questions, found, strict=False)]
    pairs = zip(more, found[len(questions) :], strict=True)
    return runs, [question.combined(answer.statistics).pvalue for question, answer in pairs]


def _question(hypothesis: Hypothesis, sample: np.ndarray) -> Question:
    problem = ScalarProblem.of(hypothesis.study, hypothesis.family.tested_by)
    design = problem.design.matrix
    return Question.of_outcome(problem, design, hypothesis.resampler, sample, hypothesis.count, hypothesis.seed)


def _run(
    hypothesis: Hypothesis,
    warnings: tuple[str, ...],
    question: Question,
    answer: ImageScores,
    domains: Sequence[Domain],
) -> ScoreRun:
    verdict = question.combined(answer.statistics)
    count = hypothesis.count
    squares = answer.correlation**2 * (1 - SINGLE_TIE)
    beaten = np.min([np.searchsorted(np.sort(null[1:]), squares) for null in question.nulls(answer.largest)], axis=0)
    pvalues = (1 + count - beaten) / (1 + count)
    # Several columns of residuals share a length of 1. Each at that length gives the multiple correlation.
    correlation = answer.correlation * np.sqrt(question.residuals.shape[1])
    parts = list(zip(domains, column_slices(tuple(domains)), strict=True))
    return ScoreRun(
        pvalue=verdict.pvalue,
        statistic=float(verdict.statistics[0]),
        null=verdict.statistics[1:],
        interval=resampling.pvalue_interval(verdict.pvalue, round(verdict.pvalue * (count + 1)) - 1, count, False),
        stopped_early=False,
        warnings=warnings,
        pvalue_maps={domain.name: domain.unmask(pvalues[voxels], fill=1.0) for domain, voxels in parts},
        statistic_maps={domain.name: domain.unmask(correlation[voxels]) for domain, voxels in parts},
        **hypothesis.described(verdict.resampler, is_guarded=len(question.resamplers) > 1),
    )
