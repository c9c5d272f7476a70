"""Minimising a model of the loss plus a penalty, which takes no pass over the images."""

from typing import Protocol

import numpy as np
from scipy import sparse

from funcreg.compiled import kernel
from funcreg.solvers.fused import FusedPenalty
from funcreg.solvers.net import NetPenalty
from funcreg.solvers.paths import GRADIENT_FLOOR
from funcreg.solvers.products.secants import SecantModel
from funcreg.solvers.quadratic_model import QuadraticModel

_MAX_SWEEPS = 2000
_MAX_WIDENINGS = 30
_TANGENTS = 4


class Stepper(Protocol):
    """Its distances and targets are in the units of the gradient, and in the norm that its penalty's solver uses."""

    def size(self, coef: np.ndarray, gradient: np.ndarray) -> float:
        """What ``tol`` is relative to."""

    def distance(self, coef: np.ndarray, gradient: np.ndarray, lam: float) -> float:
        """From optimality."""

    def minimise(self, model: SecantModel, lam: float, target: float) -> np.ndarray: ...


def stepper_for(penalty: NetPenalty | FusedPenalty, null_gradient: np.ndarray) -> Stepper:
    return _NetSteps(penalty, null_gradient) if isinstance(penalty, NetPenalty) else _FusedSteps(penalty, null_gradient)


class _NetSteps:
    """Coordinate descent on a growing working set."""

    def __init__(self, penalty: NetPenalty, null_gradient: np.ndarray) -> None:
        self._penalty = penalty
        self._is_free = penalty.l1 < np.inf
        self._floor = max(GRADIENT_FLOOR * np.abs(null_gradient[self._is_free]).max(initial=0), 1e-300)
        size = len(null_gradient)
        laplacian = penalty.smoothing * penalty.graph.laplacian() if penalty.smoothing else (size, size)
        self._roughness = sparse.csr_array(laplacian)

    def size(self, coef: np.ndarray, gradient: np.ndarray) -> float:
        return float(max(np.abs(gradient[self._is_free]).max(initial=0), self._floor))

    def distance(self, coef: np.ndarray, gradient: np.ndarray, lam: float) -> float:
        return float(self._violations(coef, gradient, lam).max())

    def minimise(self, model: SecantModel, lam: float, target: float) -> np.ndarray:
        weights = self._penalty.times(lam)
        coef = model.origin.copy()
        gradient = model.gradient
        inside = coef != 0
        for _ in range(_MAX_WIDENINGS):
            violations = self._violations(coef, gradient, lam)
            wanted = np.flatnonzero((violations > target) & ~inside)
            if violations.max() <= target or (not len(wanted) and gradient is not model.gradient):
                break
            inside[wanted[np.argsort(-violations[wanted])[: max(256, np.count_nonzero(inside))]]] = True
            working = np.flatnonzero(inside)
            ties = self._roughness[working][:, working] - _common_part(model, working)
            values = coef[working]
            _descend(
                values,
                (gradient + self._roughness @ coef)[working],
                np.ascontiguousarray(model.rows[:, working].T, float),
                model.signs.astype(float),
                model.diagonal[working],
                (ties.indptr.astype(np.int64), ties.indices.astype(np.int64), ties.data, ties.diagonal()),
                weights.l1[working],
                float(weights.ridge + weights.growing_ridge),
                target / 2,
            )
            coef[working] = values
            gradient = model.gradient + model.times(coef - model.origin)
        return coef

    def _violations(self, coef: np.ndarray, gradient: np.ndarray, lam: float) -> np.ndarray:
        weights = self._penalty.times(lam)
        slope = gradient + self._roughness @ coef + (weights.ridge + weights.growing_ridge) * coef
        return np.where(
            coef == 0, np.maximum(np.abs(slope) - weights.l1, 0), np.abs(slope + np.copysign(weights.l1, coef))
        )


def _common_part(model: SecantModel, working: np.ndarray) -> sparse.csr_array:
    """What ignoring the mean of each run of coefficients takes from the model's diagonal, on a working set."""
    size = len(working)
    if model.alike == 1:
        return sparse.csr_array((size, size))
    runs = sparse.csr_array((np.sqrt(model.diagonal[working] / model.alike), (np.arange(size), working // model.alike)))
    return runs @ runs.T


@kernel
def _descend(
    coef: np.ndarray,
    slope: np.ndarray,
    factor: np.ndarray,
    signs: np.ndarray,
    diagonal: np.ndarray,
    ties: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    l1: np.ndarray,
    ridge: float,
    target: float,
) -> None:
    """``slope`` follows each move but for the part of low rank, which is kept as the sum ``pulled``."""
    starts, neighbours, entries, own = ties
    pulled = np.zeros(len(signs))
    bends = np.empty(len(coef))
    for j in range(len(coef)):
        bend = diagonal[j]
        for r in range(len(signs)):
            bend += signs[r] * factor[j, r] ** 2
        bends[j] = max(bend, 1e-6 * diagonal[j]) + own[j] + ridge
    for _ in range(_MAX_SWEEPS):
        largest = 0.0
        for j in range(len(coef)):
            total = slope[j] + ridge * coef[j]
            for r in range(len(signs)):
                total += factor[j, r] * pulled[r]
            free = bends[j] * coef[j] - total
            move = np.sign(free) * max(abs(free) - l1[j], 0.0) / bends[j] - coef[j]
            if move != 0.0:
                largest = max(largest, abs(move) * bends[j])
                coef[j] += move
                slope[j] += diagonal[j] * move
                for r in range(len(signs)):
                    pulled[r] += move * signs[r] * factor[j, r]
                for at in range(starts[j], starts[j + 1]):
                    slope[neighbours[at]] += entries[at] * move
        if largest <= target:
            return


class _FusedSteps:
    """Its solver takes only what adds to the Hessian, so whatever subtracts is replaced by a few tangents in turn."""

    def __init__(self, penalty: FusedPenalty, null_gradient: np.ndarray) -> None:
        self._null_gradient = null_gradient
        self._stepper = penalty.stepper(float(np.abs(null_gradient).max()))

    def size(self, coef: np.ndarray, gradient: np.ndarray) -> float:
        active = coef != 0
        floor = GRADIENT_FLOOR * np.linalg.norm(self._null_gradient[active])
        return float(max(np.linalg.norm(gradient[active]), np.abs(gradient).max(), floor, 1e-300))

    def distance(self, coef: np.ndarray, gradient: np.ndarray, lam: float) -> float:
        return self._stepper.violation(coef, gradient, lam)

    def minimise(self, model: SecantModel, lam: float, target: float) -> np.ndarray:
        factor = model.rows[model.signs > 0].T.astype(float, order="C")
        coef = last = model.origin
        for count in range(_TANGENTS if model.signs.min(initial=1) < 0 or model.alike > 1 else 1):
            ahead = coef + max(count - 1, 0) / (count + 2) * (coef - last)
            tangent = QuadraticModel(ahead, model.gradient + model.times(ahead - model.origin), model.diagonal, factor)
            last, coef = coef, self._stepper.minimise(tangent, lam, coef, target)
        return coef
