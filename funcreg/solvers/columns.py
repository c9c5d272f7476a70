"""The image columns as a solver sees them on some rows, without a copy of the whole matrix."""

import numpy as np

from funcreg.compiled import kernel
from funcreg.solvers.glm import Covariates
from funcreg.solvers.vectors import add, dot


def read_only(array: np.ndarray) -> np.ndarray:
    """A read-only view, so that arrays in memory and those that workers map share one compiled kernel."""
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


class Columns:
    """Columns of a shared matrix, on the training rows, scaled and with the covariates removed.

    Only the columns that a solver asks for are ever formed; they are kept in ``store``.

    Attributes
    ----------
    centre, variance : ndarray
        Each column's weighted mean (zero in a model without a constant) and variance.
    factor : ndarray
        What each column is multiplied by. Zero drops it.
    """

    def __init__(self, matrix: np.ndarray, rows: np.ndarray, weights: np.ndarray, covariates: Covariates) -> None:
        self.matrix, self.rows, self.covariates = read_only(matrix), np.array(rows, np.int64), covariates
        size = matrix.shape[1]
        # Moments are taken about the first row, so a constant column has a variance of exactly zero.
        origin, mean, square = np.array(matrix[rows[0]], float), np.zeros(size), np.zeros(size)
        _moments(self.matrix, self.rows, weights, origin, mean, square)
        self.variance = np.maximum(square - mean**2, 0)
        mean += origin
        self.variance[self.variance <= (1e-13 * mean) ** 2] = 0
        self.centre = mean if covariates.has_constant else np.zeros(size)
        self.factor = np.ones(size)
        self.store = np.empty((0, len(rows)))
        self._loadings = np.empty((0, len(covariates.basis)))
        self._slot = np.full(size, -1)
        self._used = 0

    def product(self, values: np.ndarray) -> np.ndarray:
        """The inner product of every column with ``values``."""
        return self.raw_product(values - (self.covariates.basis @ values) @ self.covariates.weighted)

    def raw_product(self, values: np.ndarray) -> np.ndarray:
        """``product`` for the columns as they are before the covariates are removed."""
        out = np.zeros(len(self.factor))
        _product(self.matrix, self.rows, values, self.centre, self.factor, out)
        return out

    def slots(self, columns: np.ndarray) -> np.ndarray:
        """Where ``columns`` are in ``store``, after forming those that are not there yet."""
        slots = self._slot[columns]
        if slots.min(initial=0) >= 0:
            return slots
        new = columns[slots < 0]
        start, stop = self._used, self._used + len(new)
        if stop > len(self.store):
            capacity = min(max(2 * stop, 256), len(self.factor))
            self.store, self._loadings = (_grown(a, start, capacity) for a in (self.store, self._loadings))
        self._loadings[start:stop] = self.form(new, self.store[start:stop])
        self._slot[new], self._used = np.arange(start, stop), stop
        return self._slot[columns]

    def form(self, columns: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Write ``columns`` into the rows of ``out``, and return what the covariates took from each."""
        loadings = np.empty((len(columns), len(self.covariates.basis)))
        basis, weighted = self.covariates.basis, self.covariates.weighted
        _form(self.matrix, self.rows, columns, self.centre, self.factor, basis, weighted, out, loadings)
        return loadings + np.outer(self.centre[columns] * self.factor[columns], self.covariates.constant)

    def dense(self, columns: np.ndarray) -> np.ndarray:
        """``columns`` as the rows of a new array that is not kept."""
        out = np.empty((len(columns), len(self.rows)))
        self.form(columns, out)
        return out

    def absorbed(self, coef: np.ndarray) -> np.ndarray:
        """The part of the raw columns' score that was removed from them, in the covariates' basis."""
        return _absorbed(coef, self._slot, self._loadings)


def score(matrix: np.ndarray, rows: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """``matrix[rows] @ coef`` in double precision, touching only the columns whose coefficient is not zero."""
    active, out = (coef != 0).nonzero()[0], np.empty(len(rows))
    _score(read_only(matrix), np.array(rows, np.int64), active, coef[active], out)
    return out


def _grown(array: np.ndarray, used: int, capacity: int) -> np.ndarray:
    out = np.empty((capacity, array.shape[1]))
    out[:used] = array[:used]
    return out


@kernel
def _moments(
    matrix: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    origin: np.ndarray,
    mean: np.ndarray,
    square: np.ndarray,
) -> None:
    for i in range(len(rows)):
        row, weight = matrix[rows[i]], weights[i]
        for j in range(len(mean)):
            deviation = row[j] - origin[j]
            mean[j] += weight * deviation
            square[j] += weight * deviation * deviation


@kernel
def _product(
    matrix: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    centre: np.ndarray,
    factor: np.ndarray,
    out: np.ndarray,
) -> None:
    # Four rows at a time, since the loop is bound by memory traffic.
    whole = len(rows) - len(rows) % 4
    for i in range(0, whole, 4):
        a, b, c, d = matrix[rows[i]], matrix[rows[i + 1]], matrix[rows[i + 2]], matrix[rows[i + 3]]
        va, vb, vc, vd = values[i], values[i + 1], values[i + 2], values[i + 3]
        for j in range(len(out)):
            m = centre[j]
            out[j] += va * (a[j] - m) + vb * (b[j] - m) + vc * (c[j] - m) + vd * (d[j] - m)
    for i in range(whole, len(rows)):
        a, va = matrix[rows[i]], values[i]
        for j in range(len(out)):
            out[j] += va * (a[j] - centre[j])
    for j in range(len(out)):
        out[j] *= factor[j]


@kernel
def _form(
    matrix: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    centre: np.ndarray,
    factor: np.ndarray,
    basis: np.ndarray,
    weighted: np.ndarray,
    out: np.ndarray,
    loadings: np.ndarray,
) -> None:
    for start in range(0, len(columns), 32):
        stop = min(start + 32, len(columns))
        for i in range(len(rows)):
            row = matrix[rows[i]]
            for k in range(start, stop):
                out[k, i] = (row[columns[k]] - centre[columns[k]]) * factor[columns[k]]
        for k in range(start, stop):
            for c in range(len(basis)):
                loadings[k, c] = dot(weighted[c], out[k])
                add(out[k], -loadings[k, c], basis[c])


@kernel
def _score(matrix: np.ndarray, rows: np.ndarray, active: np.ndarray, coef: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(rows)):
        row, total = matrix[rows[i]], 0.0
        for k in range(len(active)):
            total += row[active[k]] * coef[k]
        out[i] = total


@kernel
def _absorbed(coef: np.ndarray, slot: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    out = np.zeros(loadings.shape[1])
    for j in range(len(coef)):
        if coef[j] != 0.0:
            add(out, coef[j], loadings[slot[j]])
    return out


@kernel
def gather(store: np.ndarray, slots: np.ndarray, scale: np.ndarray, values: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Copy stored columns times ``scale`` into ``out``, of any precision; return their products with ``values``."""
    sums = np.empty(len(slots))
    for k in range(len(slots)):
        column = store[slots[k]]
        sums[k] = dot(column, values)
        for i in range(len(scale)):
            out[k, i] = column[i] * scale[i]
    return sums


@kernel
def products(store: np.ndarray, slots: np.ndarray, values: np.ndarray) -> np.ndarray:
    out = np.empty(len(slots))
    for k in range(len(slots)):
        out[k] = dot(store[slots[k]], values)
    return out
