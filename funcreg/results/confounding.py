"""The result of asking whether a covariate explains the image's effect."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from funcreg.geometry import Domain
from funcreg.inference.confounding import ConfoundingRun
from funcreg.report.document import Facts, Heading, Paragraph, Summary, Table, TextBlock
from funcreg.results.analysis import Analysis
from funcreg.results.maps import map_name
from funcreg.results.model import FittedModel
from funcreg.results.permutation import PermutationTest
from funcreg.results.readings import reworded
from funcreg.results.score import ScoreTest
from funcreg.results.summaries import remarks
from funcreg.results.writing import write_map
from funcreg.wording import interval, number, series

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Confounding(Analysis, ConfoundingRun):
    """The three elements of confounding, and what they amount to. It prints as its summary.

    Attributes
    ----------
    table : DataFrame
        A row for each term. Element (ii), from the covariates-only model as written: ``estimate`` with ``lower``
        and ``upper`` (for a term of one column) and ``p_outcome``; and ``p_flexible``, which allows for curves
        and overdispersion. Element (iii): the term's ``correlation`` with the cross-fitted image score (a multiple
        correlation for several columns), ``correlation_lower``, ``correlation_upper`` and ``p_image``, from its
        own null draws. ``in_sample_correlation`` and ``in_sample_p`` are the paper's figures, which overstate.
        ``overlap`` is the correlation over voxels between the term's local map and the image-only map.
        ``p_whole_image`` tests the term against the whole image, given the other terms. A ``confounder`` is
        significant in ``p_flexible``, and in ``p_image`` or, under the score statistic, in ``p_whole_image``.
    confounders : list of str
    unadjusted, adjusted : PermutationTest
        Element (i), the test of the image alone; and its test beside the covariates.
    maps : dict
        Each term's correlation with each voxel, by term; by "term: image" when there are several images.
    map_images : dict
        The image that each of ``maps`` belongs to.
    verdict : str
        Starts with "adds information", "confounded", "inconclusive" or "no association".
    """

    unadjusted: PermutationTest
    adjusted: PermutationTest
    _model: FittedModel

    def _domains(self) -> dict[str, Domain]:
        domains = self._model.image_domains()
        return {name: domains[image] for name, image in self.map_images.items()}

    @property
    def _by_score(self) -> bool:
        return isinstance(self.adjusted, ScoreTest)

    def _blocks(self) -> list[TextBlock]:
        rows = f"{self.nobs:,}" + ("" if self.subset is None else f", restricted to {self.subset}")
        facts = [
            ("Rows", rows),
            ("(i) Image on its own", self.unadjusted._finding),
            ("Beyond covariates", self.adjusted._finding),
            *self.adjusted._adjustment(),
            ("Confounders", f"{series(self.confounders) or 'no term'}, at level {self.alpha:g}"),
        ]
        return [Facts(facts), *self._outcome_blocks(), *self._image_blocks()]

    def _column(self, name: str) -> list[str]:
        """P-values, or blanks for an analysis migrated from a release that did not make them."""
        return [number(p, 2) for p in self.table.get(name, [float("nan")] * len(self.table))]

    def _outcome_blocks(self) -> list[TextBlock]:
        several = "one for each class" if self._model.family.reporting.predictors > 1 else "several columns"
        effects = [interval(t.estimate, t.lower, t.upper) or several for t in self.table.itertuples()]
        rows = zip(self.table.index, effects, self._column("p_outcome"), self._column("p_flexible"), strict=True)
        return [
            Heading("(ii) Does the term predict the outcome?"),
            Table(["term", "coefficient (95% interval)", "p as written", "p flexible"], list(rows)),
            Paragraph(
                f"From the model without the image: {self._model.family.reporting.label}. The flexible p allows for "
                "curves, overdispersion and unequal variances, and is the one that counts.",
                "aside",
            ),
        ]

    def _image_blocks(self) -> list[TextBlock]:
        terms = list(self.table.itertuples())
        rows = zip(
            self.table.index,
            [interval(t.correlation, t.correlation_lower, t.correlation_upper, ".2f") for t in terms],
            self._column("p_image"),
            [f"{t.in_sample_correlation:.2f}" for t in terms],
            [interval(t.overlap, float("nan"), float("nan"), ".2f") for t in terms],
            self._column("p_whole_image"),
            strict=True,
        )
        source = "map of the voxels' covariances with the outcome" if self._by_score else "image-only model's map"
        remark = (
            f"The score applies the {source} to held-out rows. Its correlation has a 95% interval, or is a "
            "multiple correlation for several columns or classes. The in-sample one overstates, since that score "
            "has absorbed the outcome. Overlap is the correlation, over voxels, of that map with the term's own. "
            "'p whole image' asks whether the term is related to the image anywhere, given the other terms. "
            f"{'That' if self._by_score else 'The first p'} is the one that counts."
        )
        return [
            Heading("(iii) Is the term related to the image?"),
            Table(["term", "score correlation", "p", "in-sample", "overlap", "p whole image"], list(rows)),
            Paragraph(
                reworded(remark, self._model),
                "aside",
            ),
        ]

    def summary(self) -> Summary:
        """The verdict and the tables behind it: text under ``print``, and HTML in a notebook."""
        blocks = [Paragraph(self.verdict, "verdict"), *self._blocks(), *remarks("Warnings", self.warnings)]
        blocks += remarks("Notes", self.adjusted.notes)
        return Summary("Confounding", blocks)

    def to_nifti(self, name: str | None = None) -> Any:
        """A term's local correlation map, as a nibabel image."""
        domain, values = self._named_map(name)
        return domain.to_image(values)

    def write(self, name: str | None, path: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
        """Write one of the maps that `to_nifti` names, as the fit's `write` does."""
        domain, values = self._named_map(name)
        return write_map(domain, map_name(name, self.maps), values, path, overwrite)

    def _named_map(self, *names: Any) -> tuple[Domain, np.ndarray]:
        name = map_name(names[0], self.maps)
        return self._domains()[name], self.maps[name]

    def plot(self) -> "Figure":
        """Draw each term's correlation with each voxel, and the null distributions of the two tests."""
        from funcreg.results import plots

        shown = plots.panels(dict(list(self.maps.items())[: plots.MOST_MAPS]), self._domains())
        figure, part = plots.maps_and_chart(shown, plots.correlation_scale(self.maps), 9.5)
        for test, half in zip((self.unadjusted, self.adjusted), part.subfigures(1, 2), strict=True):
            test._draw(half)
        return figure
