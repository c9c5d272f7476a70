"""Where the rows of one image lie."""

import math
import mmap
import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from funcreg.errors import InputError

_RUN_VALUES = 1 << 22  # that are read at a time from an array without chunks


class RowSource(ABC):
    """Rows of ``width`` values. It is best read in runs that start at a multiple of ``run``."""

    width: int
    run: int
    itemsize: int
    can_travel = False  # whether a worker that is sent this object may be able to read the rows for itself

    @abstractmethod
    def read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A C-ordered array of two axes, which may be mapped, and where in it the rows are."""

    def for_worker(self, rows: np.ndarray) -> tuple["RowSource | Any", np.ndarray]:
        """What a worker needs to read some rows, which is a source or a Dask array, and where in that they are."""
        return self, rows


class ArraySource(RowSource):
    """A C-ordered array, in memory or mapped. A mapped one travels as the name of its file."""

    def __init__(self, array: np.ndarray) -> None:
        self._file = _mapped_file(array)
        self._array = np.asarray(array).reshape(len(array), -1)
        self.width = self._array.shape[1]
        self.run = max(len(array), 1)
        self.itemsize = array.itemsize
        self.can_travel = self._file is not None
        self._is_mapped = isinstance(array, np.memmap)
        self._is_read_only = not array.flags.writeable
        self._opened = None if self._file is None else os.stat(self._file[0]).st_ino
        self._sample = self._sampled() if self._is_mapped else b""

    def __reduce__(self) -> tuple:
        if self._file is None:
            return ArraySource, (self._array,)
        return _MappedAgain, (*self._file, self._array.dtype, self._array.shape, self._array[:1].copy())

    def read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._is_mapped and (self._was_rewritten() or self._sampled() != self._sample):
            raise InputError("The mapped array of images has changed since the fit began. Fit the model again.")
        return self._array, rows

    def _was_rewritten(self) -> bool:
        """The time of a file that is mapped for writing may change whenever the system saves it."""
        if self._file is None or not self._is_read_only:
            return False
        try:
            status = os.stat(self._file[0])
        except FileNotFoundError:  # the map outlives its file's name
            return False
        return status.st_ino == self._opened and (status.st_size, status.st_mtime_ns) != self._file[2]

    def _sampled(self) -> bytes:
        return self._array[:: len(self._array) // 8 + 1, :: self.width // 64 + 1].tobytes()


class _MappedAgain(RowSource):
    """A mapped array in another process, which may see no such file, or another of that name."""

    can_travel = True

    def __init__(
        self, path: str, offset: int, stamp: tuple[int, int], dtype: np.dtype, shape: tuple[int, int], first: np.ndarray
    ) -> None:
        self._path = path
        self._offset = offset
        self._stamp = stamp
        self._dtype = dtype
        self._shape = shape
        self._first = first
        self.run, self.width = shape
        self.itemsize = dtype.itemsize

    def read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if os.path.isfile(self._path) and _stamp(self._path) == self._stamp:
            array = np.asarray(np.memmap(self._path, self._dtype, "r", self._offset, self._shape))
            if array[:1].tobytes() == self._first.tobytes():
                return array, rows
        raise InputError(
            f"The images were mapped from {self._path}, which is gone or has changed. Fit the model again."
        )


def _stamp(path: str) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


def _mapped_file(array: np.ndarray) -> tuple[str, int, tuple[int, int]] | None:
    """The file whose bytes these are, their offset in it and its stamp. A view keeps its parent's ``offset``."""
    whole: Any = array
    while isinstance(whole.base, np.ndarray):
        whole = whole.base
    if not (isinstance(whole, np.memmap) and isinstance(whole.base, mmap.mmap)) or whole.mode == "c":
        return None
    if whole.filename is None or not os.path.isfile(path := os.fspath(whole.filename)):
        return None
    return path, whole.offset + array.ctypes.data - whole.ctypes.data, _stamp(path)


class SlicedSource(RowSource):
    """Any array that gives runs of its first axis, as Zarr's and Dask's do. ``prepare`` is applied to each."""

    def __init__(self, array: Any, width: int, prepare: Callable[[np.ndarray], np.ndarray] | None) -> None:
        self._array = array
        self._prepare = prepare
        self._first: bytes | None = None
        self.width = width
        self.itemsize = array.dtype.itemsize if prepare is None else 8
        self.is_dask = hasattr(array, "__dask_graph__")
        chunks = getattr(array, "chunksize", None) or getattr(array, "chunks", None)
        chunk = chunks[0] if chunks else 1
        self.run = chunk * max(1, _RUN_VALUES // math.prod(array.shape[1:]) // chunk)
        self.can_travel = not isinstance(array, np.ndarray) and not _is_in_memory(array)

    def read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first = int(rows.min())
        try:
            values = self._array[first : int(rows.max()) + 1]
            values = np.asarray(values.compute(scheduler="synchronous") if _is_plain_graph(values) else values)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(
                f"The array of images cannot be read from its row {first:,}: {error}. Check that its files are whole."
            ) from error
        return _flat(values, self._prepare), rows - first

    def for_worker(self, rows: np.ndarray) -> tuple[Any, np.ndarray]:
        if not self.is_dask:
            if self._first is None:
                self._first = self.read(np.zeros(1, int))[0].tobytes()
            return _SeenAlike(self, self._first), rows
        import dask

        first = int(rows.min())
        return dask.delayed(_flat_source)(self._array[first : int(rows.max()) + 1], self._prepare), rows - first


class _SeenAlike(RowSource):
    """An array on a worker. Zarr gives blank images for files that it does not find, so the first is compared."""

    can_travel = True

    def __init__(self, source: RowSource, first: bytes) -> None:
        self._source = source
        self._first: bytes | None = first
        self.width, self.run, self.itemsize = source.width, source.run, source.itemsize

    def read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._first is not None and self._source.read(np.zeros(1, int))[0].tobytes() != self._first:
            raise InputError("A worker does not see the array of images. Put it where every machine can read it.")
        self._first = None
        return self._source.read(rows)


def _flat(values: np.ndarray, prepare: Callable[[np.ndarray], np.ndarray] | None) -> np.ndarray:
    return np.ascontiguousarray(values if prepare is None else prepare(values)).reshape(len(values), -1)


def _flat_source(values: np.ndarray, prepare: Callable[[np.ndarray], np.ndarray] | None) -> ArraySource:
    return ArraySource(_flat(np.asarray(values), prepare))


def _is_plain_graph(array: Any) -> bool:
    """Whether it is a Dask array that no cluster is there to compute. Our own threads are enough for that."""
    if not hasattr(array, "__dask_graph__"):
        return False
    import dask

    return dask.config.get("scheduler", None) is None


def _is_in_memory(array: Any) -> bool:
    return type(getattr(array, "store", None)).__name__ == "MemoryStore"


def is_lazy(array: Any) -> bool:
    """Whether it is an array that keeps its values elsewhere, in chunks, as Zarr's and Dask's do."""
    library = type(array).__module__.partition(".")[0]
    return (
        library in ("zarr", "dask", "h5py")
        and isinstance(getattr(array, "dtype", None), np.dtype)
        and hasattr(array, "chunks")
    )


def source_of(array: Any, width: int, prepare: Callable[[np.ndarray], np.ndarray] | None = None) -> RowSource:
    """Of an array with subjects first. ``prepare`` turns a run of them into images of ``width`` values."""
    if prepare is None and isinstance(array, np.ndarray) and array.flags.c_contiguous:
        return ArraySource(array)
    return SlicedSource(array, width, prepare)
