"""The two shapes that a loss's Hessian H takes over a working set, as the primal-dual solver uses them.

Each gives the same tuple: a dense factor and a dense inverse, then a sparse pattern with its values
and the values of an inverse. One half of it is empty. The inverse is that of I + cH, or its dual.
"""

import numpy as np
from scipy.linalg import lapack

from funcreg.compiled import kernel

_NO_INDEX, _NO_VALUES = np.empty(0, np.int64), np.empty(0)


class LowRankHessian:
    """H = F F', for an image that predicts a scalar.

    F is kept in single precision. It only ever multiplies a step from a point whose gradient is
    exact, so its rounding shrinks with the step and never limits the accuracy of a solution.
    """

    def __init__(self, factor: np.ndarray) -> None:
        if factor.shape[0] < factor.shape[1]:
            double = factor.astype(float)
            values, vectors = np.linalg.eigh(double @ double.T)
            factor = vectors * np.sqrt(np.maximum(values, 0))
        self.factor = np.ascontiguousarray(factor, np.float32)
        self._gram = self.factor.T @ self.factor
        self.dual_size = len(self._gram)
        self.longest_step = 1e6 / (float(np.trace(self._gram)) or 1e-300)  # longer ones magnify the rounding

    def inverse(self, c: float) -> np.ndarray:
        """The inverse of I + c F'F."""
        if self._gram.dtype == np.float32 and not c * np.trace(self._gram) < 3e4:  # rounding would rival the I
            double = self.factor.astype(float)
            self._gram = double.T @ double
        matrix = c * self._gram.astype(float)
        matrix.flat[:: len(matrix) + 1] += 1 + 1e-14 * np.trace(matrix)
        triangle = lapack.dpotri(lapack.dpotrf(matrix, lower=True)[0], lower=True)[0]
        inverse = np.ascontiguousarray(triangle + triangle.T)
        inverse.flat[:: len(matrix) + 1] /= 2
        return inverse

    def arrays(self, c: float) -> tuple:
        return self.factor, self.inverse(c), _NO_INDEX, _NO_INDEX, _NO_VALUES, _NO_VALUES


class BlockHessian:
    """A small block for each voxel, for an image that is the response.

    ``blocks`` holds one (maps, maps) matrix for each voxel, or one for all.
    """

    def __init__(self, blocks: np.ndarray, working: np.ndarray) -> None:
        voxels, maps = np.divmod(working, blocks.shape[1])
        starts = np.flatnonzero(np.diff(voxels, prepend=-1))
        sizes = np.diff(starts, append=len(working))
        self._first = np.repeat(starts, sizes)
        widths = np.repeat(sizes, sizes)
        self._offsets = np.concatenate([[0], np.cumsum(widths)])
        rows = np.repeat(np.arange(len(working)), widths)
        columns = self._first[rows] + np.arange(len(rows)) - self._offsets[rows]
        self._values = blocks[voxels[rows] if len(blocks) > 1 else 0, maps[rows], maps[columns]]
        self.dual_size, self.longest_step = len(working), np.inf

    def arrays(self, c: float) -> tuple:
        inverse = c * self._values
        _invert_blocks(self._offsets, inverse)
        return (
            np.empty((0, 0), np.float32),
            np.empty((0, 0)),
            self._offsets,
            self._first,
            self._values,
            inverse,
        )


@kernel
def _invert_blocks(offsets: np.ndarray, values: np.ndarray) -> None:
    """Replace each block A by the inverse of I + A, by Gauss-Jordan elimination in place."""
    row = 0
    while row < len(offsets) - 1:
        at, size = offsets[row], offsets[row + 1] - offsets[row]
        for a in range(size):
            values[at + a * size + a] += 1.0
        for a in range(size):
            pivot = 1.0 / values[at + a * size + a]
            values[at + a * size + a] = 1.0
            for c in range(size):
                values[at + a * size + c] *= pivot
            for b in range(size):
                if b != a:
                    ratio = values[at + b * size + a]
                    values[at + b * size + a] = 0.0
                    for c in range(size):
                        values[at + b * size + c] -= ratio * values[at + a * size + c]
        row += size
