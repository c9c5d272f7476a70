"""The methods paragraph of a report, with its references."""

from collections.abc import Sequence

from funcreg.data.messages import count
from funcreg.geometry import have_neighbours, nouns
from funcreg.methods.references import REISS
from funcreg.report.document import Block, Bullets, Paragraph
from funcreg.results.confounding import Confounding
from funcreg.results.evaluation import Evaluation
from funcreg.results.model import FittedModel
from funcreg.results.outcomes import presentation_of
from funcreg.results.permutation import PermutationTest, VoxelTest
from funcreg.results.readings import reworded
from funcreg.results.score import ScoreTest
from funcreg.results.summaries import choice, grouped_by
from funcreg.wording import series, settings

_BESAG = "Besag J, Clifford P (1991). Sequential Monte Carlo p-values. Biometrika 78:301-304."
_HAUFE = (
    "Haufe S, Meinecke F, Görgen K, Dähne S, Haynes JD, Blankertz B, Bießmann F (2014). On the interpretation of "
    "weight vectors of linear models in multivariate neuroimaging. NeuroImage 87:96-110."
)
_FREEDMAN = (
    "Freedman D, Lane D (1983). A nonstochastic interpretation of reported significance levels. "
    "Journal of Business and Economic Statistics 1:292-298."
)
_CORRECTIONS = {
    "tfce": "Smith SM, Nichols TE (2009). Threshold-free cluster enhancement: addressing problems of smoothing, "
    "threshold dependence and localisation in cluster inference. NeuroImage 44:83-98.",
    "fdr": "Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate: a practical and powerful approach "
    "to multiple testing. Journal of the Royal Statistical Society B 57:289-300.",
}
_PERMUTED = {"y-residuals": "residuals of the model without the image", "responses": "outcome"}
_WITHOUT_TERM = "the residuals of the model without the term"


class _Citations(list[str]):
    def __call__(self, *references: str) -> str:
        """The references' numbers in brackets, given in the order of first use."""
        self.extend(reference for reference in references if reference not in self)
        return f" [{', '.join(str(self.index(reference) + 1) for reference in references)}]" if references else ""


def methods(
    model: FittedModel,
    tests: Sequence[PermutationTest],
    confoundings: Sequence[Confounding],
    scores: Sequence[Evaluation],
) -> list[Block]:
    cite = _Citations()
    record = model.record
    fit = _fit(model, cite)
    sentences = [_test(test, cite, earlier) for earlier, test in zip([None, *tests], tests, strict=False)]
    for one in confoundings:
        rows = "" if one.subset is None else f" in {count(one.nobs, 'row')} ({one.subset})"
        related = (
            "was related to the image anywhere, in a score test given the other terms"
            if one._by_score
            else "was correlated with the image-only model's cross-fitted score, against refits to resampled images"
        )
        sentences.append(
            f"A term was taken for a confounder{rows}{cite(REISS)} if, at level {one.alpha:g}, it both predicted the "
            f"outcome without the image, in a resampling score test that allowed for curves, and {related}."
        )
    sentences += [_accuracy(one) for one in scores]
    software = series([f"{name} {version}" for name, version in record.versions.items()])
    sentences.append(f"The analysis used {software}, with seed {record.seed} and tolerance {record.tol:g}.")
    blocks: list[Block] = [Paragraph(" ".join(dict.fromkeys(part))) for part in (fit, sentences)]
    if cite:
        blocks.append(Bullets("References", [f"[{at}] {text}" for at, text in enumerate(cite, 1)], "references"))
    return blocks


def _fit(model: FittedModel, cite: _Citations) -> list[str]:
    record = model.record
    schema = model.schema
    left_out = sum(record.exclusions.values())
    rows = count(record.nobs, "observation")
    voxels = f"{sum(domain.size for domain in schema.domains):,} {nouns(schema.domains)[1]}"
    sentences = [
        f"We fitted the model {schema.formula} ({model.family.label}) to {rows} of {voxels}"
        + (f", after leaving out {left_out:,}." if left_out else ".")
    ]
    if record.groups is not None:
        sentences.append(f"The observations came from {count(record.groups, 'independent group')}{grouped_by(model)}.")
    sentences += presentation_of(model).sentences(cite)
    if model.variances:
        sentences.append("The random intercept was estimated by restricted maximum likelihood.")
    if any(domain.counts is not None for domain in schema.domains):
        places = schema.domains[0].places.capitalize()
        kept = f"{places} were kept if at least {schema.coverage.share:.0%} of the rows had them"
        sentences.append(f"{kept}; {model.kind.wording.gaps}.")
    if schema.weighting is not None:
        sentences.append(f"Observations were weighted ({schema.weighting}).")
    maps = "map was" if len(model.domains()) == 1 else "maps were"
    options = f" ({settings(record.options)})" if record.options else ""
    method = reworded(record.description, model)
    sentences.append(f"The coefficient {maps} estimated by {method}{cite(*record.references)}{options}.")
    if record.is_penalised:
        sentences += model.kind.describe_unpenalized(record.unpenalized)
    if record.tuning:
        over = " (the median over folds)" if record.aggregate == "median" else ""
        measure = "" if model.cv_results.empty else f", on the {record.cv_loss}{over}"
        sentences.append(f"The tuning parameters ({settings(record.tuning)}) were {choice(model)}{measure}.")
    if record.refit == "median":
        sentences.append(f"Each coefficient is its median over the training sets of {record.folding}.")
    if "pattern" in model.statistics:
        place = nouns(schema.domains)[0]
        sentences.append(f"A pattern is each {place}'s slope on the image score, given any covariates{cite(_HAUFE)}.")
    return sentences


def _accuracy(accuracy: Evaluation) -> str:
    errors = "a bootstrap of the held-out rows or groups" if accuracy.sites is None else "the spread between sites"
    widened = ", widened for the overlap of the folds" if "fold" in accuracy.predictions else ""
    flexible = f" The gain was also measured after adding {series(accuracy.expanded)}." if accuracy.expanded else ""
    return (
        f"Accuracy was measured by {accuracy.description}; intervals for the gain are t intervals with standard errors "
        f"from {errors}{widened}.{flexible}"
    )


def _flexible(test: PermutationTest) -> str:
    return f" For this test, the model was given {series(test.expanded)}." if test.expanded else ""


def _signs(test: PermutationTest) -> str:
    return "signs of the " if test.scheme == "sign-flips" else ""


def _voxel_test(test: VoxelTest, cite: _Citations) -> str:
    name = test.statistic_name if test.signed_map is None else test.signed_name
    errors = ", with a sandwich standard error that was recomputed in every draw" * test.is_robust
    moved = {
        "Freedman-Lane": _WITHOUT_TERM + (cite(_FREEDMAN) if test.scheme == "Freedman-Lane" else ""),
        "term residuals": "the term's residuals on the other covariates",
    }.get(test.scheme, f"the signs of {_WITHOUT_TERM}")
    side = "two-sided" if test.side == "both" else f"one-sided, {test.side} than zero"
    source = cite(*[_CORRECTIONS[test.correction]] if test.correction in _CORRECTIONS else [])
    details = {
        "tfce": " TFCE had E = 0.5 and H = 2.",
        "fdr": " Uncorrected p-values were taken from the draws of the whole map together.",
    }.get(test.correction, "")
    return (
        f"at each {test._domain.place} by the unpenalised {name} statistic ({side}){errors}, in "
        f"{count(len(test.null), 'draw')} of {moved} ({test._moved}; seed {test.seed}). We controlled the "
        f"{test._control}{source}.{details}{_flexible(test)} " + " ".join(test.notes)
    ).strip()


def _score_test(test: ScoreTest) -> str:
    domains = test._model.schema.domains
    place, places = nouns(domains)
    smoothed = f"smoothed with an SD of 0, 1, 2 and 4 {places}" if have_neighbours(domains) else "as they are"
    return (
        f"by a score test. We took the sum and the largest of the squared scores of the {places}, with the images "
        f"{smoothed} and also with their ten leading components shrunk. These statistics were standardised, and the "
        f"largest was referred to {count(len(test.null), 'draw')} of the {_signs(test)}residuals of the model "
        f"without the image ({test._moved}; seed {test.seed}). The same draws gave each {place} a p-value, corrected "
        "by the maximum statistic."
    )


def _test(test: PermutationTest, cite: _Citations, earlier: PermutationTest | None) -> str:
    if isinstance(test, VoxelTest):
        is_repeated = isinstance(earlier, VoxelTest) and _voxel_test(earlier, cite) == _voxel_test(test, cite)
        return f"{test.term} was tested {'in the same way.' if is_repeated else _voxel_test(test, cite)}"
    if isinstance(test, ScoreTest):
        is_repeated = isinstance(earlier, ScoreTest) and _score_test(earlier) == _score_test(test)
        return f"{test._subject} was tested {'in the same way.' if is_repeated else _score_test(test)}{_flexible(test)}"
    draws = count(len(test.null), "draw")
    resampled = f"({test._moved}; seed {test.seed})"
    moved = _PERMUTED.get(test.scheme, "images' residuals on the covariates" if test._adjusted else "images")
    stopped = f"; the test stopped early, with a sequential p-value{cite(_BESAG)}" if test.stopped_early else ""
    return (
        f"{test._subject} was tested by referring the {test._measure}{cite(REISS)} to {draws} of the "
        f"{_signs(test)}{moved} {resampled}, each tuned anew{stopped}.{_flexible(test)}"
    )
