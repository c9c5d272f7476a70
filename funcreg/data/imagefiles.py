"""One image, from a file, a nibabel image or an array: its header now, and its values when asked."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from funcreg.data import limits
from funcreg.data.geometry import is_usable_affine
from funcreg.data.grid import Grid
from funcreg.data.messages import dimensions, reading
from funcreg.errors import InputError

PICTURES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp")
_FORMATS = "Give a complete NIfTI, Analyze, MGZ, .npy, PNG, JPEG or TIFF file."
_PICTURE_TYPES = {"I": np.int32, "F": np.float32}


@dataclass(frozen=True, eq=False)
class Image:
    """An image whose values have not been read yet.

    ``data`` is an array or a nibabel proxy, or a function that decodes the file.
    ``mirrored`` says that the qform and sform disagree on left and right.
    """

    name: str
    grid: Grid
    dtype: np.dtype
    data: Any
    in_memory: bool = False
    mirrored: bool = False

    def require_room(self, shape: tuple[int, ...]) -> None:
        """Refuse, from the header, an image that cannot be held even once."""
        limits.require_memory(
            0 if self.in_memory else math.prod(shape) * (self.dtype.itemsize + 8),
            f"{self.name}, whose header says {dimensions(self.grid.shape)},",
            "If the header is right, crop or downsample the file: mask and resolution apply only after "
            "each image is read.",
        )

    def read(self) -> np.ndarray:
        self.require_room(self.grid.shape)
        with reading(self.name):
            values = self.data() if callable(self.data) else np.asanyarray(self.data)
            return plain_array(values).reshape(self.grid.shape)

    def volumes(self, positions: np.ndarray) -> Iterator[np.ndarray]:
        """Slices of a nibabel file's last axis, in one pass over the file: gzip cannot seek back."""
        from nibabel.arrayproxy import ArrayProxy
        from nibabel.openers import ImageOpener

        proxy = self.data
        with reading(self.name):
            if not isinstance(proxy, ArrayProxy) or proxy.order != "F":
                yield from (np.asarray(proxy[..., int(position)]) for position in positions)
                return
            with ImageOpener(proxy.file_like) as file:
                shape = tuple(map(int, self.grid.shape))
                opened = ArrayProxy(file, (shape, proxy.dtype, proxy.offset, proxy.slope, proxy.inter), mmap=False)
                yield from (opened[..., int(position)] for position in positions)


def is_nibabel(source: Any) -> bool:
    return hasattr(source, "dataobj") and hasattr(source, "header")


def trim_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Drop axes of length 1 past the third."""
    return tuple(int(n) for axis, n in enumerate(shape) if axis < 3 or n != 1)


def plain_array(values: np.ndarray) -> np.ndarray:
    """An ndarray, with NaN where a masked array was masked."""
    if np.ma.is_masked(values):
        return np.ma.filled(values.astype(np.result_type(values, np.float32)), np.nan)
    return np.asarray(values)


def numeric_array(source: Any, name: str) -> np.ndarray:
    """An array of real numbers, not copied if it is one already."""
    try:
        values = source.toarray() if hasattr(source, "toarray") else np.asanyarray(source)
        if values.dtype == object and hasattr(source, "to_numpy"):
            values = source.to_numpy(dtype=float, na_value=np.nan)
        if values.dtype == object and values.ndim:
            values = values.astype(float)
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"{name} is not an array of numbers. Give an array, an image or a path.") from error
    _check_type(values.dtype, name)
    return values


def _check_type(dtype: np.dtype, name: str) -> None:
    if dtype.kind not in "biuf":
        raise InputError(f"{name} holds values of type {dtype}, not real numbers. Give one number a voxel.")


def open_image(source: Any, name: str) -> Image:
    """Read a header. ``name`` stands in messages for a source that has no path."""
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        with reading(name, _FORMATS):
            image = _open_file(Path(source).expanduser(), name)
    elif is_nibabel(source):
        image = _from_nibabel(source, source.get_filename() or name)
    else:
        values = numeric_array(source, name)
        image = Image(name, Grid(trim_shape(values.shape)), values.dtype, values, in_memory=True)
    _check_type(image.dtype, name)
    if min(image.grid.shape, default=0) < 1:
        raise InputError(f"{name} is no image: its shape is {image.grid.shape}. Give at least one axis of values.")
    return image


def _open_file(path: Path, name: str) -> Image:
    if path.suffix.lower() == ".npy":
        mapped = open_npy(path)
        # A mapping holds a file descriptor, and a study may have thousands of files.
        return Image(name, Grid(trim_shape(mapped.shape)), mapped.dtype, lambda: np.load(path, allow_pickle=False))
    if path.suffix.lower() in PICTURES:
        return _open_picture(path, name)
    import nibabel

    return _from_nibabel(nibabel.load(path, mmap=False), name)


def open_npy(path: str | os.PathLike[str]) -> np.ndarray:
    """Map a .npy file, which is never unpickled."""
    with reading(path, "Save an array of numbers with numpy.save."):
        return np.lib.format.open_memmap(Path(path).expanduser(), mode="r")


def _from_nibabel(image: Any, name: str) -> Image:
    if not hasattr(image, "affine"):
        raise InputError(f"{name} holds surface data. Give its values as an array, and its mesh as graph=.")
    affine = None if image.affine is None else np.array(image.affine, dtype=float)
    if affine is not None and not is_usable_affine(affine):
        raise InputError(f"{name} has an affine that places no voxel in space. Repair its qform and sform.")
    in_memory = isinstance(image.dataobj, np.ndarray)
    dtype = np.dtype(getattr(image.dataobj, "dtype", image.get_data_dtype()))
    return Image(name, Grid(trim_shape(image.shape), affine), dtype, image.dataobj, in_memory, _mirrored(image.header))


def _mirrored(header: Any) -> bool:
    if not hasattr(header, "get_qform") or not (header["qform_code"] and header["sform_code"]):
        return False
    try:
        qform, sform = header.get_qform()[:3, :3], header.get_sform()[:3, :3]
    except Exception:  # An impossible qform says nothing about left and right, and the sform is used.
        return False
    return bool(qform[0] @ sform[0] < 0 or np.linalg.det(qform) * np.linalg.det(sform) < 0)


def _open_picture(path: Path, name: str) -> Image:
    from PIL import Image as pillow
    from PIL import ImageSequence

    with pillow.open(path) as picture:
        pages, mode = getattr(picture, "n_frames", 1), picture.mode
        shape = (picture.height, picture.width, *([pages] if pages > 1 else []))

    def grey(page: Any) -> np.ndarray:
        if len(page.getbands()) == 1 and page.mode != "P":
            return np.array(page)
        colours = np.asarray(page.convert("RGBA"))
        if np.any(colours[..., :2] != colours[..., 1:3]):
            raise InputError(f"{name} is a colour picture. Convert it to grey, or give one channel.")
        return colours[..., 0] if colours[..., 3].all() else np.where(colours[..., 3], colours[..., 0], np.nan)

    def decode() -> np.ndarray:
        with pillow.open(path) as picture:
            return np.stack([grey(page) for page in ImageSequence.Iterator(picture)], axis=-1)

    return Image(name, Grid(shape), np.dtype(_PICTURE_TYPES.get(mode, np.uint16)), decode)
