"""Matching files of vertices, and CIFTI files, with their meshes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from funcreg.data.messages import Findings, listing
from funcreg.data.places.arguments import FSAVERAGE5
from funcreg.data.places.files import PlaceFile, check_side, sides_in
from funcreg.data.places.meshes import GivenMesh, read_meshes
from funcreg.errors import InputError
from funcreg.geometry.brain import Brain, Structure
from funcreg.geometry.brain.writing import SUFFIXES
from funcreg.wording import dimensions

_WALL_SHARE = 0.1  # of the rows: a vertex that is zero in so many is no measurement


def brain_of(files: Mapping[str | None, PlaceFile], geometry: Any, findings: Findings) -> Brain:
    """From the first row's files, by mesh or whole, and the ``geometry`` argument."""
    meshes = [] if geometry is None else read_meshes(geometry, findings)
    is_template = geometry == FSAVERAGE5
    first = next(iter(files.values()))
    if isinstance(first.layout, Brain):
        return replace(first.layout, structures=_with_meshes(first, first.layout, meshes), is_fsaverage5=is_template)
    structures = [one.structure for one in meshes] or [_bare(name, file) for name, file in files.items()]
    if None not in files and meshes:
        structures = _named(list(map(str, files)), structures, is_template)
    elif is_template and first.side is not None and first.maps.shape[1:] == (len(structures[0]),):
        structures = [one for one in structures if one.side == first.side]
    elif len(structures) == 1 and structures[0].side is None and first.side is not None:
        structures = [replace(structures[0], side=first.side, name=first.side)]
    suffix = first.suffix if first.suffix in SUFFIXES else SUFFIXES[0]
    return Brain(tuple(structures), None, str(suffix), None not in files, is_template)


def _bare(name: str | None, file: PlaceFile) -> Structure:
    side = next(iter(sides_in(name)), file.side)
    count = file.maps.shape[1]
    return Structure(name or side or "surface", side, np.arange(count), count)


def _named(names: Sequence[str], structures: Sequence[Structure], is_template: bool) -> list[Structure]:
    """Those that the images are given for. A single mesh takes whatever name its values have."""
    if len(names) == len(structures) == 1 and structures[0].name == "surface":
        return [replace(structures[0], name=names[0], side=next(iter(sides_in(names[0])), None))]
    return [one for one in structures if one.name in names or not is_template] or list(structures)


def _with_meshes(file: PlaceFile, layout: Brain, meshes: Sequence[GivenMesh]) -> tuple[Structure, ...]:
    if not meshes:
        return layout.structures
    found = {}
    for structure in layout.surfaces:
        fitting = [
            one for one in meshes if one.structure.side == structure.side or len(meshes) == len(layout.surfaces) == 1
        ]
        if len(fitting) != 1:
            raise InputError(
                f"{file.name} has vertices of the {structure.name}, and geometry has {len(fitting)} meshes for it. "
                "Give geometry=fr.Surface(left=..., right=...)."
            )
        given, title = fitting[0]
        check_side(title, frozenset(filter(None, [given.side])), structure.side)
        if given.vertex_count != structure.vertex_count:
            raise InputError(
                f"The {structure.name} of {file.name} lies on a mesh of {structure.vertex_count:,} vertices, and "
                f"{title} has {given.vertex_count:,}. Give the meshes that the file was made for."
            )
        found[structure] = replace(structure, mesh=given.mesh)
    return tuple(found.get(one, one) for one in layout.structures)


def runs_of(brain: Brain, names: Sequence[str | None], image: str) -> list[tuple[Structure | None, slice]]:
    """For each part of a source, its structure if it has one only, and its run of the values."""
    parts = {one.name: (one, run) for one, run in brain.parts()}
    if list(names) == [None]:
        return [(brain.structures[0] if len(parts) == 1 else None, slice(None))]
    if set(names) != set(parts):
        raise InputError(
            f"{image!r} is given for {listing(names)}, and its geometry has {listing(parts)}. Use the same names."
        )
    return [parts[str(name)] for name in names]


def check_vertices(file: PlaceFile, structure: Structure | None, brain: Brain) -> None:
    """That a file which is not CIFTI fits one structure, or all of them."""
    expected = brain.shape if structure is None else (len(structure),)
    if file.maps.shape[1:] != expected:
        holder = (
            f"the meshes have {brain.shape[0]:,}: {brain.describe()}"
            if structure is None
            else f"{structure.name} has {len(structure):,}"
        )
        is_one = structure is None and any(file.maps.shape[1:] == (len(one),) for one in brain.structures)
        remedy = (
            "Give the values of each mesh, as in {'left': ..., 'right': ...}"
            if is_one
            else "Resample the data to the mesh, or give the mesh that they lie on"
        )
        found = f"{file.maps.shape[1]:,}" if file.maps.ndim == 2 else dimensions(file.maps.shape[1:])
        raise InputError(f"{file.name} has {found} values for a subject, and {holder}. {remedy}.")
    if structure is not None:
        check_side(file.name, file.sides, structure.side)


def off_the_wall(name: str, zeros: np.ndarray, rows: int, wanted: np.ndarray, findings: Findings) -> np.ndarray:
    """The ``wanted`` vertices, less the rim of the medial wall, which is zero in some subjects and not in others."""
    rim = wanted & (zeros >= max(2, _WALL_SHARE * rows))
    # Where zeros are common they are values, as in a map of lesions.
    if not rim.any() or np.mean(zeros[wanted] == 0) < 0.8:
        return wanted
    findings.note(
        f"{int(rim.sum()):,} vertices of {name!r} are exactly zero in a tenth of the rows or more, and left the mask "
        "as the rim of the medial wall. To keep them, give a mask."
    )
    return wanted & ~rim
