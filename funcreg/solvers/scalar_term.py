"""The loss of a scalar outcome as a function of the image's coefficients: what both penalised solvers minimise."""

import copy
from dataclasses import dataclass

import numpy as np

from funcreg.solvers.columns import Columns, combine
from funcreg.solvers.glm import GLMFit, Outcome
from funcreg.solvers.hessians import LowRankHessian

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
        gradient = self.basis @ point.slope
        return float(np.sqrt(gradient @ gradient)) * self.column_size

    def row_weights(self, point: ScalarPoint) -> np.ndarray:
        """The curvature of the quadratic model; damping keeps it positive where the loss is linear."""
        if self.is_quadratic:
            return point.curvature
        return point.curvature + point.damping * self._secant * self.outcome.weights

    def quadratic(self, point: ScalarPoint, working: np.ndarray) -> tuple[np.ndarray, LowRankHessian]:
        """The gradient and Hessian over a working set, with the covariates profiled out."""
        gradient, factor = self.factored(point, working)
        return gradient, LowRankHessian(factor)

    def factored(self, point: ScalarPoint, working: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As ``quadratic``, with the Hessian as the F of F F'."""
        slots = self.columns.slots(working)
        root = np.sqrt(self.row_weights(point))
        columns = self.columns.store[slots]
        columns *= root
        if not self.is_quadratic:
            frame = np.linalg.qr((self.basis * root).T)[0]
            columns -= (columns @ frame) @ frame.T
        return columns @ (point.slope / root), columns

    def move(self, point: ScalarPoint, working: np.ndarray, coef: np.ndarray, penalty_change: float) -> bool:
        """Step towards new coefficients for a working set, as far as the objective allows.

        The covariates follow by a Newton step. Returns whether the point moved.
        """
        slots, step = self.columns.slots(working), coef - point.coef[working]
        change = np.zeros(len(point.eta))
        combine(self.columns.store, slots, step, change)
        weights, covariate_step = self.row_weights(point), np.zeros(len(self.basis))
        if not self.is_quadratic:
            weighted = self.basis * weights
            covariate_step = -np.linalg.solve(weighted @ self.basis.T, self.basis @ point.slope + weighted @ change)
            change += covariate_step @ self.basis
        linear = point.slope @ change
        # A step is good if the objective falls, or if the loss behaves as its model says: an
        # inexact solution of the model need not descend, and is improved by the next one.
        allowed = max(linear + 0.9 * (weights @ change**2), 0.1 * min(linear + penalty_change, 0) - penalty_change)
        for halvings in range(40):
            length = 0.5**halvings
            value, slope, curvature = self.outcome.evaluate(eta := point.eta + length * change)
            if self.is_quadratic or value <= point.value + length * allowed + 1e-13 * self._null.value:
                point.coef[working] = point.coef[working] + length * step if halvings else coef
                point.covariate_coef = point.covariate_coef + length * covariate_step
                point.eta, point.value, point.slope, point.curvature = eta, value, slope, curvature
                point.gradient = None
                point.damping = min(max(4 * point.damping, 0.01), 1.0) if halvings else point.damping / 4
                point.damping = max(point.damping, _LEAST_DAMPING)
                return True
        return False

    def coefficients(self, point: ScalarPoint) -> tuple[np.ndarray, np.ndarray]:
        """The image's and the design's coefficients, in the units of the data."""
        active = np.flatnonzero(point.coef != 0)
        covariate_coef = point.covariate_coef - self.columns.absorbed(active, point.coef[active])
        return point.coef * self.columns.factor, self.columns.covariates.to_params @ covariate_coef
