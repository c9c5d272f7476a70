"""One image, from a file, a nibabel image or an array: its header now, and its values when asked."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from funcreg.data import limits
from funcreg.data.images.headers import Header, is_mirrored, read_header, stored_type
from funcreg.data.images.pictures import PICTURES, open_picture, open_untagged
from funcreg.data.messages import reading
from funcreg.errors import InputError
from funcreg.geometry import Grid
from funcreg.geometry.grid.affines import is_usable_affine, rescaled, voxel_sizes
from funcreg.geometry.grid.grid import EDITION
from funcreg.wording import dimensions

_FORMATS = "Give a complete NIfTI, Analyze, AFNI, MINC, MGZ, PAR/REC, .npy, PNG, JPEG or TIFF file."
_LARGEST_VOXEL = 0.1  # metres


@dataclass(frozen=True, eq=False)
class Image:
    """An image whose values have not been read yet.

    ``data`` is an array or a nibabel proxy, or a function that decodes the file.
    ``mirrored`` says that the qform and sform disagree on left and right, and ``doubts`` are the ends of
    other warnings. ``depth`` is a picture's bit depth.
    """

    name: str
    grid: Grid
    dtype: np.dtype
    data: Any
    in_memory: bool = False
    mirrored: bool = False
    depth: int | None = None
    doubts: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        """The name for notes, which go into reports and should not show the user's folders."""
        return os.path.basename(self.name) if os.path.exists(os.path.expanduser(self.name)) else self.name

    @property
    def brick_factors(self) -> np.ndarray | None:
        """AFNI's scale factor for each volume."""
        return getattr(self.data, "scaling", None)

    @property
    def storage_step(self) -> float:
        """The distance between the values that scaled integers can take; 0 for values that are not scaled."""
        if self.dtype.kind == "f":
            return 0.0
        if self.brick_factors is not None:
            return float(np.abs(self.brick_factors).max())
        slope, intercept = getattr(self.data, "slope", 1), getattr(self.data, "inter", 0)
        return 0.0 if (slope, intercept) == (1, 0) else abs(float(slope))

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
        from nibabel.brikhead import AFNIArrayProxy

        proxy = self.read() if callable(self.data) else self.data
        with reading(self.name):
            # Any other kind of proxy may scale in a way of its own, so it does its own reading.
            if type(proxy) not in (ArrayProxy, AFNIArrayProxy) or getattr(proxy, "order", None) != "F":
                yield from (np.asarray(proxy[..., int(position)]) for position in positions)
                return
            yield from self._in_one_pass(positions)

    def _in_one_pass(self, positions: np.ndarray) -> Iterator[np.ndarray]:
        from nibabel.arrayproxy import ArrayProxy
        from nibabel.openers import ImageOpener

        proxy = self.data
        factors = self.brick_factors
        with ImageOpener(proxy.file_like) as file:
            shape = tuple(map(int, self.grid.shape))
            opened = ArrayProxy(file, (shape, proxy.dtype, proxy.offset, proxy.slope, proxy.inter), mmap=False)
            for position in positions:
                volume = opened[..., int(position)]
                yield volume if factors is None else volume * factors[position]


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
    check_type(values.dtype, name)
    return values


def check_type(dtype: np.dtype, name: str) -> None:
    if dtype.kind not in "biuf":
        raise InputError(f"{name} holds values of type {dtype}, not real numbers. Give one number a voxel.")


def open_image(source: Any, name: str, edition: int = EDITION) -> Image:
    """Read a header. ``name`` stands in messages for a source that has no path; ``edition`` is a grid's."""
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        with reading(name, _FORMATS):
            image = _open_file(Path(source).expanduser(), name, edition)
    elif is_nibabel(source):
        image = _from_nibabel(source, source.get_filename() or name, edition)
    else:
        values = numeric_array(source, name)
        image = Image(name, Grid(trim_shape(values.shape)), values.dtype, values, in_memory=True)
    check_type(image.dtype, name)
    if min(image.grid.shape, default=0) < 1:
        raise InputError(f"{name} is no image: its shape is {image.grid.shape}. Give at least one axis of values.")
    return replace(image, grid=replace(image.grid, edition=edition))


def _open_file(path: Path, name: str, edition: int) -> Image:
    if path.suffix.lower() == ".npy":
        mapped = open_npy(path)
        # A mapping holds a file descriptor, and a study may have thousands of files.
        return Image(name, Grid(trim_shape(mapped.shape)), mapped.dtype, lambda: np.load(path, allow_pickle=False))
    if path.suffix.lower() in PICTURES:
        picture = (open_picture if edition > 1 else open_untagged)(path, name)
        return Image(
            name, Grid(picture.shape), picture.dtype, picture.decode, depth=picture.depth, doubts=picture.doubts
        )
    import nibabel

    try:
        image = nibabel.load(path, mmap=False)
    except ModuleNotFoundError as error:  # MINC2 needs h5py.
        raise InputError(f"Reading {name} needs the package {error.name}. Install it with pip.") from error
    return _from_nibabel(image, name, edition)


def open_npy(path: str | os.PathLike[str]) -> np.ndarray:
    """Map a .npy file, which is never unpickled."""
    with reading(path, "Save an array of numbers with numpy.save."):
        return np.lib.format.open_memmap(Path(path).expanduser(), mode="r")


def _from_nibabel(image: Any, name: str, edition: int) -> Image:
    if not hasattr(image, "affine"):
        raise InputError(f"{name} holds surface data, and the other images or the model lie on a grid. Give one kind.")
    affine = None if image.affine is None else np.array(image.affine, dtype=float)
    if affine is not None and not is_usable_affine(affine):
        raise InputError(f"{name} has an affine that places no voxel in space. Repair its qform and sform.")
    header = read_header(image) if edition > 1 and affine is not None else Header()
    doubts: tuple[str, ...] = ()
    if affine is not None:
        if header.unit == "meter" and voxel_sizes(affine).min() > _LARGEST_VOXEL:
            doubts = ("the header gives voxels of over 10 cm in metres. They were taken to be in mm.",)
            header = replace(header, unit="mm")
        affine = rescaled(affine, header.millimetres)
    data, shape = _time_last(image, header.time_axis)
    grid = Grid(trim_shape(shape), affine, header.space, header.unit, conventional=header.conventional)
    # Behind a fourth axis of length 1, as AFNI writes a bucket, the fifth is not time.
    if len(shape) > 3 and shape[3] > 1 and header.time_step is not None:
        grid = replace(grid, time_step=header.time_step, time_unit=header.time_unit)
    dtype = stored_type(image)
    in_memory = isinstance(data, np.ndarray)
    return Image(name, grid, dtype, data, in_memory, is_mirrored(image.header), doubts=doubts)


def _time_last(image: Any, axis: int) -> tuple[Any, tuple[int, ...]]:
    """An image's data and shape, with the three axes of space first."""
    if axis == 3:
        return image.dataobj, image.shape
    shape = list(image.shape)
    shape.insert(3, shape.pop(axis))
    return lambda: np.moveaxis(np.asarray(image.dataobj), axis, 3), tuple(shape)
