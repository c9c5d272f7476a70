"""A quadratic model of many rows, minimised through a run of models of low rank.

For orthonormal Q, the Hessian F F' is G G', with G = F Q, plus a remainder. When Q spans the images' strong
modes the remainder is small, and a ridge stands in for it. Each such model is a step of the accelerated
proximal gradient method, restarted as by O'Donoghue and Candès (2015). It costs two passes over F, and
nothing is of rows by rows. Gradients are those of F F' itself, so Q affects only the speed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from funcreg.solvers.packed import PackedFactor

FEW_ROWS = 400  # up to here a matrix of rows by rows is cheap enough, and no sketch is made
_RANK = 32
_MAX_STEPS = 300
_SETBACK = 1.5  # momentum also builds on the errors of rough steps, so it ends when the violation rises by this factor
_REFRESH = 1.5  # Q is improved once the working set has grown by this factor
_LEAST_RIDGE = 1e-6  # as a share of the mean curvature
_HEADROOM = 1.2  # of a new ridge, over the curvature that called for it
_EASING = 0.9  # of the ridge after each step, since the remainder is weaker in most directions than in its worst


class Iterate(NamedTuple):
    coef: np.ndarray  # (working set,)
    gradient: np.ndarray  # (working set,) the model's, there
    dual: np.ndarray  # (rows,) F'(coef - origin)


class Sketch:
    """What one model hands to the next: Q, and the ridge."""

    def __init__(self) -> None:
        self._basis = np.empty((0, 0), np.float32)
        self._size = 0  # of the working set that Q was found on
        self._ridge = self._least_ridge = 0.0

    def fit(self, factor: PackedFactor) -> np.ndarray:
        """The G of a new F, after a power iteration has moved Q towards its strong modes, if that is due."""
        size, rows = factor.entries.shape
        rank = min(_RANK, size, rows)
        if self._basis.shape[1] < rank:
            spread = np.linspace(0, size - 1, rank).astype(int)
            self._basis = _orthonormal(factor.entries[spread].T.astype(np.float32))
            self._size = 0
        if size > _REFRESH * self._size:
            self._basis = _orthonormal(factor.transposed_times(factor.times(self._basis)))
            self._size = size
        strong = factor.times(self._basis)
        curvature = float(np.einsum("jr,jr->", strong, strong, dtype=float)) / size or 1.0
        self._least_ridge = _LEAST_RIDGE * curvature
        self._ridge = self._ridge or curvature
        return strong

    def minimise(
        self,
        factor: PackedFactor,
        gradient: np.ndarray,
        origin: np.ndarray,
        start: np.ndarray,
        improve: Callable[[Iterate, float, float], np.ndarray],
        violation: Callable[[Iterate], float],
        target: float,
    ) -> bool:
        """Take steps from ``start`` until the ``violation`` of the last meets ``target``. Returns whether it did.

        ``improve(at, ridge, before)`` minimises the penalty plus the model about ``at`` whose Hessian is
        G G' + ridge I, until its own violation is well below ``before``.
        """

        def evaluate(coef: np.ndarray) -> Iterate:
            dual = factor.push(coef - origin)
            return Iterate(coef, gradient + factor.pull(dual), dual)

        last = ahead = evaluate(start)
        best = recent = max(violation(last), target)  # the least violation of all, and since the last restart
        pace = 1.0
        for _ in range(_MAX_STEPS):
            ridge = self._ridge
            new = evaluate(improve(ahead, ridge, best))
            if (distance := violation(new)) <= target:
                return True
            best = min(best, distance)
            recent = min(recent, distance)
            change = new.coef - ahead.coef
            seen = new.dual - ahead.dual
            kept = seen @ self._basis
            missed = (seen - self._basis @ kept).astype(float)
            curvature = (missed @ missed) / (change @ change) if change.any() else 0.0
            self._ridge = max(_EASING * ridge, _HEADROOM * curvature, self._least_ridge)
            if curvature > 2 * ridge:  # the step may have climbed
                ahead, pace = last, 1.0
                continue
            agreement = ridge * (change @ (new.coef - last.coef)) + kept @ ((new.dual - last.dual) @ self._basis)
            if agreement < 0 or distance > _SETBACK * recent:
                pace, recent = 1.0, distance
            before, pace = pace, 0.5 + math.sqrt(0.25 + pace**2)
            momentum = (before - 1) / pace
            ahead = Iterate(*(now + momentum * (now - then) for now, then in zip(new, last, strict=True)))
            last = new
        return False


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(linalg.qr(columns, mode="economic", check_finite=False)[0])
