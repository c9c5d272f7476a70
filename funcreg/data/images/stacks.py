"""All subjects' images in one array, which may be mapped, or lie in chunks as Zarr's and Dask's do."""

import math
import os
from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np

from funcreg.data import limits
from funcreg.data.images.files import check_type, numeric_array, plain_array
from funcreg.data.messages import reading
from funcreg.errors import InputError
from funcreg.matrix.streamed import Strip, is_lazy, source_of

_WORTH_LEAVING = 2**25  # bytes; a smaller array on disk is copied, which makes every later step quicker
_BLOCK_VALUES = 2**19


def is_zarr(path: str) -> bool:
    return any(os.path.isfile(os.path.join(os.path.expanduser(path), name)) for name in ("zarr.json", ".zarray"))


def open_zarr(path: str) -> Any:
    import zarr

    with reading(path, "Give the folder of one Zarr array, with subjects first."):
        array = zarr.open_array(os.path.abspath(os.path.expanduser(path)), mode="r")
    if "funcreg" in array.attrs:
        raise InputError(
            f"{path} is part of a store, whose rows are in an order of its own. Give the images, and store=."
        )
    return array


def stack_array(source: Any, name: str) -> Any:
    """As `numeric_array`, for all subjects' images. A large Zarr array, or any Dask array, is not read."""
    if not is_lazy(source):
        return numeric_array(source, name)
    check_type(source.dtype, name)
    if not all(isinstance(length, Integral) for length in source.shape):
        raise InputError(f"{name} has chunks of unknown size. Call its compute_chunk_sizes() first.")
    if hasattr(source, "__dask_graph__") or math.prod(source.shape) * source.dtype.itemsize > _WORTH_LEAVING:
        return source
    with reading(name, "Check that its files are whole."):
        return np.asarray(source[...])


def is_left_in_place(array: Any, is_from_path: bool) -> bool:
    """Whether a stack is used where it lies. A file that was named is read, like any other, if there is room."""
    if not isinstance(array, np.memmap):
        return is_lazy(array)
    return array.nbytes > _WORTH_LEAVING and (not is_from_path or 8 * array.size > limits.available_memory())


def runs_of_rows(array: Any, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Some ascending rows of a stack, a few at a time, each run with its place in ``rows``."""
    size = math.prod(array.shape[1:])
    if is_lazy(array):
        strip = Strip(source_of(array, size), rows, np.empty(0, int))
        for run in strip.runs():
            values, own = strip.source.read(rows[run])
            yield run.start, values[own].reshape(-1, *array.shape[1:])
        return
    step = max(1, _BLOCK_VALUES // size)
    for start in range(0, len(rows), step):
        some = rows[start : start + step]
        yield start, plain_array(array[slice(some[0], some[-1] + 1) if some[-1] - some[0] + 1 == len(some) else some])
