"""Small vector operations for compiled loops, where a call to BLAS would cost more than the work."""

import numpy as np

from funcreg.compiled import kernel


@kernel
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def weighted_dot(weights: np.ndarray, a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += weights[i] * a[i] * b[i]
    return total


@kernel
def add(out: np.ndarray, multiple: float, values: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] += multiple * values[i]


@kernel
def add_weighted(out: np.ndarray, multiple: float, weights: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] += multiple * weights[i] * values[i]


@kernel
def solve_in_place(matrix: np.ndarray, values: np.ndarray) -> None:
    """Overwrite ``values`` with the solution of a positive definite system, by Gauss-Jordan elimination."""
    for a in range(len(values)):
        for b in range(len(values)):
            if b != a:
                ratio = matrix[b, a] / matrix[a, a]
                add(matrix[b], -ratio, matrix[a])
                values[b] -= ratio * values[a]
    for a in range(len(values)):
        values[a] /= matrix[a, a]
