"""The result of a test at every voxel of a response image."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from funcreg.arguments import as_number, check_choice
from funcreg.data.messages import count
from funcreg.errors import InputError
from funcreg.geometry import Domain, Scale
from funcreg.inference.voxels import VoxelRun
from funcreg.inference.voxels.corrections import familywise
from funcreg.inference.voxels.sandwich import SandwichStatistic
from funcreg.report.document import Facts, Paragraph, TextBlock
from funcreg.results.maps import LEVEL, region_table
from funcreg.results.permutation.base import PermutationTest
from funcreg.results.summaries import remarks
from funcreg.results.writing import write_map
from funcreg.wording import number, series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TREATMENT = re.compile(r"\[T\..*?\](?=:|$)")
_CORRECTIONS = {
    "max": "family-wise error by the maximum statistic",
    "tfce": "family-wise error by TFCE",
    "cluster": "family-wise error by cluster mass",
    "fdr": "false discovery rate (FDR)",
}
_SIDES = {
    "both": "two-sided",
    "greater": "one-sided, for a positive effect",
    "less": "one-sided, for a negative effect",
}


@dataclass(frozen=True, eq=False, repr=False)
class VoxelTest(PermutationTest, VoxelRun):
    """A test of one term or contrast at every voxel of a response image.

    Its ``pvalue`` is the least over the voxels. Its ``statistic`` is the largest of `enhanced_map`, or else of
    the voxels' statistics; where voxels have different rows, those are compared as z values.

    Attributes
    ----------
    pvalue_map : ndarray
        Corrected by ``correction``, and 1 outside the mask. Under "fdr" it holds adjusted p-values, or q-values.
    uncorrected_map : ndarray
        Each voxel's own p-value, from the draws of all voxels together.
    statistic_map, statistic_name : ndarray, str
        For Gaussian images "F", which for one column is t squared, and otherwise "score". A one-sided test has
        the signed "t" or "z".
    signed_map : ndarray or None
        That t or z, for any test of one column or one row of a contrast.
    enhanced_map : ndarray or None
        Each voxel's TFCE, or the mass of its cluster.
    is_robust : bool
        Whether t or F has a sandwich standard error.
    across : tuple of str
        The tests, this one among them, that ``pvalue_map`` is also corrected for.
    """

    _stronger = "right"

    @property
    def _domain(self) -> Domain:
        return self._model.schema.domains[0]

    @property
    def _subject(self) -> str:
        return f"{self.term}, at every {self._domain.place}"

    @property
    def signed_name(self) -> str:
        """What `signed_map` holds: "t" or "z"."""
        return "t" if self.statistic_name in ("F", "t") else "z"

    @property
    def _measure(self) -> str:
        if self.enhanced_map is not None:
            return "largest TFCE" if self.correction == "tfce" else "largest cluster mass"
        name = self.statistic_name if self._domain.counts is None else "z"
        return f"largest {'−' * (self.side == 'less')}{name} statistic over the {self._domain.places}"

    @property
    def _finding(self) -> str:
        return f"least FDR-adjusted p = {self.pvalue:.3g}" if self.correction == "fdr" else super()._finding

    @property
    def _control(self) -> str:
        """What the p-values control, and over what."""
        control = _CORRECTIONS[self.correction]
        if self.cluster_threshold is not None:
            control += f" above an uncorrected p of {self.cluster_threshold:g}"
        return control + (f", also across the tests of {series(self.across)}" if self.across else "")

    def _verdict(self) -> str:
        domain = self._domain
        found = int(np.sum(self.pvalue_map[domain.mask] <= LEVEL))
        where = f"at {found:,} of {domain.size:,} {domain.places}" if found else f"at any {domain.place}"
        if self.correction == "cluster":
            clusters = count(len(self.regions()), "cluster")
            places = domain.place if found == 1 else domain.places
            where = f"in {clusters}, of {found:,} {places} in all" if found else "in any cluster"
        response = self._model.schema.response
        detectably = "detectably" if found else "not detectably"
        if self.term == "Intercept":
            subject = f"The intercept of {response}" if self._model.has_covariates else f"The mean of {response}"
            relation = {"both": "different from", "greater": "above", "less": "below"}[self.side]
            claim = f"{subject} is {detectably} {relation} zero"
        else:
            direction = {
                "both": "associated with",
                "greater": "associated with higher",
                "less": "associated with lower",
            }
            claim = f"{self.term} is {detectably} {direction[self.side]} {response}"
        draws = count(len(self.null), "permutation")
        return f"{claim} {where} (p ≤ {LEVEL}, {self._control}; smallest p = {self.pvalue:.3g}, {draws})."

    def _blocks(self) -> list[TextBlock]:
        name = self.statistic_name if self.signed_map is None else self.signed_name
        kind = "with a sandwich standard error" if self.is_robust else "without a penalty"
        facts = [
            ("Result", self._finding),
            (f"At each {self._domain.place}", f"{name} {kind}; {_SIDES[self.side]}"),
            *[("Sign", f"that of {column}, the level less the reference") for column in self._level_columns()],
            ("Correction", self._control),
            ("Statistic", f"{number(self.statistic)}, the {self._measure}"),
            ("Permutations", f"{len(self.null):,} ({self.scheme}, {self._moved})"),
            *[("Adjusted for", f"the formula's terms, with {series(self.expanded)}")] * bool(self.expanded),
            ("Seed", str(self.seed)),
        ]
        blocks: list[TextBlock] = [Facts(facts)]
        if self.correction == "cluster" and self.pvalue <= LEVEL:
            remark = f"A significant cluster has an effect somewhere in it, not at every {self._domain.place}."
            blocks.append(Paragraph(remark, "aside"))
        if self.correction != "fdr":
            blocks += self._about_precision(len(self.across) or 1)
            if (own := self._pvalue_of_null) * (len(self.across) or 1) < self.pvalue - 1e-9:
                remark = f"The flips alone, as in the histogram, give p = {own:.3g}. The notes say why p is larger."
                blocks.append(Paragraph(remark, "aside"))
        return blocks + remarks("Warnings", self.warnings) + remarks("Notes", self.notes)

    @property
    def _pvalue_of_null(self) -> float:
        return float(familywise(np.array([self.statistic]), self.null, SandwichStatistic.tie)[0])

    def _level_columns(self) -> list[str]:
        """The column of a term with a factor of two levels, whose name alone gives no direction."""
        spellings = self.term, f"C({self.term})", f"factor({self.term})"
        columns = [name for name in self._model.schema.columns if name != _TREATMENT.sub("", name) in spellings]
        return columns if self.signed_map is not None and len(columns) == 1 else []

    def _maps(self) -> dict[str, np.ndarray | None]:
        uncorrected = self.uncorrected_map
        return {
            "pvalue": self.pvalue_map,
            "neglog10p": 0.0 - np.log10(self.pvalue_map),
            "statistic": self.statistic_map,
            "signed": self.signed_map,
            "uncorrected": uncorrected,
            "neglog10p-uncorrected": None if uncorrected is None else 0.0 - np.log10(uncorrected),
            "enhanced": self.enhanced_map,
        }

    def _named_map(self, *names: Any) -> tuple[Domain, np.ndarray]:
        (name,) = names
        maps = self._maps()
        check_choice("name", name, tuple(maps))
        if (values := maps[name]) is None:
            present = ", ".join(repr(one) for one, values in maps.items() if values is not None)
            raise InputError(f"This test has no map {name!r}. It has {present}.")
        return self._domain, values

    def to_nifti(self, name: str = "pvalue") -> Any:
        """A map as a nibabel image.

        Parameters
        ----------
        name : {"pvalue", "neglog10p", "statistic", "signed", "uncorrected", "neglog10p-uncorrected", "enhanced"}
            The first two are corrected.
        """
        return self._domain.to_image(self._named_map(name)[1])

    def write(self, name: str, path: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
        """Write one of the maps that `to_nifti` names, as the fit's `write` does."""
        domain, values = self._named_map(name)
        return write_map(domain, name, values, path, overwrite)

    def _significant(self, alpha: float = LEVEL) -> np.ndarray:
        """The signed statistic, if there is one, at the significant voxels."""
        chosen = self.pvalue_map <= alpha
        if self.enhanced_map is not None:
            chosen &= self.enhanced_map > 0
        return np.where(chosen, self.statistic_map if self.signed_map is None else self.signed_map, 0.0)

    @property
    def _scale(self) -> Scale:
        is_signed = self.signed_map is not None
        return Scale(f"{self.signed_name if is_signed else self.statistic_name} statistic", signed=is_signed)

    def regions(self, atlas: Any = None, alpha: float = LEVEL) -> pd.DataFrame:
        """The clusters of voxels of one sign whose corrected p-value is at most ``alpha``.

        Returns
        -------
        DataFrame
            Largest ``mass`` first. The columns are those of the fit's `regions`, of `statistic_map`, and:
            ``mass``, the summed magnitude of t or z; ``peak_t`` or ``peak_z``, if the test has a sign; and the
            peak's corrected ``pvalue``, which under "cluster" is that of the whole cluster.
        """
        alpha = as_number("alpha", alpha, above=0, most=1)
        domain = self._domain
        shown = self._significant(alpha)
        heights = np.sqrt(np.abs(self.statistic_map)) if self._heights is None else domain.unmask(self._heights)
        summed = {"mass": np.abs(heights) * domain.unmask(domain.extent), "total": self.statistic_map}
        table = region_table(f"the test of {self.term}", shown, domain, atlas, 0.0, summed=summed)
        peaks = list(table["peak_index"])
        table.insert(table.columns.get_loc("peak_index"), "pvalue", np.array([self.pvalue_map[at] for at in peaks]))
        if self.signed_map is None:
            table = table.drop(columns="sign")
        else:
            table.insert(table.columns.get_loc("pvalue"), f"peak_{self.signed_name}", table["peak"])
            table["peak"] = np.array([self.statistic_map[at] for at in peaks])
        table.columns.name = f"p <= {alpha:g}"
        table.attrs["rule"] = f"{domain.places} with corrected p ≤ {alpha:g}"
        return table

    def plot(self) -> "Figure":
        """Draw the statistic at the significant voxels, and the null distribution of its maximum."""
        from funcreg.results import plots

        name = f"{self.term}: corrected p ≤ {LEVEL}"
        figure, part = plots.maps_and_chart(
            plots.panels({name: self._significant()}, {name: self._domain}), self._scale, 5.5
        )
        self._draw(part)
        return figure
