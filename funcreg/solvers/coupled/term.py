"""A coupled loss as a function of the image's coefficients: what both penalised solvers minimise.

Coefficients are flat, feature by feature: that of predictor k at feature j is number j * predictors + k.
"""

import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from funcreg.compiled import kernel
from funcreg.families.base import Derivatives
from funcreg.solvers.columns import ScaledColumns
from funcreg.solvers.coupled.curvature import Curvature, Parts, inverse_root, root_of
from funcreg.solvers.coupled.unpenalised import free_parameters
from funcreg.solvers.glm import GLMFit
from funcreg.solvers.hessians import LowRankHessian
from funcreg.solvers.maps import about_medians
from funcreg.solvers.vectors import add, dot

_LEAST_DAMPING = 1e-8


class _Local(NamedTuple):
    """The loss to second order at a point, and what it takes to profile the covariates out of that."""

    curvature: Curvature
    covariates: Parts
    root: np.ndarray  # (covariates' coefficients, rank) of the inverse of their Hessian


@dataclass(eq=False)
class WorkingModel:
    """The Hessian over a working set, with the covariates profiled out. It may serve at points near its own."""

    working: np.ndarray
    parts: Parts
    following: np.ndarray  # (working set, covariates' coefficients) what their gradient takes from each one's
    hessian: np.ndarray | None = None  # once it has been formed from the parts


@dataclass(eq=False)
class CoupledPoint:
    """An iterate, and the loss's derivatives there. ``gradient`` is None until it is needed.

    ``local`` is that of this point if ``is_local``, and otherwise that of an earlier one, if there was any.
    """

    coef: np.ndarray
    covariate_coef: np.ndarray
    eta: np.ndarray
    value: float
    slope: np.ndarray  # (predictors, rows)
    curvature: np.ndarray
    damping: float
    gradient: np.ndarray | None = None
    local: _Local | None = None
    is_local: bool = False


class CoupledTerm:
    """The mean loss on the training rows, with the covariates fitted jointly."""

    is_quadratic = False

    def __init__(self, columns: ScaledColumns, null: GLMFit) -> None:
        self.loss = loss = null.loss
        self.columns = columns
        self.basis = columns.covariates.basis
        self.predictors = loss.family.predictors
        self._fit = null
        value, slope, curvature = loss.evaluate(null.eta)
        damping = 0.1 if loss.family.is_piecewise else _LEAST_DAMPING
        coef = np.zeros(len(columns.factor) * self.predictors)
        self._null = CoupledPoint(coef, null.coef, null.eta, value, np.atleast_2d(slope), curvature, damping)
        self.null_gradient = self.gradient(self._null)
        self._secant = loss.secant_curvature(value, slope)
        self.column_size = columns.typical_size()
        self.typical_curvature = self._secant * self.column_size**2

    @property
    def free_parameters(self) -> int:
        return free_parameters(self._fit)

    def start(self) -> CoupledPoint:
        """The covariates-only fit."""
        return self.copy(self._null)

    @staticmethod
    def copy(point: CoupledPoint) -> CoupledPoint:
        twin = copy.copy(point)
        twin.coef = point.coef.copy()
        return twin

    def gradient(self, point: CoupledPoint) -> np.ndarray:
        if point.gradient is None:
            if self.loss.family.ignores_common_map:  # so the predictors' gradients sum to zero
                some = self.columns.products(point.slope[1:])
                every = np.vstack([-some.sum(axis=0), some])
            else:
                every = self.columns.products(point.slope)
            point.gradient = every.T.ravel()
        return point.gradient

    def working_gradient(self, point: CoupledPoint, working: np.ndarray) -> np.ndarray:
        slots, predictors = self._locate(working)
        return _products(self.columns.store, slots, predictors, point.slope)

    def covariate_residual(self, point: CoupledPoint) -> float:
        """The size of the covariates' gradient, on the scale of the image's."""
        return float(np.linalg.norm(point.slope @ self.basis.T)) * self.column_size

    def model(self, point: CoupledPoint, working: np.ndarray) -> WorkingModel:
        slots, predictors = self._locate(working)
        return WorkingModel(working, *self._profiled(point, self.columns.store[slots], predictors))

    def profiled_gradient(self, point: CoupledPoint, model: WorkingModel) -> np.ndarray:
        return self.working_gradient(point, model.working) - model.following @ (point.slope @ self.basis.T).ravel()

    def quadratic(self, point: CoupledPoint, working: np.ndarray) -> tuple[np.ndarray, LowRankHessian]:
        gradient, factor = self.factored(point, working, np.float32)
        return gradient, LowRankHessian(factor)

    def factored(self, point: CoupledPoint, working: np.ndarray, dtype: type = float) -> tuple[np.ndarray, np.ndarray]:
        """The profiled gradient, and Hessian as the F of F F'. That is the root of the smaller of two matrices."""
        if len(working) <= point.slope.size:
            model = self.model(point, working)
            return self.profiled_gradient(point, model), root_of(model.parts.formed()).astype(dtype)
        rows = point.slope.shape[1]
        each = np.repeat(np.arange(self.predictors), rows)
        parts, following = self._profiled(point, np.tile(np.eye(rows), (self.predictors, 1)), each)
        pulled = following @ (point.slope @ self.basis.T).ravel()
        root = root_of(np.diag(self._local(point).curvature.diagonal.ravel()) - parts.shared @ parts.shared.T)
        slots, predictors = self._locate(working)
        factor: np.ndarray = np.empty((len(working), root.shape[1]), dtype)
        for k in range(self.predictors):
            block: np.ndarray = root[each == k].astype(dtype)
            factor[predictors == k] = self.columns.store[slots[predictors == k]].astype(dtype) @ block
        return _products(self.columns.store, slots, predictors, point.slope - pulled.reshape(-1, rows)), factor

    def move(self, point: CoupledPoint, working: np.ndarray, coef: np.ndarray, penalty_change: float) -> bool:
        """Step towards new coefficients for a working set, as far as the objective allows.

        The covariates follow by a Newton step. Returns whether the point moved.
        """
        curvature = self._local(point).curvature
        start = point.coef[working]
        change, covariate_step = self._followed(point, self._local(point), working, coef - start)
        linear = float(np.vdot(point.slope, change))
        bend = float(np.vdot(change, curvature.times(change)))
        # As for one predictor, a step is good if the objective falls, or if the loss behaves as its model says.
        allowed = max(linear + 0.9 * bend, 0.1 * min(linear + penalty_change, 0.0) - penalty_change)
        length = 1.0
        while length > 1e-12:
            eta = point.eta + length * change.reshape(point.eta.shape)
            there = self.loss.evaluate(eta)
            if there.value <= point.value + 1e-13 * self._null.value + length * allowed:
                point.coef[working] = coef if length == 1 else length * coef + (1.0 - length) * start
                self._arrive(point, length * covariate_step, eta, there)
                relaxed = max(point.damping / 4, _LEAST_DAMPING)
                point.damping = relaxed if length == 1 else min(max(4 * point.damping, 1e-3), 1.0)
                return True
            length /= 2
        return False

    def leap(self, point: CoupledPoint, working: np.ndarray, coef: np.ndarray, penalty_change: float) -> bool:
        """Go all the way to a guess, if it is any better. The covariates follow by whatever curvature is at hand."""
        local = point.local or self._local(point)
        change, covariate_step = self._followed(point, local, working, coef - point.coef[working])
        eta = point.eta + change.reshape(point.eta.shape)
        there = self.loss.evaluate(eta)
        if not there.value + penalty_change < point.value:
            return False
        point.coef[working] = coef
        self._arrive(point, covariate_step, eta, there)
        return True

    def _followed(
        self, point: CoupledPoint, local: _Local, working: np.ndarray, step: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The change of the linear predictors under a step and the covariates' Newton step after it, and the latter."""
        change = _combine(self.columns.store, *self._locate(working), step, np.zeros(point.slope.shape))
        gradient = ((point.slope + local.curvature.times(change)) @ self.basis.T).ravel()
        covariate_step = -(local.root @ (gradient @ local.root)).reshape(self.predictors, len(self.basis))
        return change + covariate_step @ self.basis, covariate_step

    @staticmethod
    def _arrive(point: CoupledPoint, covariate_step: np.ndarray, eta: np.ndarray, there: Derivatives) -> None:
        point.covariate_coef = point.covariate_coef + covariate_step.reshape(point.covariate_coef.shape)
        point.eta = eta
        point.value = there.value
        point.slope = np.atleast_2d(there.slope)
        point.curvature = there.curvature
        point.gradient = None
        point.is_local = False

    def centred(self, point: CoupledPoint) -> CoupledPoint:
        """The point with each feature's median over the predictors at zero, to be read and not to be moved.

        The lasso is equally content with zero anywhere between the middle two of an even number, and where
        coordinate descent stops would depend on their order.
        """
        twin = self.copy(point)
        twin.coef = about_medians(point.coef, self.predictors)
        return twin

    def coefficients(self, point: CoupledPoint) -> tuple[np.ndarray, np.ndarray]:
        """The image's and the design's coefficients, in the units of the data."""
        maps = point.coef.reshape(-1, self.predictors).T.copy()
        absorbed = np.array([self.columns.absorbed(one) for one in maps])
        params = (point.covariate_coef - absorbed) @ self.columns.covariates.to_params.T
        maps *= self.columns.factor
        return (maps, params) if self.predictors > 1 else (maps[0], params[0])

    def _locate(self, working: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each coefficient's place in the store of columns, and its predictor."""
        features, predictors = np.divmod(working, self.predictors)
        return self.columns.slots(features, self.predictors > 1), predictors

    def _local(self, point: CoupledPoint) -> _Local:
        if point.local is None or not point.is_local:
            diagonal = point.curvature + point.damping * self._secant * self.loss.weights
            curvature = Curvature.of(self.loss, point.eta, diagonal)
            covariates = curvature.in_every_predictor(self.basis)
            root = inverse_root(covariates.formed())
            point.local = _Local(curvature, covariates, root)
            point.is_local = True
        return point.local

    def _profiled(self, point: CoupledPoint, columns: np.ndarray, predictors: np.ndarray) -> tuple[Parts, np.ndarray]:
        """The Hessian in some columns once the covariates follow them, and how those follow."""
        curvature, covariates, root = self._local(point)
        parts = curvature.parts(columns, predictors)
        ties = parts.against(covariates) @ root
        return Parts(parts.own, np.hstack([parts.shared, ties]), predictors), ties @ root.T


@kernel
def _products(store: np.ndarray, slots: np.ndarray, predictors: np.ndarray, values: np.ndarray) -> np.ndarray:
    out = np.empty(len(slots))
    for c in range(len(slots)):
        out[c] = dot(store[slots[c]], values[predictors[c]])
    return out


@kernel
def _combine(
    store: np.ndarray, slots: np.ndarray, predictors: np.ndarray, multiples: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """Add to each row of ``out`` the stored columns of its predictor, each times its multiple."""
    for c in range(len(slots)):
        if multiples[c] != 0.0:
            add(out[predictors[c]], multiples[c], store[slots[c]])
    return out
