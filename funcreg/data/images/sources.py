"""Every form of ``images`` into a source that has an image, or a reason, for each row of the table."""

import os
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from funcreg.data.images.files import Image, is_nibabel, open_image, open_npy, trim_shape
from funcreg.data.images.patterns import find_files, is_missing, match_pattern, pattern_fields
from funcreg.data.images.stacks import is_zarr, open_zarr, stack_array
from funcreg.data.messages import count, listing, suggestion
from funcreg.data.tables.columns import find_column
from funcreg.data.tables.frames import check_order
from funcreg.data.tables.rfiles import is_r_file, read_r_images
from funcreg.errors import InputError
from funcreg.geometry import Domain, Grid
from funcreg.geometry.grid.affines import same_shape
from funcreg.geometry.grid.grid import EDITION
from funcreg.matrix.streamed import is_lazy
from funcreg.wording import dimensions


@dataclass(frozen=True, eq=False)
class Stack:
    """All subjects' images in one: an array with subjects first, or a nibabel file with subjects last."""

    image: Image
    grid: Grid
    length: int
    array: Any = None
    path: str | None = None


@dataclass(frozen=True, eq=False)
class Items:
    """A path, array or nibabel image for each row, and the reason for each row that has none."""

    items: list[Any]
    reasons: dict[int, str] = field(default_factory=dict)
    edition: int = EDITION

    @property
    def length(self) -> int:
        return len(self.items)


Source = Stack | Items


def is_by_mesh(value: Any, names: Collection[str]) -> bool:
    """Whether an argument is a dict by hemisphere, and not by the ``names`` of images."""
    return isinstance(value, Mapping) and bool(value) and set(value) <= {"left", "right", "lh", "rh"} - set(names)


def by_name(images: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """``images`` as a dict. With one image in the formula, its name may be left out."""
    if images is None or isinstance(images, Mapping):
        return {names[0]: images} if len(names) == 1 and is_by_mesh(images, names) else dict(images or {})
    if len(names) > 1:
        raise InputError(f"The formula has the images {listing(names)}. Give images as a dict by name.")
    return {names[0]: images}


def find_source(
    name: str, given: dict[str, Any], table: pd.DataFrame | None, folder: Path | None, domain: Domain | None
) -> Source:
    """The source of one image term. ``folder`` holds the table's file, and ``domain`` is the trained one."""
    rows = None if table is None else len(table)
    if name in given:
        if table is not None:
            check_order(given[name], table.index, f"images[{name!r}]")
        source = _from_argument(name, given[name], table, domain)
    elif table is not None and (column := find_column(table, name)) is not None:
        source = from_list(name, column.tolist(), folder)
    else:
        known = [*given, *(() if table is None else table.columns)]
        raise InputError(
            f"The formula has img({name}), but {name!r} is neither in images nor a column of the table. "
            f"Give images={{{name!r}: ...}}." + (f" {suggestion(name, known)}" if known else "")
        )
    if rows is not None and source.length != rows:
        hint = "Give one image for each row, in the table's order."
        if isinstance(source, Stack):
            place = "last in a file" if source.array is None or source.grid.affine is not None else "first in an array"
            hint += f" Its shape is {dimensions(source.image.grid.shape)}, and subjects come {place}."
        raise InputError(
            f"{name!r} has {count(source.length, 'image')}, and the table has {count(rows, 'row')}. {hint}"
        )
    if source.length == 0:
        raise InputError(f"{name!r} has no images. Give one for each subject.")
    return replace(source, edition=_edition(domain)) if isinstance(source, Items) else source


def _edition(domain: Domain | None) -> int:
    """A model reads new files by the rules that it was fitted under."""
    return EDITION if domain is None else domain.native_grid.edition


def _from_argument(name: str, given: Any, table: pd.DataFrame | None, domain: Domain | None) -> Source:
    rows = None if table is None else len(table)

    def is_one_subject(shape: tuple[int, ...]) -> bool:
        grids = () if domain is None or rows not in (None, 1) else (domain.native_grid, domain.grid)
        return any(same_shape(shape, grid.shape) for grid in grids)

    title = f"images[{name!r}]"
    path = None
    if isinstance(given, str | os.PathLike):
        title = given = os.fspath(given)
        if pattern_fields(given):
            return from_pattern(given, table)
        if is_r_file(given):
            given = read_r_images(given, name, rows)
        elif is_zarr(given):
            given = open_zarr(given)
        else:
            path = given = only_file(given)
            given = open_npy(given) if given.lower().endswith(".npy") else given
    if isinstance(given, str) or is_nibabel(given):
        return _from_image(given, open_image(given, title, _edition(domain)), is_one_subject)
    if isinstance(given, Mapping | set | frozenset) or not (is_lazy(given) or pd.api.types.is_list_like(given)):
        raise InputError(f"{title} is a {type(given).__name__}. Give an array, a 4D image, a list or a path pattern.")
    if not hasattr(given, "ndim") or (given.ndim == 1 and np.asarray(given).dtype.kind in "OUT"):
        given = list(given)
        numbers = bool(given) and all(isinstance(item, int | float) for item in given)
        if not (numbers and is_one_subject((len(given),))):
            return from_list(name, given, None)
    array = stack_array(given, title)
    if is_one_subject(array.shape):
        array = np.asanyarray(array)[None]
    shape = trim_shape(array.shape[1:])
    if not 1 <= len(shape) <= 4 or 0 in shape:
        raise InputError(f"{title} has the shape {array.shape}. Give subjects first, then an image's one to four axes.")
    # A mapped or broadcast array may be far larger than memory, so it is judged by its shape like a file.
    in_memory = not (is_lazy(array) or isinstance(array, np.memmap))
    in_memory = in_memory and not any(
        stride == 0 and n > 1 for stride, n in zip(array.strides, array.shape, strict=True)
    )
    image = Image(title, Grid(array.shape), array.dtype, array, in_memory)
    return Stack(image, Grid(shape, edition=_edition(domain)), array.shape[0], array, path)


def from_pattern(pattern: str, table: pd.DataFrame | None) -> Items:
    if table is None:
        raise InputError(f"The pattern {pattern} needs a table with {listing(pattern_fields(pattern))}.")
    return Items(*match_pattern(pattern, table))


def only_file(path: str) -> str:
    found = [path] if os.path.exists(path) else find_files(os.path.expanduser(path))
    if len(found) > 1:
        raise InputError(
            f"{path} matches {len(found)} files, and nothing says which belongs to which row. Put a column "
            "in the pattern, as in maps/{id}.nii.gz, or give a list of the files in the table's order."
        )
    if found and os.path.isdir(found[0]):
        raise InputError(f"{path} is a folder. Give a pattern with a column, as in {Path(path, '{id}.nii.gz')}.")
    return found[0] if found else path


def _from_image(given: Any, image: Image, is_one_subject: Callable[[tuple[int, ...]], bool]) -> Source:
    shape = image.grid.shape
    if len(shape) < 4 or is_one_subject(shape):
        return Items([given])
    if len(shape) > 5:
        raise InputError(f"{image.name} has {len(shape)} axes. Give 3D or 3D-by-time images, subjects last.")
    array = np.moveaxis(image.data.reshape(shape), -1, 0) if image.in_memory else None
    return Stack(
        image, image.grid.first_axes(len(shape) - 1), shape[-1], array, given if isinstance(given, str) else None
    )


def from_list(name: str, items: list[Any], folder: Path | None) -> Items:
    reasons = {row: f"{name} is missing" for row, item in enumerate(items) if is_missing(item)}
    paths = {
        row: os.path.expanduser(os.fspath(item).strip())
        for row, item in enumerate(items)
        if row not in reasons and isinstance(item, str | os.PathLike)
    }
    if any(isinstance(item, int | float) for row, item in enumerate(items) if row not in reasons):
        raise InputError(f"{name!r} holds single numbers, not images. Give a path, array or image for each row.")
    # A table's paths may be relative to the table, or typed on Windows. One reading serves all rows.
    readings = [paths, {row: path.replace("\\", "/") for row, path in paths.items()}]
    if folder is not None:
        readings += [{row: os.path.join(folder, path) for row, path in reading.items()} for reading in readings]
    paths = next((reading for reading in readings if any(map(os.path.exists, reading.values()))), paths)
    reasons |= {row: f"there is no file {path}" for row, path in paths.items() if not os.path.exists(path)}
    return Items([paths.get(row, item) for row, item in enumerate(items)], reasons)


def shared_files(source: Any, rows: np.ndarray) -> list[str]:
    """The files that more than one of these rows name."""
    items = [source.items[row] for row in rows] if isinstance(source, Items) else []
    return [path for path, times in Counter(item for item in items if isinstance(item, str)).items() if times > 1]
