"""One image's rows as they were read, gaps and all: in memory, or where they lie."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from funcreg.data import limits
from funcreg.data.images.plans import RowReader
from funcreg.matrix import ImageMatrix, held
from funcreg.matrix.streamed import Keeper, StreamedMatrix, Strip, source_of
from funcreg.matrix.streamed.keeper import added
from funcreg.matrix.streamed.requests import Cells, Totals
from funcreg.matrix.streamed.shards import Reading
from funcreg.parallel import Runner

REMEDY = (
    "Give store= a folder (--store on the command line), which keeps them on disk; or a smaller mask, or a coarser "
    "resolution (in mm)."
)
_CHUNK_VALUES = 2**19

Merge = Callable[[Any, Any], Any]


class RawRows(ABC):
    """``dtype`` holds the values without loss."""

    shape: tuple[int, ...]
    dtype: np.dtype

    def __len__(self) -> int:
        return self.shape[0]

    @abstractmethod
    def reduce(self, function: Callable[[np.ndarray, np.ndarray], tuple], merge: Merge = added) -> tuple:
        """``function(block, positions)`` on runs of rows, with its results merged. It must pickle."""

    @abstractmethod
    def columns(self, which: np.ndarray) -> np.ndarray:
        """Some ascending columns."""

    @abstractmethod
    def cap(self, most: float) -> None:
        """Lower the finite values that are above ``most``."""

    @abstractmethod
    def narrow(self, keep: np.ndarray) -> None:
        """Drop the other columns."""

    @abstractmethod
    def strip(self) -> Strip: ...


class RowsInMemory(RawRows):
    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        self.shape = values.shape
        self.dtype = values.dtype

    @classmethod
    def read(cls, reader: RowReader, mask: np.ndarray, runner: Runner, remedy: str = REMEDY) -> "RowsInMemory":
        shape = (len(reader.rows), int(mask.sum()))
        columns = None if mask.all() else np.flatnonzero(mask)
        limits.require_memory(math.prod(shape) * reader.dtype.itemsize, f"The images of {reader.name!r}", remedy)
        voxels = np.empty(shape, dtype=reader.dtype)

        def consume(positions: slice, values: np.ndarray) -> None:
            voxels[positions] = values if columns is None else values.take(columns, axis=1)

        reader.visit(consume, runner)
        return cls(voxels)

    def reduce(self, function: Callable[[np.ndarray, np.ndarray], tuple], merge: Merge = added) -> tuple:
        total: Any = None
        for rows in self._chunks():
            total = merge(total, function(self.values[rows], np.arange(rows.start, rows.stop)))
        return total

    def columns(self, which: np.ndarray) -> np.ndarray:
        return self.values[:, which]

    def cap(self, most: float) -> None:
        for block in (self.values[rows] for rows in self._chunks()):
            np.minimum(block, most, out=block, where=np.isfinite(block))

    def narrow(self, keep: np.ndarray) -> None:
        """Within the array's own memory, of which the rest is given back. No view of it may exist."""
        columns = np.flatnonzero(keep)
        flat = self.values.reshape(-1)
        for rows in self._chunks():
            flat[rows.start * len(columns) : rows.stop * len(columns)] = self.values[rows].take(columns, axis=1).ravel()
        del flat
        self.shape = len(self), len(columns)
        self.values.resize(self.shape, refcheck=False)

    def strip(self) -> Strip:
        return Strip(source_of(self.values, self.shape[1]), np.arange(len(self)), np.arange(self.shape[1]))

    def _chunks(self) -> list[slice]:
        size = max(8, _CHUNK_VALUES // max(1, self.shape[1]))
        return [slice(start, min(start + size, len(self))) for start in range(0, len(self), size)]


class RowsInPlace(RawRows):
    """The workers of a cluster ``keep`` these rows only if their columns are likely to be the fit's."""

    def __init__(self, strip: Strip, reader: RowReader, runner: Runner, keep: bool) -> None:
        self.keeper = Keeper([strip], runner, keep)
        self.shape = self.keeper.shape
        self.dtype = reader.dtype
        self._label = f"Reading {reader.name}"

    def reduce(self, function: Callable[[np.ndarray, np.ndarray], tuple], merge: Merge = added) -> tuple:
        rows = np.arange(len(self))
        return Totals(self.keeper, Reading(self.dtype.type), rows, function, [rows], merge, self._label).answer()

    def columns(self, which: np.ndarray) -> np.ndarray:
        return Cells(self.keeper, None, self.dtype.type, np.arange(len(self)), which).answer()

    def cap(self, most: float) -> None:
        self._change(most=most)

    def narrow(self, keep: np.ndarray) -> None:
        self._change(columns=self.strip().columns[keep])

    def strip(self) -> Strip:
        return self.keeper.strips[0]

    def _change(self, **changes: Any) -> None:
        self.keeper = Keeper([replace(self.strip(), **changes)], self.keeper.runner)
        self.shape = self.keeper.shape


def side_by_side(parts: list[RawRows], mean: np.ndarray, has_gaps: bool, runner: Runner) -> ImageMatrix:
    """The images as one matrix, in whose gaps the ``mean`` stands."""
    arrays = [part.values for part in parts if isinstance(part, RowsInMemory)]
    dtype = np.result_type(*(part.dtype for part in parts))
    if len(arrays) < len(parts):
        is_ready = len(parts) == 1 and isinstance(parts[0], RowsInPlace) and parts[0].keeper.keep
        keeper = parts[0].keeper if is_ready else Keeper([part.strip() for part in parts], runner)  # type: ignore[attr-defined]
        return StreamedMatrix.of(keeper, dtype.type, mean, has_gaps)
    if len(arrays) > 1:
        limits.require_memory(sum(array.size for array in arrays) * dtype.itemsize, "The images side by side", REMEDY)
    values = arrays[0] if len(arrays) == 1 else np.hstack(arrays)
    return held(values, mean, runner, has_gaps)
