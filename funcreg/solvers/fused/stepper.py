"""A fused penalty for a solver that brings its own quadratic models of the loss."""

from dataclasses import dataclass, replace

import numpy as np

from funcreg.solvers.fused import flows
from funcreg.solvers.fused.optimality import Optimality
from funcreg.solvers.fused.solver import FIRST_STEP, FusedSolver
from funcreg.solvers.fused.weights import FusedWeights
from funcreg.solvers.hessians import LowRankHessian
from funcreg.solvers.quadratic_model import QuadraticModel


class FusedStepper:
    """Minimises one model after another, and keeps the edges' flows and the step size between them.

    An infinite lasso weight or radius holds its coefficients at zero, at any ``lam``.
    """

    def __init__(self, penalty: FusedWeights, size_of_gradient: float) -> None:
        if not np.isfinite(penalty.bound).all():
            raise ValueError("The weights of the edges must be finite.")
        l1, group, radius = penalty.sparsity
        self._free = np.isfinite(l1) & np.isfinite(radius)[group]
        self._penalty = penalty if self._free.all() else _with_zeros(penalty, self._free)
        self._scale = size_of_gradient or 1.0
        self._flow = np.zeros(len(self._penalty.bound))  # at lam = 1
        self._inside = np.zeros(len(self._penalty.l1), bool)
        # These three are those of the last model. Before there is one, they make the check its strictest.
        self._curvature = np.inf
        self._target = 0.0
        self._step = 0.0

    def minimise(self, model: QuadraticModel, lam: float, start: np.ndarray, target: float) -> np.ndarray:
        """The minimiser of the model plus the penalty at ``lam``, to a `violation` of ``target``.

        Under SCAD it is the stationary point that descent from ``start`` reaches. The iterations are
        limited, so only `violation` says whether the target was met.
        """
        coef = np.zeros(len(start))
        if not self._free.any():
            return coef
        term = _ModelTerm(model if self._free.all() else model.subset(self._free))
        step = self._step or FIRST_STEP / term.typical_curvature
        solver = FusedSolver(term, term.at(start[self._free]), lam * self._flow, step, self._scale)
        solver.solve(self._penalty.times(lam), target / self._scale, None)
        if lam:
            self._flow = solver.flow / lam
        self._inside = solver.inside
        self._curvature = term.typical_curvature
        self._target = target
        self._step = solver.step
        coef[self._free] = solver.point.coef
        return coef

    def violation(self, coef: np.ndarray, gradient: np.ndarray, lam: float) -> float:
        """The larger of the stationarity residual's norm, and the edges' duality gap over the norm of ``coef``.

        The flows are those of the last `minimise`, so this is an upper bound that is tight at that call's result.
        """
        if coef[~self._free].any():
            return np.inf
        if not self._free.any():
            return 0.0
        coef = coef[self._free]
        found = Optimality(
            _Slope(self._curvature),
            _ModelPoint(coef, gradient[self._free].astype(float)),
            lam * self._flow,
            self._penalty.times(lam),
            self._inside | (coef != 0),
            self._target / self._scale,
            self._scale,
        )
        return found.distance * self._scale


def _with_zeros(penalty: FusedWeights, free: np.ndarray) -> FusedWeights:
    """The penalty on the ``free`` coefficients while the rest are zero."""
    own, _, _, l1 = flows.restrict(np.flatnonzero(free), penalty.incidence, penalty.bound, penalty.l1)
    return replace(
        penalty,
        graph=penalty.graph.subgraph(free),
        l1=l1,
        bound=penalty.bound[np.sort(own)],
        group=None if penalty.group is None else penalty.group[free],
        radius=None if penalty.radius is None else np.where(np.isfinite(penalty.radius), penalty.radius, 0.0),
    )


@dataclass(eq=False)
class _ModelPoint:
    coef: np.ndarray
    gradient: np.ndarray


class _Slope:
    """A loss whose points bring their gradients."""

    def __init__(self, typical_curvature: float) -> None:
        self.typical_curvature = typical_curvature
        self.null_gradient = np.empty(0)  # it only sets the scale, which a stepper is given

    @staticmethod
    def gradient(point: _ModelPoint) -> np.ndarray:
        return point.gradient

    @staticmethod
    def covariate_residual(point: _ModelPoint) -> float:
        return 0.0


class _ModelTerm(_Slope):
    """A quadratic model as a `SmoothLoss`."""

    is_quadratic = True

    def __init__(self, model: QuadraticModel) -> None:
        trace = model.diagonal.sum() + np.einsum("jr,jr->", model.factor, model.factor)
        super().__init__(float(trace) / len(model.origin))
        self._model = model

    def at(self, coef: np.ndarray) -> _ModelPoint:
        return _ModelPoint(coef.astype(float), self._model.gradient_at(coef))

    def start(self) -> _ModelPoint:
        return self.at(np.zeros(len(self._model.origin)))

    @staticmethod
    def copy(point: _ModelPoint) -> _ModelPoint:
        return _ModelPoint(point.coef.copy(), point.gradient)

    def quadratic(self, point: _ModelPoint, working: np.ndarray) -> tuple[np.ndarray, LowRankHessian]:
        return point.gradient[working], LowRankHessian(self._model.factor[working], self._model.diagonal[working])

    def move(self, point: _ModelPoint, working: np.ndarray, coef: np.ndarray, penalty_change: float) -> bool:
        point.coef[working] = coef
        point.gradient = self._model.gradient_at(point.coef)
        return len(working) > 0
