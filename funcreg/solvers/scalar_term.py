"""The loss of a scalar outcome as a function of the image's coefficients: what both penalised solvers minimise."""

import copy
import math
from dataclasses import dataclass

import numpy as np

from funcreg.compiled import kernel
from funcreg.losses.kernels import evaluate
from funcreg.solvers.columns import Columns, gather
from funcreg.solvers.glm import GLMFit, Outcome
from funcreg.solvers.hessians import LowRankHessian
from funcreg.solvers.vectors import add, dot, solve_in_place, weighted_dot

_LEAST_DAMPING = 1e-6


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

    def __init__(self, outcome: Outcome, columns: Columns, null: GLMFit) -> None:
        self.outcome, self.columns = outcome, columns
        self.basis = columns.covariates.basis
        self.is_quadratic = outcome.loss.is_quadratic
        value, slope, curvature = outcome.evaluate(null.eta)
        damping = 0.1 if outcome.loss.is_piecewise else _LEAST_DAMPING
        self.null_gradient = columns.product(slope)
        coef = np.zeros(len(self.null_gradient))
        self._null = ScalarPoint(coef, null.coef, null.eta, value, slope, curvature, damping, self.null_gradient)
        self._secant = outcome.secant_curvature(value, slope)
        variances = (columns.variance * columns.factor**2)[columns.factor != 0]
        self.column_size = float(np.sqrt(variances.mean())) if variances.any() else 1.0
        self.typical_curvature = self._secant * self.column_size**2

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

    def covariate_residual(self, point: ScalarPoint) -> float:
        """The size of the covariates' gradient, on the scale of the image's."""
        return 0.0 if self.is_quadratic else math.hypot(*self.basis.dot(point.slope)) * self.column_size

    def row_weights(self, point: ScalarPoint) -> np.ndarray:
        """The curvature of the quadratic model; damping keeps it positive where the loss is linear."""
        if self.is_quadratic:
            return point.curvature
        return point.curvature + point.damping * self._secant * self.outcome.weights

    def quadratic(self, point: ScalarPoint, working: np.ndarray) -> tuple[np.ndarray, LowRankHessian]:
        """The gradient and Hessian over a working set, with the covariates profiled out."""
        gradient, factor = self.factored(point, working, np.float32)
        return gradient, LowRankHessian(factor)

    def factored(self, point: ScalarPoint, working: np.ndarray, dtype: type = float) -> tuple[np.ndarray, np.ndarray]:
        """As ``quadratic``, with the Hessian as the F of F F'."""
        slots, root = self.columns.slots(working), np.sqrt(self.row_weights(point))
        factor: np.ndarray = np.empty((len(working), len(root)), dtype)
        if self.is_quadratic:
            return gather(self.columns.store, slots, root, point.slope, factor), factor
        frame = np.linalg.qr((self.basis * root).T)[0]
        slope = point.slope - root * (frame @ (frame.T @ (point.slope / root)))
        gradient, frame = gather(self.columns.store, slots, root, slope, factor), frame.astype(dtype)
        factor -= (factor @ frame) @ frame.T
        return gradient, factor

    def move(self, point: ScalarPoint, working: np.ndarray, coef: np.ndarray, penalty_change: float) -> bool:
        """Step towards new coefficients for a working set, as far as the objective allows.

        The covariates follow by a Newton step. Returns whether the point moved.
        """
        slots, outcome = self.columns.slots(working), self.outcome
        eta, covariate_coef, derivatives = point.eta.copy(), point.covariate_coef.copy(), np.empty((3, len(point.eta)))
        length, value = _line_search(
            (outcome.loss.code, outcome.target, outcome.weights, self.is_quadratic),
            (self.columns.store, slots, working, self.basis),
            (point.value + 1e-13 * self._null.value, point.slope, self.row_weights(point), float(penalty_change)),
            coef,
            point.coef,
            covariate_coef,
            eta,
            derivatives,
        )
        if length:
            point.eta, point.covariate_coef, point.value, point.gradient = eta, covariate_coef, value, None
            point.slope, point.curvature = derivatives[1], derivatives[2]
            point.damping = (
                max(point.damping / 4, _LEAST_DAMPING) if length == 1 else min(max(4 * point.damping, 0.01), 1.0)
            )
        return length > 0

    def coefficients(self, point: ScalarPoint) -> tuple[np.ndarray, np.ndarray]:
        """The image's and the design's coefficients, in the units of the data."""
        covariate_coef = point.covariate_coef - self.columns.absorbed(point.coef)
        return point.coef * self.columns.factor, self.columns.covariates.to_params @ covariate_coef


@kernel
def _line_search(
    outcome: tuple,
    columns: tuple,
    model: tuple,
    goal: np.ndarray,
    coef: np.ndarray,
    covariate_coef: np.ndarray,
    eta: np.ndarray,
    derivatives: np.ndarray,
) -> tuple[float, float]:
    """Update the last four arguments; return the step's length, zero if none will do, and the new loss."""
    (code, target, shares, is_quadratic), (store, slots, working, basis) = outcome, columns
    start_value, slope, weights, penalty_change = model
    change, covariate_step = np.zeros(len(eta)), np.zeros(len(basis))
    for k in range(len(working)):
        if goal[k] != coef[working[k]]:
            add(change, goal[k] - coef[working[k]], store[slots[k]])
    if not is_quadratic:  # under squared error the columns are already orthogonal to the covariates
        hessian = np.empty((len(basis), len(basis)))
        for a in range(len(basis)):
            covariate_step[a] = -dot(basis[a], slope) - weighted_dot(weights, basis[a], change)
            for b in range(a + 1):
                hessian[a, b] = hessian[b, a] = weighted_dot(weights, basis[a], basis[b])
        solve_in_place(hessian, covariate_step)
        for a in range(len(basis)):
            add(change, covariate_step[a], basis[a])
    # A step is good if the objective falls, or if the loss behaves as its model says: an
    # inexact solution of the model need not descend, and is improved by the next one.
    linear = dot(slope, change)
    allowed = max(
        linear + 0.9 * weighted_dot(weights, change, change), 0.1 * min(linear + penalty_change, 0.0) - penalty_change
    )
    start, length = eta.copy(), 1.0
    while length > 1e-12:
        for i in range(len(eta)):
            eta[i] = start[i] + length * change[i]
        value = evaluate(code, target, eta, shares, derivatives)
        if is_quadratic or value <= start_value + length * allowed:
            for k in range(len(working)):
                coef[working[k]] = length * goal[k] + (1.0 - length) * coef[working[k]]
            add(covariate_coef, length, covariate_step)
            return length, value
        length /= 2
    return 0.0, start_value
