"""Telling images that lie on no grid from those that do, and finding each row's values."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from funcreg.data.images import sources
from funcreg.data.images.patterns import is_missing, pattern_fields
from funcreg.data.images.sources import Items
from funcreg.data.messages import Findings, count
from funcreg.data.places.arguments import Columns, check_geometry, mesh_name
from funcreg.data.places.columns import column_values, matching
from funcreg.data.places.files import PlaceFile, lies_on_no_grid, read_place_file
from funcreg.data.tables.columns import find_column
from funcreg.data.tables.frames import check_order
from funcreg.data.tables.rfiles import is_r_file, read_r_images
from funcreg.errors import InputError
from funcreg.geometry import Geometry, Grid
from funcreg.geometry.named import NamedValues

Part = Items | PlaceFile  # a file for each row, or all rows in one


@dataclass(frozen=True, eq=False)
class Placed:
    """The source of an image that lies on no grid.

    Attributes
    ----------
    parts : dict
        By the name of a mesh; or one, under None, for all of the values.
    geometry : optional
        The user's argument, or the `Geometry` itself if that is known already.
    reasons : dict
        Why each row that has no image has none.
    """

    parts: dict[str | None, Part]
    geometry: Any
    reasons: dict[int, str] = field(default_factory=dict)

    @property
    def length(self) -> int:
        return _length(next(iter(self.parts.values())))


@dataclass(frozen=True, eq=False)
class Search:
    """Where images are looked for. ``folder`` holds the table's file, and ``used`` are the formula's columns."""

    given: dict[str, Any]
    table: pd.DataFrame | None
    folder: Path | None
    used: Collection[str]
    findings: Findings

    def source(self, name: str, geometry: Any, trained: Any) -> sources.Source | Placed:
        """``geometry`` is the user's argument, and ``trained`` is the image's domain in a fitted model."""
        check_geometry(geometry)
        given = self.given.get(name)
        if trained is not None and not isinstance(trained.native, Grid):
            geometry = trained.native
        if isinstance(given, Columns) or (given is None and _is_of_columns(geometry)):
            return self._columns(name, given, geometry, trained is not None)
        if isinstance(given, Mapping) and given and (trained is None or geometry is not None):
            return self._checked(
                name, {mesh_name(key): self._part(name, one, geometry) for key, one in given.items()}, geometry
            )
        if geometry is not None and given is not None:
            return self._checked(name, {None: self._part(name, given, geometry)}, geometry)
        if trained is None and given is not None and not pattern_fields(given) and lies_on_no_grid(given):
            return self._checked(name, {None: self._part(name, given, None)}, None)
        source = sources.find_source(name, self.given, self.table, self.folder, None if geometry else trained)
        if not isinstance(source, Items) or (trained is not None and geometry is None):
            return source
        first = next((item for row, item in enumerate(source.items) if row not in source.reasons), None)
        return Placed({None: source}, geometry, source.reasons) if geometry or lies_on_no_grid(first) else source

    def _columns(self, name: str, given: Columns | None, geometry: Any, is_trained: bool) -> Placed:
        if self.table is None:
            raise InputError(f"{name!r} is made of columns of the table. Give the table.")
        if given is not None and not is_trained and geometry is None:
            geometry = NamedValues(matching(given, self.table, self.used, self.findings), given.ordered)
        if _is_of_columns(geometry):
            names = geometry.names
        elif given is not None and geometry is not None:  # such as the edges of a connectome, a column for each
            names = matching(given, self.table, self.used, self.findings)
        else:
            raise InputError(f"The model was not fitted to columns of a table. Give {name!r} as it was given then.")
        values = column_values(names, self.table, self.findings)
        empty = dict.fromkeys(np.flatnonzero(np.isnan(values).all(axis=1)).tolist(), f"{name} is missing")
        return Placed({None: PlaceFile(f"the columns of {name!r}", values)}, geometry, empty)

    def _part(self, name: str, given: Any, geometry: Any) -> Part:
        table = self.table
        title = f"images[{name!r}]"
        if table is not None:
            check_order(given, table.index, title)
        if isinstance(given, str | os.PathLike):
            title = given = os.fspath(given)
            if pattern_fields(given):
                return sources.from_pattern(given, table)
            if table is not None and not os.path.exists(given) and (column := find_column(table, given)) is not None:
                return sources.from_list(name, column.tolist(), self.folder)
            given = (
                read_r_images(given, name, None if table is None else len(table))
                if is_r_file(given)
                else sources.only_file(given)
            )
        is_list = isinstance(given, list | tuple) or (np.ndim(given) == 1 and np.asarray(given).dtype.kind in "OUT")
        if is_list and not all(isinstance(item, int | float) and not is_missing(item) for item in given):
            return sources.from_list(name, list(given), None)
        file = read_place_file(given, title, is_stack=True)
        return replace(file, maps=file.maps[None]) if self._is_one_matrix(file, geometry) else file

    def _is_one_matrix(self, file: PlaceFile, geometry: Any) -> bool:
        is_for_one = self.table is None or len(self.table) == 1
        return (
            is_for_one and isinstance(geometry, Geometry) and file.maps.shape == geometry.shape != file.maps.shape[:1]
        )

    def _checked(self, name: str, parts: dict[str | None, Part], geometry: Any) -> Placed:
        rows = _length(next(iter(parts.values()))) if self.table is None else len(self.table)
        reasons: dict[int, str] = {}
        for part in parts.values():
            if _length(part) != rows or not rows:
                raise InputError(
                    f"{part.name if isinstance(part, PlaceFile) else repr(name)} has {count(_length(part), 'image')}, "
                    f"and the table has {count(rows, 'row')}. Give one for each row, in the table's order, with the "
                    "subjects first in an array."
                )
            reasons |= getattr(part, "reasons", {})
        return Placed(parts, geometry, reasons)


def _is_of_columns(geometry: Any) -> bool:
    return isinstance(geometry, NamedValues) and geometry.parcels is None


def _length(part: Part) -> int:
    return part.length if isinstance(part, Items) else part.maps.shape[0]
