"""The values in one file or array, and what it says of where they lie."""

import os
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from funcreg.data.images.files import is_nibabel, numeric_array, open_npy, plain_array
from funcreg.data.images.stacks import is_left_in_place, stack_array
from funcreg.data.messages import reading
from funcreg.data.places import cifti, matrices
from funcreg.errors import InputError
from funcreg.geometry import Geometry

_FORMATS = "Give a complete GIFTI, CIFTI, MGH, curv, annot, .npy, MATLAB or text file."
_CURV_MAGIC = b"\xff\xff\xff"
_MESH_MAGIC = b"\xff\xff\xfe"
_GIFTI = (".gii", ".gii.gz")
_MESH_INTENTS = (1008, 1009)
_NODE_INDEX_INTENT = 2002
_SIDE_WORDS = {
    side: re.compile(
        rf"(?<![A-Za-z0-9])((?i:{letter}h|{side}|hemi-{letter})|(?<=\.){letter.upper()}(?=\.))(?![A-Za-z0-9])"
    )
    for side, letter in (("left", "l"), ("right", "r"))
}


@dataclass(frozen=True, eq=False)
class PlaceFile:
    """``maps`` has one along its first axis for each that the file holds.

    Attributes
    ----------
    suffix : str or None
        In which its like are written; None for an array.
    sides : frozenset of str
        The hemisphere that its name states, and the one that its header does.
    layout : Geometry or None
        Where the values lie, if it is CIFTI.
    names : tuple of str or None
        Those in the header of a text file.
    label_names : list of dict
        For each map of an atlas.
    """

    name: str
    maps: np.ndarray
    suffix: str | None = None
    sides: frozenset[str] = frozenset()
    layout: Geometry | None = None
    names: tuple[str, ...] | None = None
    label_names: list[cifti.LabelNames] = field(default_factory=list)

    @property
    def side(self) -> str | None:
        return next(iter(self.sides)) if len(self.sides) == 1 else None


def sides_in(text: Any) -> frozenset[str]:
    """The hemisphere that a name states, as lh.thickness and sub-01_hemi-L do; none if it states both."""
    found = frozenset(side for side, words in _SIDE_WORDS.items() if words.search(os.path.basename(str(text or ""))))
    return found if len(found) == 1 else frozenset()


def gifti_sides(image: Any) -> frozenset[str]:
    stated = [part.meta.get("AnatomicalStructurePrimary") or "" for part in (image, *image.darrays[:1])]
    return frozenset(side for side in _SIDE_WORDS for text in stated if text.lower().endswith(side))


def check_side(name: str, sides: frozenset[str], expected: str | None) -> None:
    if expected is not None and (other := sides - {expected}):
        raise InputError(
            f"{name} is given as the {expected} hemisphere, but its name or header says {next(iter(other))}. "
            "Check that left and right are not swapped."
        )


def _start(path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(512)
    except (OSError, ValueError):
        return b""


def lies_on_no_grid(source: Any) -> bool:
    """Whether a file or object is in one of the formats that only this folder reads."""
    if not isinstance(source, str | os.PathLike):
        return hasattr(source, "darrays") or hasattr(source, "nifti_header")
    path = os.path.expanduser(source)
    if path.lower().endswith((*_GIFTI, *matrices.TEXT, ".mat", ".annot", ".label")):
        return True
    start = _start(path)
    # An Analyze image's values, which have no header, may begin with any bytes.
    return cifti.is_cifti(start) or (start[:3] in (_CURV_MAGIC, _MESH_MAGIC) and not _is_raw(path))


def _is_raw(path: str) -> bool:
    return path.lower().endswith((".img", ".brik", ".rec"))


def read_place_file(source: Any, name: str, is_stack: bool = False) -> PlaceFile:
    """``name`` stands for a source that has no path. An array holds one map, unless it ``is_stack``."""
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        with reading(name, _FORMATS):
            return _from_path(os.path.expanduser(name), name, is_stack)
    if is_nibabel(source) or hasattr(source, "darrays"):
        with reading(name := source.get_filename() or name, _FORMATS):
            return _from_nibabel(source, name, sides_in(source.get_filename()))
    if is_stack and getattr(source, "ndim", 0) == 2 and is_left_in_place(source := stack_array(source, name), False):
        return PlaceFile(name, source)
    return PlaceFile(name, _maps(plain_array(numeric_array(source, name)), is_stack))


def _maps(values: np.ndarray, is_stack: bool) -> np.ndarray:
    maps = values if is_stack and values.ndim > 1 else values[None]
    return maps.reshape(len(maps), *([length for length in maps.shape[1:] if length != 1] or [1]))


def _from_path(path: str, name: str, is_stack: bool) -> PlaceFile:
    import nibabel
    from nibabel import freesurfer

    sides = sides_in(path)
    suffix = os.path.splitext(path)[1].lower()
    os.stat(path)
    start = _start(path)
    if suffix == ".npy":
        values = open_npy(path) if is_stack else np.load(path, allow_pickle=False)
        return PlaceFile(name, _maps(numeric_array(values, name), is_stack), suffix, sides)
    if suffix == ".mat":
        values = matrices.read_matlab(path)
        is_last = values.ndim == 3 and values.shape[0] == values.shape[1]
        return PlaceFile(name, _maps(np.moveaxis(values, -1, 0) if is_last else values, is_stack), suffix, sides)
    if suffix in matrices.TEXT:
        values, names = matrices.read_text_matrix(path)
        return PlaceFile(
            name, _maps(values, is_stack), suffix if suffix in (".csv", ".tsv") else ".txt", sides, None, names
        )
    if suffix == ".annot":
        labels, _, titles = freesurfer.read_annot(path)
        # nibabel numbers the labels from 0, with -1 for none.
        table = {number: title.decode(errors="replace") for number, title in enumerate(titles, 1)}
        return PlaceFile(name, labels[None] + 1, None, sides, label_names=[table])
    if cifti.is_cifti(start):
        values, layout, tables = cifti.read_cifti(path)
        return PlaceFile(name, values, layout.suffix, frozenset(), layout, None, tables)
    if start[:3] == _MESH_MAGIC:
        raise _is_a_mesh(name)
    if start[:3] == _CURV_MAGIC:
        return PlaceFile(name, freesurfer.read_morph_data(path).astype(np.float32)[None], ".curv", sides)
    return _from_nibabel(nibabel.load(path, mmap=False), name, sides)


def _is_a_mesh(name: str) -> InputError:
    return InputError(f"{name} is a mesh, and holds no values. Give it as geometry=fr.Surface(...).")


def _from_nibabel(image: Any, name: str, sides: frozenset[str]) -> PlaceFile:
    if hasattr(image, "nifti_header"):
        values, layout, tables = cifti.from_axes(np.asarray(image.dataobj), image.header, name)
        return PlaceFile(name, values, layout.suffix, frozenset(), layout, None, tables)
    if hasattr(image, "darrays"):
        return _from_gifti(image, name, sides | gifti_sides(image))
    values = np.asarray(image.dataobj)
    if min(values.shape[:3]) > 1 and values.ndim > 2:
        raise InputError(
            f"{name} is a volume, and no list of vertices. Leave geometry out, or sample it to the surface."
        )
    # FreeSurfer folds a long list of vertices over two axes, to fit NIfTI's limit.
    maps = values.reshape((np.prod(values.shape[:3]), -1), order="F").T
    return PlaceFile(name, maps, ".mgz" if name.lower().endswith(".mgz") else ".mgh", sides)


def _from_gifti(image: Any, name: str, sides: frozenset[str]) -> PlaceFile:
    intents = {array.intent for array in image.darrays}
    if intents & set(_MESH_INTENTS):
        raise _is_a_mesh(name)
    if _NODE_INDEX_INTENT in intents:
        raise InputError(f"{name} lists only some of its vertices. Write it with a value for each.")
    maps = np.vstack([array.data.reshape(len(array.data), -1).T for array in image.darrays])
    table = {int(label.key): str(getattr(label, "label", "")) for label in image.labeltable.labels}
    return PlaceFile(name, maps, ".func.gii", sides, label_names=[table] * len(maps) * (len(table) > 1))
