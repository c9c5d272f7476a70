"""The F of a Hessian F F' in 16 bits an entry, since memory traffic bounds the solvers that sweep over it.

It only ever multiplies a step from a point whose gradient is exact. So its rounding, a few parts in
100,000 of each row's size, shrinks with the step and never limits the accuracy of a solution.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from funcreg.compiled import kernel

_LARGEST = 32767.0
_BLOCK = 2**17  # entries that are unpacked at a time


class PackedFactor(NamedTuple):
    """Row k of F is ``scale[k] * entries[k]``."""

    entries: np.ndarray  # (working set, rank) int16
    scale: np.ndarray  # (working set,)

    def push(self, step: np.ndarray) -> np.ndarray:
        """F' times ``step``."""
        out = np.zeros(self.entries.shape[1], np.float32)
        add_rows(self.entries, (step * self.scale).astype(np.float32), out)
        return out

    def pull(self, dual: np.ndarray) -> np.ndarray:
        """F times ``dual``."""
        out = np.empty(len(self.scale), np.float32)
        dot_rows(self.entries, dual, out)
        return out * self.scale

    def take(self, rows: np.ndarray) -> "PackedFactor":
        return PackedFactor(self.entries.take(rows, axis=0), self.scale[rows])

    def unpacked(self) -> np.ndarray:
        return self.entries * self.scale[:, None].astype(np.float32)

    def times(self, matrix: np.ndarray) -> np.ndarray:
        """F times a matrix, in single precision."""
        products = np.concatenate([block @ matrix for _, block in self._blocks(np.float32)])
        return products * self.scale[:, None].astype(np.float32)

    def transposed_times(self, matrix: np.ndarray) -> np.ndarray:
        """F' times a matrix, in single precision."""
        scaled = matrix * self.scale[:, None].astype(np.float32)
        total = np.zeros((self.entries.shape[1], matrix.shape[1]), np.float32)
        for rows, block in self._blocks(np.float32):
            total += block.T @ scaled[rows]
        return total

    def gram(self, dtype: type) -> np.ndarray:
        """F'F, from products in the precision of ``dtype``."""
        total = np.zeros((self.entries.shape[1],) * 2)
        for rows, block in self._blocks(dtype):
            block *= self.scale[rows, None].astype(dtype)
            total += block.T @ block
        return total

    def _blocks(self, dtype: type) -> Iterator[tuple[slice, np.ndarray]]:
        height = max(_BLOCK // self.entries.shape[1], 128)
        for start in range(0, len(self.scale), height):
            yield slice(start, start + height), self.entries[start : start + height].astype(dtype)


def pack(values: np.ndarray, rows: np.ndarray | None = None, multiples: np.ndarray | None = None) -> PackedFactor:
    """Some ``rows`` of a matrix, or all, with each column times its multiple."""
    rows = np.arange(len(values)) if rows is None else rows
    multiples = np.ones(values.shape[1]) if multiples is None else multiples
    packed = PackedFactor(np.empty((len(rows), values.shape[1]), np.int16), np.empty(len(rows)))
    _pack(np.ascontiguousarray(values), rows, multiples, packed.entries, packed.scale)
    return packed


@kernel
def _pack(values: np.ndarray, rows: np.ndarray, multiples: np.ndarray, entries: np.ndarray, scale: np.ndarray) -> None:
    single = np.empty(len(multiples), np.float32)
    bits = single.view(np.int32)
    peak = np.empty(1, np.float32)
    for k in range(len(rows)):
        row = values[rows[k]]
        for i in range(len(single)):
            single[i] = row[i] * multiples[i]
        # Sizes are in the order of their bits, and a maximum of integers vectorises where one of floats does not.
        largest = np.int32(0)
        for i in range(len(single)):
            largest = max(largest, np.int32(bits[i] & 0x7FFFFFFF))
        peak.view(np.int32)[0] = largest
        scale[k] = peak[0] / _LARGEST
        ratio = np.float32(_LARGEST / peak[0] if peak[0] > 1e-33 else 0.0)
        out = entries[k]
        for i in range(len(single)):
            out[i] = np.int32(np.rint(single[i] * ratio))


@kernel
def dot_rows(entries: np.ndarray, dual: np.ndarray, out: np.ndarray) -> None:
    """Each row's product with ``dual``. Rows go four at a time, and the last one stands in for any that lack."""
    last = len(out) - 1
    for a in range(0, len(out), 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        sum_a = sum_b = sum_c = sum_d = np.float32(0.0)
        for i in range(len(dual)):
            sum_a += np.float32(entries[a, i]) * dual[i]
            sum_b += np.float32(entries[b, i]) * dual[i]
            sum_c += np.float32(entries[c, i]) * dual[i]
            sum_d += np.float32(entries[d, i]) * dual[i]
        out[a], out[b], out[c], out[d] = sum_a, sum_b, sum_c, sum_d


@kernel
def add_rows(entries: np.ndarray, multiples: np.ndarray, out: np.ndarray) -> None:
    """Add to ``out`` each row times its multiple, four at a time."""
    chosen = np.empty(len(multiples) + 3, np.uint64)
    weights = np.empty(len(multiples) + 3, np.float32)
    count = 0
    for k in range(len(multiples)):
        chosen[count] = k
        weights[count] = multiples[k]
        count += multiples[k] != 0.0
    for k in range(count, count + 3):
        chosen[k] = 0
        weights[k] = 0.0
    for k in range(0, count, 4):
        a, b, c, d = chosen[k], chosen[k + 1], chosen[k + 2], chosen[k + 3]
        wa, wb, wc, wd = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        for i in range(len(out)):
            first = wa * np.float32(entries[a, i]) + wb * np.float32(entries[b, i])
            out[i] += first + wc * np.float32(entries[c, i]) + wd * np.float32(entries[d, i])
