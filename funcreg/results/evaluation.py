"""The result of measuring held-out accuracy."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from funcreg.inference.evaluation import EvaluationRun
from funcreg.report.document import Heading, Paragraph, Summary, Table, TextBlock
from funcreg.results.analysis import Analysis
from funcreg.results.model import FittedModel
from funcreg.results.outcomes import presentation_of
from funcreg.results.summaries import remarks
from funcreg.wording import interval, number, series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NAMES = {"r2": "R²", "auc": "AUC", "mae": "MAE", "mse": "MSE", "balanced_accuracy": "balanced accuracy"}
_NAMES |= {"spearman": "rank correlation", "concordance": "concordance"}
_WITH_UNITS = ("mae", "mse", "deviance")


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Analysis, EvaluationRun):
    """Accuracy on rows that took no part in the fit or its tuning. It prints as its summary.

    Attributes
    ----------
    scores : DataFrame
        Rows ``covariates``, ``image`` and ``both``; columns ``r2`` (the share of deviance explained) with
        ``correlation`` and ``mae``, or with ``auc``, ``balanced_accuracy`` and ``deviance``. For a response
        image, rows ``intercept``, ``voxelwise`` and ``model``, and columns ``r2`` and ``mse`` or ``deviance``.
        Several classes have ``balanced_accuracy``, ``accuracy``, ``deviance`` and ``r2``; grades ``spearman``,
        ``mae`` and ``deviance``; and times ``concordance`` and ``deviance``.
    gain : DataFrame
        For each score, the ``estimate`` of ``both`` less ``covariates`` (or ``model`` less ``voxelwise``),
        with the ``lower`` and ``upper`` ends of a 95% interval.
    flexible_scores, flexible_gain : DataFrame or None
        The same, with each continuous covariate free to act along a curve, as ``expanded`` lists. Go by these
        to say whether the image adds anything. None for a response image.
    sites : DataFrame or None
        When whole sites were held out, each site's number of ``rows``, and its scores and gains. ``scores``
        are then the means of these, weighted by the sites' sizes.
    predictions : DataFrame
        A row for each held-out row: ``observed``, each model's prediction, and under CV its ``fold``.
        For a response image, each model's mean error over the voxels. With several classes each model has its
        most probable class or median grade, and probabilities such as ``both[face]``. For times, ``time`` and
        ``event`` stand beside each model's relative hazard.
    description : str
        Completes the sentence "Accuracy was measured by ...".
    """

    _model: FittedModel
    warnings: tuple[str, ...]

    @property
    def confusion(self) -> pd.DataFrame:
        """For several classes or grades: the number of held-out rows by observed class, and by that of ``both``."""
        return presentation_of(self._model).confusion(self.predictions)

    @property
    def kaplan_meier(self) -> pd.DataFrame:
        """For times: the ``survival`` and the number ``at_risk`` at each ``time``, in thirds of held-out ``risk``."""
        return presentation_of(self._model).kaplan_meier(self.predictions)

    def tables(self) -> dict[str, pd.DataFrame]:
        """`confusion` or `kaplan_meier`, if the outcome has one, by name and with no index to lose in a file."""
        return presentation_of(self._model).accuracy_tables(self.predictions)

    @property
    def _headline(self) -> str:
        return presentation_of(self._model).headline(self.scores)

    @property
    def _baseline(self) -> str:
        return self._model.kind.baseline

    def _verdict(self) -> str:
        name = self._headline
        wording = self._model.kind.wording
        baseline = wording.baseline if self._model.has_covariates else wording.bare_baseline
        _, scores, gains = self._versions()[-1]
        opening = "Allowing for non-linear covariate effects, held-out" if self.expanded else "Held-out"
        gain = gains.loc[name]
        finding = f"{opening} {_NAMES[name]}{' within sites' * (self.sites is not None)} is {scores[name].iloc[-1]:.3f}"
        if not gain.any():
            return f"{finding}, the same as for {baseline}."
        return (
            f"{finding}, against {scores[name][self._baseline]:.3f} for {baseline}: a difference of "
            f"{gain['estimate']:+.3f} (95% interval {gain['lower']:+.3f} to {gain['upper']:+.3f})."
        )

    def _versions(self) -> list[tuple[str, pd.DataFrame, pd.DataFrame]]:
        """The heading, scores and gains of the formula as written, and then of its flexible form if that differs."""
        versions = [("The formula as written", self.scores, self.gain)]
        if self.expanded:
            versions.append(("With flexible covariates", self.flexible_scores, self.flexible_gain))
        return versions

    def _blocks(self) -> list[TextBlock]:
        blocks: list[TextBlock] = [Paragraph(f"Accuracy was measured by {self.description}.")]
        for heading, scores, gains in self._versions():
            blocks += [*[Heading(heading)] * bool(self.expanded), _score_table(scores, gains)]
        shown = presentation_of(self._model)
        remark = (
            f"The gain is '{self.scores.index[-1]}' less '{self._baseline}'; for an error or a deviance, a "
            f"negative gain is better. {shown.about_scores}"
        )
        if self.expanded:
            remark += f" The flexible covariates add {series(self.expanded)}, which an image could stand in for."
        blocks += [Paragraph(remark, "aside"), *shown.accuracy_blocks(self.predictions)]
        return [*blocks, *self._site_blocks(), *remarks("Warnings", self.warnings)]

    def _site_blocks(self) -> list[TextBlock]:
        if self.sites is None:
            return []
        models = [*self.scores.index, "gain"]
        values = self.sites[[f"{self._headline}_{model}" for model in models]]
        rows = [
            [site, number(size), *("" if pd.isna(score) else f"{score:.3f}" for score in values.loc[site])]
            for site, size in self.sites["rows"].items()
        ]
        blocks: list[TextBlock] = [Heading(f"{_NAMES[self._headline]} by site"), Table(["site", "rows", *models], rows)]
        if values.isna().any(axis=None):
            blocks.append(Paragraph("A site with one value of the outcome has no scores, and is left out.", "aside"))
        return blocks

    def summary(self) -> Summary:
        """The scores: text under ``print``, and HTML in a notebook."""
        return Summary("Held-out accuracy", [Paragraph(self._verdict(), "verdict"), *self._blocks()])

    def plot(self) -> "Figure":
        """Draw each model's score, and beside it the ROC curves, predictions, confusion matrix or survival curves."""
        from funcreg.canvas import new_figure
        from funcreg.report import charts

        name = self._headline
        shown = presentation_of(self._model)
        panels = 1 + shown.has_chart(self.predictions)
        figure = new_figure(4.2 * panels + 0.6, 1.2 * panels + 1 + shown.extra_height)
        row = figure.subplots(1, panels, squeeze=False)[0]
        charts.draw_scores(row[0], self.scores[name], _NAMES[name], shown.chance(name, self.predictions))
        if panels == 2:
            shown.draw(row[1], name, self.predictions)
        return figure


def _score_table(scores: pd.DataFrame, gains: pd.DataFrame) -> Table:
    rows = []
    for name, values in scores.items():
        cells = [number(score) if name in _WITH_UNITS else f"{round(score, 3) + 0.0:.3f}" for score in values]
        estimate, lower, upper = gains.loc[name, ["estimate", "lower", "upper"]]
        gain = interval(estimate, lower, upper, "+.3g" if name in _WITH_UNITS else "+.3f")
        rows.append([_NAMES.get(name, name), *cells, gain if estimate or lower or upper else "none"])
    return Table(["", *scores.index, "gain (95% interval)"], rows)
