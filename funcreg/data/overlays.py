"""Masks and atlases, brought from their own grid onto a model's."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from funcreg.data.cells import clean, label, parse_number
from funcreg.data.geometry import average_blocks, block_factors, nearest, reorientation, same_shape
from funcreg.data.grid import Domain, Grid
from funcreg.data.imagefiles import Image, is_nibabel, open_image
from funcreg.data.messages import Findings, count, dimensions, reading
from funcreg.data.reader import warn_if_mirrored
from funcreg.data.tablefiles import read_text
from funcreg.errors import InputError

_NAME_FILES = (".txt", ".tsv", ".csv", ".nii.txt", ".lut")


@dataclass(frozen=True, eq=False)
class Labels:
    """An atlas on a model's grid: a whole number for each voxel (0 for none), and any names."""

    values: np.ndarray
    names: dict[int, str]
    notes: tuple[str, ...] = ()


def _place(image: Image, values: np.ndarray, native: Grid, grid: Grid, findings: Findings) -> tuple[np.ndarray, Grid]:
    """The values on ``native`` or ``grid``, whichever they fit, less any time axis that they lack."""
    own, timeless = image.grid, len(image.grid.shape) <= 3
    targets = [Grid(g.shape[:3], g.affine) if timeless else g for g in (grid, native)]
    for target, whole in zip(targets, (grid, native), strict=True):
        if (reorient := reorientation(own, target)) is not None:
            return reorient(values[None])[0], whole
    if own.affine is None or native.affine is None or own.shape[3:] != targets[1].shape[3:]:
        raise InputError(
            f"The shape of {image.name} is {dimensions(own.shape)}, and that of the images is "
            f"{dimensions(native.shape)}. Give it their shape, or give both as NIfTI so that it can be "
            "resampled."
        )
    findings.note(f"{_title(image)} is on another grid, and was resampled by nearest neighbour.")
    return nearest(values, own, targets[1]), native


def _title(image: Image) -> str:
    """Notes go into reports, which should not show the user's folders."""
    name = os.path.basename(image.name)
    return name if not image.in_memory else name[0].upper() + name[1:]


def _over_time(values: np.ndarray, grid: Grid) -> np.ndarray:
    return np.broadcast_to(values.reshape(values.shape + (1,) * (len(grid.shape) - values.ndim)), grid.shape).copy()


def lend_affine(mask: Image | None, native: Grid) -> Grid:
    """Arrays take their place in space from a NIfTI mask of their shape."""
    if mask is not None and native.affine is None and same_shape(mask.grid.shape[:3], native.shape[:3]):
        return Grid(native.shape, mask.grid.affine)
    return native


def read_mask(image: Image, native: Grid, grid: Grid, findings: Findings) -> np.ndarray:
    """A mask in ``grid.shape``. A block is inside when at least half of it is."""
    warn_if_mirrored([image], findings)
    inside, on = _place(image, _threshold(image, findings), native, grid, findings)
    if on is not grid:
        inside = average_blocks(inside[None], block_factors(native, grid))[0] >= 0.5
    if not inside.any():
        raise InputError(
            f"No voxel of the images lies inside {image.name}. Check that it is not empty, that it is in the "
            "images' space, and that resolution is not coarser than it."
        )
    return _over_time(inside, grid)


def _threshold(image: Image, findings: Findings) -> np.ndarray:
    values = image.read()
    if values.dtype == bool:
        return values
    values = np.where(np.isfinite(values), values, 0)
    present = values[values != 0]
    if not len(present) or present.min() == present.max():
        return values != 0
    if present.max() < 1.5 and np.any(present != np.round(present)):
        findings.note(f"{_title(image)} is not binary: voxels of 0.5 or more are inside.")
        return values >= 0.5
    findings.note(f"{_title(image)} is not binary: voxels above zero are inside.")
    return values > 0


def read_labels(source: Any, domain: Domain) -> Labels:
    """Bring an atlas, or the labels of groups of voxels, onto a model's grid.

    Parameters
    ----------
    source : array, image, path, or a pair (one of these, names)
        An array has the shape of the model's grid or of the user's images; an image may be on any
        grid. The names are a dict by label, a list, or the path of a table. For a path without
        names, a table of the same stem beside it is used.
    domain : Domain
    """
    names = None
    if isinstance(source, tuple | list) and len(source) == 2 and _is_pair(*source):
        source, names = source
    findings, image = Findings(), open_image(source, "the atlas")
    warn_if_mirrored([image], findings)
    values = image.read().astype(float)
    values[np.isnan(values)] = 0
    whole = np.round(values)
    if not np.all(np.abs(values) < 2**31) or np.abs(values - whole).max() > 0.01:
        raise InputError(
            f"The values of {image.name} are not whole numbers. Give a label for each voxel, not "
            "probabilities, and resample an atlas by nearest neighbour only."
        )
    placed, on = _place(image, whole.astype(np.int64), domain.native, domain.grid, findings)
    if on is not domain.grid and on.shape != domain.grid.shape:
        factors = block_factors(on, domain.grid)
        centres = [np.minimum(np.arange(0, n, f) + f // 2, n - 1) for n, f in zip(on.shape, factors, strict=False)]
        placed = placed[np.ix_(*centres)]
    placed = _over_time(placed, domain.grid)
    if not placed[domain.mask].any():
        raise InputError(f"No voxel in the mask has a label in {image.name}. Check that it is in the images' space.")
    given = np.unique(whole[whole != 0]).astype(int).tolist()
    if lost := len(given) - np.count_nonzero(np.unique(placed)):
        findings.note(f"{count(lost, 'label')} of the atlas's {len(given)} fell on no voxel of the model's grid.")
    found = _sibling_names(source) if names is None else _names(names, given)
    return Labels(placed, {key: name for key, name in found.items() if key}, (*findings.notes, *findings.warnings))


def _is_pair(atlas: Any, names: Any) -> bool:
    if isinstance(atlas, str | os.PathLike) or is_nibabel(atlas):
        return True
    listed = np.iterable(names) and not is_nibabel(names) and all(isinstance(name, str) for name in names)
    return names is None or listed or isinstance(names, str | os.PathLike | Mapping)


def _names(names: Any, given: list[int]) -> dict[int, str]:
    if isinstance(names, str | os.PathLike):
        with reading(names):
            found = _read_names(Path(names).expanduser())
        if not found:
            raise InputError(f"{names} has no line with a label and a name. Write lines such as '1,Precentral_L'.")
        return found
    try:
        if hasattr(names, "items"):
            return {int(label(key)): str(name) for key, name in names.items()}
        names = [str(name) for name in names]
    except (ValueError, TypeError) as error:
        raise InputError("Give an atlas's names as a dict by whole-number label, a list, or a path.") from error
    # A list that starts with the background is indexed by label, as nilearn's are.
    background = bool(names) and names[0].lower() in ("background", "unknown", "none", "")
    if len(names) - background == len(given):
        return dict(zip(given, names[background:], strict=True))
    if given[0] > 0 and (len(names) - 1 >= given[-1] if background else len(names) == given[-1]):
        return dict(enumerate(names, start=0 if background else 1))
    raise InputError(
        f"The atlas has {count(len(given), 'label')} and {count(len(names), 'name')}. Give a dict by label."
    )


def _sibling_names(source: Any) -> dict[int, str]:
    path = source.get_filename() if is_nibabel(source) else source
    if not isinstance(path, str | os.PathLike):
        return {}
    stem = os.path.splitext(os.path.expanduser(os.fspath(path)).removesuffix(".gz"))[0]
    for sibling in (Path(stem + extension) for extension in _NAME_FILES):
        if sibling.is_file():
            with reading(sibling):
                if found := _read_names(sibling):
                    return found
    return {}


def _read_names(path: Path) -> dict[int, str]:
    """From each line, the first whole number, and the column headed "name" or else the first text."""
    names: dict[int, str] = {}
    name_column = None
    for line in map(str.strip, read_text(path).splitlines()):
        if not line or line.startswith("#"):
            continue
        delimiter = next((d for d in "|\t;," if d in re.sub('"[^"]*"', "", line)), r"\s")
        cells = [clean(cell).strip('"') for cell in re.findall(rf' *"[^"]*"|[^{delimiter}]+', line)]
        numbers = [parse_number(cell) for cell in cells]
        keys = [int(number) for number in numbers if number is not None and number.is_integer()]
        texts = [cell for cell, number in zip(cells, numbers, strict=True) if number is None and cell]
        if not keys and not names:
            name_column = next((i for i, cell in enumerate(cells) if cell.lower() == "name"), None)
        elif keys and texts:
            # Between spaces, a name may be several words.
            name = " ".join(texts) if delimiter == r"\s" else texts[0]
            if name.isupper():  # An abbreviation gives way to its full form, which readers can check.
                name = next((text for text in texts if " " in text), name)
            names[keys[0]] = cells[name_column] if name_column is not None and name_column < len(cells) else name
    return names
