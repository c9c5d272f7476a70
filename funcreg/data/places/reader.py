"""The kept rows of an image that lies on no grid, each checked against its geometry."""

import math
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from funcreg.data.images.coverage import Coverage
from funcreg.data.images.plans import Consumer, ImagePlan, RowReader
from funcreg.data.images.sources import Items
from funcreg.data.images.stacks import is_left_in_place
from funcreg.data.messages import Findings
from funcreg.data.places import matrices, surfaces
from funcreg.data.places.arguments import Connectome
from funcreg.data.places.cifti import is_same_layout
from funcreg.data.places.files import PlaceFile, read_place_file
from funcreg.data.places.overlays import node_labels, read_place_mask
from funcreg.data.places.sources import Part, Placed
from funcreg.data.tables.frames import describe_row
from funcreg.errors import InputError
from funcreg.geometry import Domain, Geometry
from funcreg.geometry.brain import Brain, Structure
from funcreg.geometry.network import SUFFIXES, Network
from funcreg.matrix.streamed import RowSource, source_of
from funcreg.parallel import Runner
from funcreg.wording import dimensions

_BLOCK_VALUES = 2**19


class PlaceReader(RowReader):
    """The first row's files give the geometry, unless a model has one already. Every file must then agree with it."""

    def __init__(
        self, name: str, source: Placed, table: pd.DataFrame, rows: np.ndarray, findings: Findings, coverage: Coverage
    ) -> None:
        self.name = name
        self.rows = rows
        self.coverage = coverage
        self._parts = source.parts
        self._table = table
        self._findings = findings
        firsts = {key: self._file(part, int(rows[0])) for key, part in source.parts.items()}
        is_known = isinstance(source.geometry, Geometry)
        self._geometry: Geometry = (
            source.geometry if is_known else _geometry_of(name, firsts, source.geometry, findings)
        )
        self._reference = "the images that the model was fitted to" if is_known else next(iter(firsts.values())).name
        self._runs: list[tuple[Structure | None, slice]] = [(None, slice(None))]
        if isinstance(self._geometry, Brain):
            self._runs = surfaces.runs_of(self._geometry, list(firsts), name)
        elif list(firsts) != [None]:
            raise InputError(f"{name!r} is given as a dict by mesh, and is no surface. Give it as one source.")
        for file, (structure, _) in zip(firsts.values(), self._runs, strict=True):
            self._check(file, structure)
        self.in_memory = all(isinstance(part, PlaceFile) for part in source.parts.values())
        is_single = all(
            np.can_cast(file.maps.dtype, np.float32) and (self.in_memory or file.suffix) for file in firsts.values()
        )
        self.dtype = np.dtype(np.float32 if is_single else np.float64)
        only = source.parts.get(None)
        self._is_in_place = (
            isinstance(only, PlaceFile)
            and not isinstance(self._geometry, Network)  # its triangles are read into squares
            and is_left_in_place(only.maps, only.suffix is not None)
        )

    def plan(self, mask: Any, resolution: Any) -> ImagePlan:
        geometry = self._geometry
        if resolution is not None:
            raise InputError(
                f"resolution averages voxels, and {self.name!r} has {geometry.nouns[1]}. Leave it out, or give it as "
                "a dict by image name."
            )
        inside = None if mask is None else read_place_mask(mask, geometry, f"the mask of {self.name!r}", self._findings)
        return ImagePlan(self, geometry, geometry, inside)

    def expect(self, domain: Domain) -> None:
        """Its source had the model's geometry."""

    def measured(self, zeros: Callable[[], np.ndarray], wanted: np.ndarray) -> np.ndarray:
        if not isinstance(self._geometry, Brain):
            return wanted
        return surfaces.off_the_wall(self.name, zeros(), len(self.rows), wanted, self._findings)

    def describe(self, position: int) -> str:
        row = int(self.rows[position])
        part = next(iter(self._parts.values()))
        item = part.items[row] if isinstance(part, Items) else None
        return describe_row(self._table, row) + (f" in {item}" if isinstance(item, str) else "")

    def in_place(self) -> RowSource | None:
        if not self._is_in_place:
            return None
        maps = cast(PlaceFile, self._parts[None]).maps
        return source_of(maps, maps.shape[1], None if self.coverage.missing_value is None else self.coverage.marked)

    def files(self, position: int) -> list[tuple[str, Any]]:
        row = int(self.rows[position])
        items = {key: part.items[row] if isinstance(part, Items) else None for key, part in self._parts.items()}
        paths = [(os.path.expanduser(path), key) for key, path in items.items() if isinstance(path, str)]
        return paths if len(paths) == len(items) else []

    def visit(self, consume: Consumer, runner: Runner) -> None:
        size = math.prod(self._geometry.shape)
        step = max(1, _BLOCK_VALUES // size) if self.in_memory else 1

        def read(_: Any, start: int) -> None:
            rows = self.rows[start : start + step]
            values = np.empty((len(rows), size), self.dtype)
            for part, (structure, run) in zip(self._parts.values(), self._runs, strict=True):
                file = (
                    replace(part, maps=np.asarray(part.maps[rows]))
                    if isinstance(part, PlaceFile)
                    else self._file(part, rows[0])
                )
                self._check(file, structure)
                values[:, run] = self._flat(file, start)
            consume(slice(start, start + len(rows)), self.coverage.marked(values))

        starts = range(0, len(self.rows), step)
        list(
            (Runner() if self.in_memory else runner).map(
                read, None, starts, f"Reading {self.name}", prefer="local threads"
            )
        )

    def _file(self, part: Part, row: int) -> PlaceFile:
        if isinstance(part, PlaceFile):
            return part
        file = read_place_file(part.items[row], f"image {row} of {self.name!r}")
        if len(file.maps) != 1:
            raise InputError(
                f"{file.name} holds {len(file.maps)} maps, and a row takes one. Write the one that you mean to a "
                "file of its own, for instance with wb_command -cifti-merge or -metric-merge."
            )
        return file

    def _check(self, file: PlaceFile, structure: Structure | None) -> None:
        geometry = self._geometry
        if file.layout is not None:
            if not is_same_layout(file.layout, geometry):
                raise InputError(
                    f"{file.name} has other brain models or parcels than {self._reference}: {file.layout.describe()}, "
                    f"against {geometry.describe()}. They must have the same places in the same order; "
                    "wb_command -cifti-create-dense-from-template can give them that."
                )
        elif isinstance(geometry, Brain):
            surfaces.check_vertices(file, structure, geometry)
        elif isinstance(geometry, Network):
            if (nodes := matrices.nodes_of(file.maps.shape[1:], file.name)) != geometry.nodes:
                raise InputError(
                    f"{file.name} has {nodes:,} nodes, and {self._reference} {geometry.nodes:,}. Use one parcellation."
                )
            if file.maps.ndim == 3 and file.names and geometry.names and file.names != geometry.names:
                raise InputError(
                    f"{file.name} names its nodes differently from {self._reference}. Put the same nodes in one order."
                )
        elif file.maps.shape[1:] != geometry.shape:
            raise InputError(
                f"{file.name} has {dimensions(file.maps.shape[1:])} values for a subject, and the model has "
                f"{geometry.describe()}. Give one for each."
            )

    def _flat(self, file: PlaceFile, start: int) -> np.ndarray:
        maps = file.maps
        if isinstance(self._geometry, Network):
            maps = matrices.as_square(maps, self._geometry.nodes)
            for position, matrix in enumerate(maps if file.maps.ndim == 3 else (), start):
                if where := matrices.asymmetry(matrix):
                    raise InputError(
                        f"The matrix of {self.name!r} for {self.describe(position)} is not symmetric: {where}. "
                        "Average it with its transpose. For directed connections, "
                        "give a column for each, as fr.Columns."
                    )
        return maps.reshape(len(maps), -1)


def _geometry_of(name: str, files: dict[str | None, PlaceFile], given: Any, findings: Findings) -> Geometry:
    first = next(iter(files.values()))
    layout = first.layout
    if layout is not None and None not in files:
        raise InputError(f"{first.name} is CIFTI, which holds both hemispheres. Give it alone, not in a dict by mesh.")
    is_matrix = first.suffix in SUFFIXES and None in files and first.maps.ndim == 3
    if isinstance(given, Connectome) or (given is None and is_matrix):
        if layout is not None and not isinstance(layout, Network):
            raise InputError(f"{first.name} holds {layout.describe()}, and no connectome. Leave geometry out.")
        return _network(name, first, given or Connectome(), findings)
    if layout is not None and not isinstance(layout, Brain):
        if given is not None:
            raise InputError(f"{first.name} holds parcels, which need no mesh. Leave geometry out.")
        return layout
    if given is None and None in files and first.suffix in SUFFIXES:
        raise InputError(
            f"{first.name} does not say where its values lie. Give geometry=fr.Connectome() for upper triangles, or "
            "fr.Surface(...) for vertices; or make them columns of the table, and give fr.Columns(...)."
        )
    brain = surfaces.brain_of(files, given, findings)
    if brain.why_no_neighbours:
        findings.note(
            f"Nothing is smoothed in {name!r}, and each surface counts as one region, as {brain.why_no_neighbours}."
        )
    return brain


def _network(name: str, file: PlaceFile, given: Connectome, findings: Findings) -> Network:
    nodes = matrices.nodes_of(file.maps.shape[1:], file.name)
    if file.maps.ndim == 2:
        findings.note(
            f"{name!r} was read as the upper triangle of {nodes} nodes, row by row and without the diagonal, as "
            f"numpy.triu_indices({nodes}, 1) lists it."
        )
    networks = None if given.networks is None else node_labels(given.networks, nodes, "networks")
    if isinstance(file.layout, Network):
        return replace(file.layout, networks=networks)
    names = file.names if file.maps.ndim == 3 and len(file.names or ()) == nodes else None
    return Network(nodes, names, networks, file.suffix if file.suffix in SUFFIXES else SUFFIXES[0])
