"""The two shapes that a loss's Hessian H takes over a working set, as the primal-dual solver uses them.

Both give ``HessianArrays``, so one compiled solver serves both, through ``push``, ``pull`` and ``precondition``.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from funcreg.compiled import kernel
from funcreg.solvers.packed import PackedFactor, add_rows, dot_rows, pack
from funcreg.solvers.vectors import dot

_MOST_SINGLE = 2**20  # entries of F; a larger one leaves the cache, so it is packed


class HessianArrays(NamedTuple):
    """H and its preconditioner at one step size c. A shape fills its own fields and leaves the other's empty."""

    # Low rank
    factor: np.ndarray = np.empty((0, 0), np.float32)  # (working set, rank) the F of H = F F'
    entries: np.ndarray = np.empty((0, 0), np.int16)  # (working set, rank) or else those of its `PackedFactor`
    scale: np.ndarray = np.empty(0)  # (working set,) and their scale
    inverse: np.ndarray = np.empty((0, 0))  # (rank, rank) the inverse of I + c F'F
    diagonal: np.ndarray = np.empty(0)  # (working set,) added to F F', if it is not empty
    # Block diagonal, stored row by row
    offsets: np.ndarray = np.empty(0, np.int64)  # (working set + 1,) where each row's entries start
    first: np.ndarray = np.empty(0, np.int64)  # (working set,) the column of each row's first entry
    blocks: np.ndarray = np.empty(0)  # (entries,) H
    block_inverses: np.ndarray = np.empty(0)  # (entries,) the inverse of I + cH


class LowRankHessian:
    """H = F F', and perhaps a diagonal, for an image that predicts a scalar.

    F is kept in single precision, or packed. It only ever multiplies a step from a point whose gradient is
    exact, so its rounding shrinks with the step and never limits the accuracy of a solution.
    """

    def __init__(self, factor: np.ndarray, diagonal: np.ndarray | None = None) -> None:
        self.diagonal = np.empty(0) if diagonal is None else diagonal.astype(float)
        if not factor.shape[1]:
            factor = np.zeros((len(factor), 1))
        if factor.shape[0] < factor.shape[1]:
            double = factor.astype(float)
            values, vectors = np.linalg.eigh(double @ double.T)
            factor = vectors * np.sqrt(np.maximum(values, 0))
        self._factor: np.ndarray | PackedFactor
        if factor.size > _MOST_SINGLE and factor.shape[0] > factor.shape[1]:
            self._factor = pack(factor)
            self._arrays = HessianArrays(entries=self._factor.entries, scale=self._factor.scale)
        else:
            self._factor = np.ascontiguousarray(factor, np.float32)
            self._arrays = HessianArrays(factor=self._factor)
        self._form_gram(np.float32)
        self.dual_size = len(self._gram)
        self.longest_step = 1e6 / (float(np.trace(self._gram)) or 1e-300)  # longer ones magnify the rounding

    def arrays(self, c: float) -> HessianArrays:
        if self._dtype is np.float32 and needs_double(self._gram, c):
            self._form_gram(float)
        return self._arrays._replace(inverse=shifted_inverse(self._gram, c), diagonal=self.diagonal)

    def _form_gram(self, dtype: type) -> None:
        self._dtype = dtype
        if isinstance(self._factor, PackedFactor):
            self._gram = self._factor.gram(dtype)
        else:
            factor: np.ndarray = self._factor.astype(dtype, copy=False)
            self._gram = factor.T @ factor


def needs_double(gram: np.ndarray, c: float) -> bool:
    """Whether the rounding of single precision in c F'F would rival an identity matrix."""
    return not c * np.trace(gram) < 3e4


def shifted_inverse(gram: np.ndarray, c: float) -> np.ndarray:
    """The inverse of I + c F'F."""
    matrix = c * gram.astype(float)
    matrix.flat[:: len(matrix) + 1] += 1 + 1e-14 * np.trace(matrix)
    triangle = lapack.dpotri(lapack.dpotrf(matrix, lower=True)[0], lower=True)[0]
    inverse = np.ascontiguousarray(triangle + triangle.T)
    inverse.flat[:: len(matrix) + 1] /= 2
    return inverse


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
        self.dual_size = len(working)
        self.longest_step = np.inf

    def arrays(self, c: float) -> HessianArrays:
        inverse = c * self._values
        _invert_blocks(self._offsets, inverse)
        return HessianArrays(offsets=self._offsets, first=self._first, blocks=self._values, block_inverses=inverse)


@kernel
def push(hessian: HessianArrays, coef: np.ndarray, origin: np.ndarray, out: np.ndarray) -> None:
    """The loss's dual variable that goes with ``coef``: F'(coef - origin), or H(coef - origin)."""
    factor = hessian.factor
    if len(hessian.offsets):
        _multiply_blocks(hessian.offsets, hessian.first, hessian.blocks, coef - origin, out)
        return
    sums = np.zeros(len(out), np.float32)
    if len(hessian.scale):
        multiples = np.empty(len(coef), np.float32)
        for j in range(len(coef)):
            multiples[j] = hessian.scale[j] * (coef[j] - origin[j])
        add_rows(hessian.entries, multiples, sums)
    for j in range(len(factor)):
        if coef[j] != origin[j]:
            change = np.float32(coef[j] - origin[j])
            row = factor[j]
            for i in range(len(sums)):
                sums[i] += change * row[i]
    for i in range(len(out)):
        out[i] = sums[i]


@kernel
def pull(hessian: HessianArrays, dual: np.ndarray, base: np.ndarray, out: np.ndarray) -> None:
    """``base`` plus the change of gradient that a dual variable stands for."""
    if len(hessian.offsets):
        for j in range(len(out)):
            out[j] = base[j] + dual[j]
        return
    single = np.empty(len(dual), np.float32)
    for i in range(len(dual)):
        single[i] = dual[i]
    if len(hessian.scale):
        sums = np.empty(len(out), np.float32)
        dot_rows(hessian.entries, single, sums)
        for j in range(len(out)):
            out[j] = base[j] + hessian.scale[j] * sums[j]
        return
    product = np.dot(hessian.factor, single)
    for j in range(len(out)):
        out[j] = base[j] + product[j]


@kernel
def precondition(hessian: HessianArrays, values: np.ndarray, out: np.ndarray) -> None:
    """Multiply a dual variable by the inverse of I + cF'F, or of I + cH."""
    inverse = hessian.inverse
    if len(hessian.offsets):
        _multiply_blocks(hessian.offsets, hessian.first, hessian.block_inverses, values, out)
        return
    for i in range(len(out)):
        out[i] = dot(inverse[i], values)


@kernel
def _multiply_blocks(
    offsets: np.ndarray, first: np.ndarray, blocks: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    for j in range(len(out)):
        entry = np.uint64(offsets[j])
        stop = np.uint64(offsets[j + 1])
        column = np.uint64(first[j])
        total = 0.0
        while entry < stop:  # blocks are too short for a vectorised loop to pay
            total += blocks[entry] * values[column]
            entry = entry + np.uint64(1)
            column = column + np.uint64(1)
        out[j] = total


@kernel
def _invert_blocks(offsets: np.ndarray, values: np.ndarray) -> None:
    """Replace each block A by the inverse of I + A, by Gauss-Jordan elimination in place."""
    row = 0
    while row < len(offsets) - 1:
        at = offsets[row]
        size = offsets[row + 1] - offsets[row]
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
