"""The result of a score test."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from funcreg.geometry import Domain, Scale, nouns
from funcreg.inference.score import ScoreRun
from funcreg.report.document import Paragraph, TextBlock
from funcreg.results.maps import LEVEL, PValueMap, map_name
from funcreg.results.permutation import PermutationTest
from funcreg.results.writing import write_map

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class ScoreTest(PermutationTest, ScoreRun):
    """A score test of the image, with a map of where single voxels are associated with the outcome.

    Its ``statistic`` says by how many SDs the strongest of its score statistics exceeds its mean in resampled data.

    Attributes
    ----------
    pvalue_maps : dict of ndarray
        By image name, each unsmoothed voxel's p-value for its association with the outcome given the covariates.
        They are corrected for all voxels of all images, and are 1 outside the mask.
    statistic_maps : dict of ndarray
        The partial correlations that those p-values are of. For classes without an order they are multiple
        correlations, which have no sign.
    """

    _title = "Score test"
    _claims = ("was not found to be associated with", "is associated with")
    _measure = "largest standardised score statistic"
    _stronger = "right"

    @property
    def pvalue_map(self) -> Any:
        """That of the only image; with several images, the dict `pvalue_maps`."""
        return _only(self.pvalue_maps)

    @property
    def statistic_map(self) -> Any:
        """That of the only image; with several images, the dict `statistic_maps`."""
        return _only(self.statistic_maps)

    @property
    def _is_signed(self) -> bool:
        return self._model.family.tested_by.predictors == 1

    @property
    def _correlation(self) -> str:
        return "partial correlation" if self._is_signed else "multiple correlation"

    def _domains(self) -> dict[str, Domain]:
        return self._model.image_domains()

    def _map(self, image: str | None) -> PValueMap:
        image = map_name(image, self.pvalue_maps)
        name = f"the test of {image}"
        return PValueMap(name, self._domains()[image], self.pvalue_maps[image], self.statistic_maps[image])

    def _blocks(self) -> list[TextBlock]:
        domains = self._domains()
        found = sum(int(np.sum(self.pvalue_maps[name][one.mask] <= LEVEL)) for name, one in domains.items())
        total = sum(domain.size for domain in domains.values())
        place, places = nouns(domains.values())
        if found:
            where = f"{found:,} of {total:,} {places} are associated with the outcome, each on its own"
        else:
            where = f"No single {place} is detectably associated with the outcome"
        remark = f"{where} (p ≤ {LEVEL}, corrected for the whole image)."
        if not found and self.pvalue <= LEVEL:
            remark += f" The test pools weak evidence from many {places}, and the map does not."
        first, *rest = super()._blocks()
        return [first, Paragraph(remark), *rest]

    def to_nifti(self, name: str = "pvalue", image: str | None = None) -> Any:
        """A map as a nibabel image: the corrected ``"pvalue"``, its ``"neglog10p"``, or the ``"statistic"``.

        ``image`` is needed only when the model has several.
        """
        domain, values = self._named_map(name, image)
        return domain.to_image(values)

    def write(
        self, name: str, path: str | os.PathLike[str], *, image: str | None = None, overwrite: bool = False
    ) -> list[Path]:
        """Write one of the maps that `to_nifti` names, as the fit's `write` does."""
        domain, values = self._named_map(name, image)
        return write_map(domain, name, values, path, overwrite)

    def _named_map(self, *names: Any) -> tuple[Domain, np.ndarray]:
        name, image = names
        return self._map(image).domain, self._map(image).named(name)

    def regions(self, atlas: Any = None, alpha: float = LEVEL, image: str | None = None) -> pd.DataFrame:
        """The connected regions of voxels whose corrected p-value is at most ``alpha``.

        The columns are those of the fit's `regions`, of the partial correlation; ``pvalue`` is that of the peak.
        """
        table = self._map(image).regions(atlas, alpha)
        table.attrs["is_signed"] = self._is_signed
        return table if self._is_signed else table.drop(columns="sign")

    def plot(self) -> "Figure":
        """Draw the partial correlation at the significant voxels, and the null distribution of the statistic."""
        from funcreg.results import plots

        titles = {image: f"{image}: corrected p ≤ {LEVEL}" for image in self.pvalue_maps}
        values = {title: self._map(image).significant() for image, title in titles.items()}
        shown = plots.panels(values, {title: self._domains()[image] for image, title in titles.items()})
        figure, part = plots.maps_and_chart(shown, Scale(self._correlation, signed=self._is_signed), 5.5)
        self._draw(part)
        return figure


def _only(maps: dict[str, np.ndarray]) -> Any:
    return next(iter(maps.values())) if len(maps) == 1 else maps
