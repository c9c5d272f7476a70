"""Images in memory, some of whose voxels are missing in some rows."""

import numpy as np

from funcreg.matrix.base import ImageMatrix
from funcreg.matrix.memory import MemoryMatrix


class GappedMatrix(MemoryMatrix):
    """``values`` hold a stand-in, which is a mean of the column, wherever ``present`` is false."""

    has_gaps = True

    def __init__(self, values: np.ndarray, present: np.ndarray, rows: np.ndarray | None = None) -> None:
        super().__init__(values, rows)
        self._present = present

    def __reduce__(self) -> tuple:
        return GappedMatrix, (self._values, self._present, None if self._is_whole else self._rows)

    def take(self, rows: np.ndarray) -> "GappedMatrix":
        view = GappedMatrix(self._values, self._present, self._rows[rows])
        view._origin = self.origin()[0]
        return view

    def present(self, which: slice | np.ndarray = slice(None)) -> np.ndarray:
        if isinstance(which, slice):
            return self._present[self._rows, which]
        return self._present[np.ix_(self._rows, which)]

    def filled(self) -> MemoryMatrix:
        return MemoryMatrix(self.dense())

    def refilled(self, rows: np.ndarray) -> "GappedMatrix":
        values = np.array(self.dense())
        present = self.present()
        for which, block in self.take(rows).column_blocks():
            seen = present[rows, which]
            # A column that these rows all lack is constant in them whatever stands in, and so gets no weight.
            mean = np.sum(block * seen, axis=0) / np.maximum(seen.sum(axis=0), 1)
            np.copyto(values[:, which], mean, where=~present[:, which], casting="same_kind")
        return GappedMatrix(values, present)


def from_values(values: np.ndarray, mean: np.ndarray) -> ImageMatrix:
    """The matrix of an array whose gaps are not finite. Each column's ``mean`` is written into its gaps."""
    present = np.isfinite(values)
    if present.all():
        return MemoryMatrix(values)
    np.copyto(values, mean, where=~present, casting="same_kind")
    return GappedMatrix(values, present)
