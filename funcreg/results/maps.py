"""Finding a map by its name, and listing its regions."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from funcreg.arguments import as_number, check_choice
from funcreg.data import read_labels
from funcreg.data.messages import listing, suggestion
from funcreg.errors import InputError
from funcreg.geometry import Domain
from funcreg.inference.regions import regions

LEVEL = 0.05


def map_name(name: Any, known: Collection[str]) -> str:
    """The map that ``name`` means: itself, the only one, or the only column of a factor."""
    if name is None:
        if len(known) == 1:
            return next(iter(known))
        raise InputError(f"There are {len(known)} maps. Name one of {listing(known, 12)}.")
    if isinstance(name, str) and name in known:
        return name
    columns = [one for one in known if one.startswith((f"{name}[", f"C({name})[", f"factor({name})["))]
    if len(columns) == 1:
        return columns[0]
    hint = f"Name one of {listing(columns, 12)}." if columns else suggestion(str(name), known)
    raise InputError(f"There is no map {name!r}. {hint}")


def try_atlas(atlas: Any, domains: Iterable[Domain]) -> None:
    """Read it now, so that a bad one does not show only after a long test."""
    for domain in () if atlas is None else domains:
        read_labels(atlas, domain)


def region_table(
    name: str,
    values: np.ndarray,
    domain: Domain,
    atlas: Any,
    threshold: float | None,
    kind: str = "map",
    summed: Mapping[str, np.ndarray] | None = None,
) -> pd.DataFrame:
    table = regions(values, domain, None if atlas is None else read_labels(atlas, domain), threshold, summed)
    table.attrs["map"] = name
    table.attrs["kind"] = kind
    return table


@dataclass(frozen=True, eq=False)
class PValueMap:
    """A statistic at each voxel of one image, and its corrected p-value."""

    name: str
    domain: Domain
    pvalues: np.ndarray
    statistic: np.ndarray

    def significant(self, alpha: float = LEVEL) -> np.ndarray:
        return np.where(self.pvalues <= alpha, self.statistic, 0.0)

    def evidence(self) -> np.ndarray:
        """At the significant voxels, -log10 p with the sign of the statistic."""
        return -np.log10(self.pvalues) * np.sign(self.significant()) + 0.0

    def named(self, name: str) -> np.ndarray:
        maps = {"pvalue": self.pvalues, "neglog10p": 0.0 - np.log10(self.pvalues), "statistic": self.statistic}
        check_choice("name", name, tuple(maps))
        return maps[name]

    def regions(self, atlas: Any, alpha: float) -> pd.DataFrame:
        alpha = as_number("alpha", alpha, above=0, most=1)
        table = region_table(self.name, self.significant(alpha), self.domain, atlas, 0.0)
        table.insert(table.columns.get_loc("peak_index"), "pvalue", [self.pvalues[at] for at in table["peak_index"]])
        table.columns.name = f"p <= {alpha:g}"
        table.attrs["rule"] = f"{self.domain.places} with corrected p ≤ {alpha:g}"
        return table
