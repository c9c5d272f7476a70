"""The loss of a scalar outcome as a function of the image's coefficients: what both penalised solvers minimise."""

import copy
import math
from dataclasses import dataclass

import numpy as np

from funcreg.compiled import kernel
from funcreg.solvers.columns import ScaledColumns, gather, products
from funcreg.solvers.glm import GLMFit
from funcreg.solvers.hessians import LowRankHessian
from funcreg.solvers.packed import PackedFactor, pack
from funcreg.solvers.sketch import FEW_ROWS
from funcreg.solvers.vectors import add, dot, solve_in_place, weighted_dot

_LEAST_DAMPING = 1e-6
_FEW_COLUMNS = 200  # their Hessian is cheap to factorise, whatever the number of rows
_MOST_PICKED = 1 / 6  # picking out more than this share of the columns reads as much memory as forming them all


@dataclass(eq=False)
class ScalarPoint:
    """An iterate, and the loss's derivatives there. ``gradient`` is None until it is needed."""

    coef: np.ndarray
    covariate_coef: np.ndarray
    eta: np.ndarray
    value: float
    slope: np.ndarray
    curvature: np.ndarray
    damping: float
    gradient: np.ndarray | None = None


class ScalarTerm:
    """The mean loss on the training rows, with the covariates fitted jointly."""

    def __init__(self, columns: ScaledColumns, null: GLMFit) -> None:
        self.loss = loss = null.loss
        self.columns = columns
        self.basis = columns.covariates.basis
        self.is_quadratic = loss.family.is_quadratic
        value, slope, curvature = loss.evaluate(null.eta)
        damping = 0.1 if loss.family.is_piecewise else _LEAST_DAMPING
        self.null_gradient = columns.product(slope)
        coef = np.zeros(len(self.null_gradient))
        self._null = ScalarPoint(coef, null.coef, null.eta, value, slope, curvature, damping, self.null_gradient)
        self._secant = loss.secant_curvature(value, slope)
        self.column_size = columns.typical_size()
        self.free_parameters = len(self.basis)
        self.typical_curvature = self._secant * self.column_size**2
        self._all_packed: PackedFactor | None = None

    def start(self) -> ScalarPoint:
        """The covariates-only fit."""
        return self.copy(self._null)

    @staticmethod
    def copy(point: ScalarPoint) -> ScalarPoint:
        twin = copy.copy(point)
        twin.coef = point.coef.copy()
        return twin

    def gradient(self, point: ScalarPoint) -> np.ndarray:
        if point.gradient is None:
            point.gradient = self.columns.product(point.slope)
        return point.gradient

    def working_gradient(self, point: ScalarPoint, working: np.ndarray) -> np.ndarray:
        slots = self.columns.slots(working)
        return products(self.columns.store, slots, point.slope)

    def covariate_residual(self, point: ScalarPoint) -> float:
        """The size of the covariates' gradient, on the scale of the image's."""
        return 0.0 if self.is_quadratic else math.hypot(*self.basis.dot(point.slope)) * self.column_size

    def row_weights(self, point: ScalarPoint) -> np.ndarray:
        """The curvature of the quadratic model; damping keeps it positive where the loss is linear."""
        if self.is_quadratic:
            return point.curvature
        return point.curvature + point.damping * self._secant * self.loss.weights

    def quadratic(self, point: ScalarPoint, working: np.ndarray) -> tuple[np.ndarray, LowRankHessian | PackedFactor]:
        """The gradient and Hessian over a working set, with the covariates profiled out.

        A Hessian of high rank is left as its factor, for a `Sketch`.
        """
        if len(point.eta) > FEW_ROWS and len(working) > _FEW_COLUMNS:
            return self.packed(point, working)
        gradient, factor = self.factored(point, working, np.float32)
        return gradient, LowRankHessian(factor)

    def factored(self, point: ScalarPoint, working: np.ndarray, dtype: type = float) -> tuple[np.ndarray, np.ndarray]:
        """As ``quadratic``, with the Hessian as the F of F F'."""
        slots = self.columns.slots(working)
        root = np.sqrt(self.row_weights(point))
        factor: np.ndarray = np.empty((len(working), len(root)), dtype)
        if self.is_quadratic:
            return gather(self.columns.store, slots, root, point.slope, factor), factor
        frame = np.linalg.qr((self.basis * root).T)[0]
        slope = point.slope - root * (frame @ (frame.T @ (point.slope / root)))
        gradient = gather(self.columns.store, slots, root, slope, factor)
        frame = frame.astype(dtype)
        factor -= (factor @ frame) @ frame.T
        return gradient, factor

    def packed(self, point: ScalarPoint, working: np.ndarray) -> tuple[np.ndarray, PackedFactor]:
        """As ``factored``, in 16 bits. ``working`` is in ascending order."""
        if not self.is_quadratic:
            gradient, factor = self.factored(point, working, np.float32)
            return gradient, pack(factor)
        size = len(point.coef)
        root = np.sqrt(point.curvature)
        if self._all_packed is None and len(working) > _MOST_PICKED * size:
            slots = self.columns.slots(np.arange(size))
            self._all_packed = pack(self.columns.store, slots, root)
        if self._all_packed is not None:
            whole = self._all_packed
            return self.gradient(point)[working], whole if len(working) == size else whole.take(working)
        slots = self.columns.slots(working)
        return self.gradient(point)[working], pack(self.columns.store, slots, root)

    def move(self, point: ScalarPoint, working: np.ndarray, coef: np.ndarray, penalty_change: float) -> bool:
        """Step towards new coefficients for a working set, as far as the objective allows.

        The covariates follow by a Newton step. Returns whether the point moved.
        """
        slots = self.columns.slots(working)
        start = point.coef[working]
        change = _combine(self.columns.store, slots, coef - start)
        covariate_step = np.zeros(len(self.basis))
        allowed = math.inf  # squared error is its own model, and the columns are orthogonal to the covariates
        if not self.is_quadratic:
            linear, bend = _follow(self.basis, point.slope, self.row_weights(point), change, covariate_step)
            # A step is good if the objective falls, or if the loss behaves as its model says: an
            # inexact solution of the model need not descend, and is improved by the next one.
            allowed = max(linear + 0.9 * bend, 0.1 * min(linear + penalty_change, 0.0) - penalty_change)
        length = 1.0
        while length > 1e-12:
            eta = point.eta + (change if length == 1 else length * change)
            there = self.loss.evaluate(eta)
            if self.is_quadratic or there.value <= point.value + 1e-13 * self._null.value + length * allowed:
                point.coef[working] = coef if length == 1 else length * coef + (1.0 - length) * start
                point.covariate_coef = point.covariate_coef + length * covariate_step
                point.eta = eta
                point.value, point.slope, point.curvature = there
                point.gradient = None
                relaxed = max(point.damping / 4, _LEAST_DAMPING)
                point.damping = relaxed if length == 1 else min(max(4 * point.damping, 0.01), 1.0)
                return True
            length /= 2
        return False

    def coefficients(self, point: ScalarPoint) -> tuple[np.ndarray, np.ndarray]:
        """The image's and the design's coefficients, in the units of the data."""
        covariate_coef = point.covariate_coef - self.columns.absorbed(point.coef)
        return point.coef * self.columns.factor, self.columns.covariates.to_params @ covariate_coef


@kernel
def _combine(store: np.ndarray, slots: np.ndarray, multiples: np.ndarray) -> np.ndarray:
    """The sum of stored columns, each times its multiple."""
    out = np.zeros(store.shape[1])
    for k in range(len(slots)):
        if multiples[k] != 0.0:
            add(out, multiples[k], store[slots[k]])
    return out


@kernel
def _follow(
    basis: np.ndarray, slope: np.ndarray, weights: np.ndarray, change: np.ndarray, step: np.ndarray
) -> tuple[float, float]:
    """Write to ``step`` the covariates' Newton step after a ``change`` of the linear predictor, and add it to that.

    Returns the slope and the curvature of the loss's quadratic model along the whole change.
    """
    hessian = np.empty((len(basis), len(basis)))
    for a in range(len(basis)):
        step[a] = -dot(basis[a], slope) - weighted_dot(weights, basis[a], change)
        for b in range(a + 1):
            hessian[a, b] = hessian[b, a] = weighted_dot(weights, basis[a], basis[b])
    solve_in_place(hessian, step)
    for a in range(len(basis)):
        add(change, step[a], basis[a])
    return dot(slope, change), weighted_dot(weights, change, change)
