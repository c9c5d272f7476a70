"""The elastic net at one strength, under a coupled loss."""

import math
from dataclasses import dataclass

import numpy as np

from funcreg.solvers.coupled import CoupledTerm
from funcreg.solvers.coupled.curvature import Parts
from funcreg.solvers.coupled.term import CoupledPoint, WorkingModel
from funcreg.solvers.net.active_set import pivot
from funcreg.solvers.net.coupled_descent import descend_coupled
from funcreg.solvers.net.descent import penalty_change, working_violation
from funcreg.solvers.net.solver import ScalarSolver
from funcreg.solvers.net.splitting import NetModel, exact_inverse, split
from funcreg.solvers.net.weights import NetWeights
from funcreg.solvers.packed import pack

_MAX_STEPS = 40  # on one working set
_MAX_SWEEPS = 150
_MOST_FORMED = 3000  # coefficients whose Hessian is formed
_BLAS_GAIN = 12  # how many times more sums a symmetric product of matrices does in a second than a sweep
_SIZE_FOR_A_SWEEP = 15  # factoring a formed Hessian costs about one sweep for each so many coefficients
_CHEAP_FACTOR = 500  # coefficients
_NEARER_MISS = 0.98  # a zero enters a quadratic model once its slope passes this share of its lasso weight
_GOOD_STEP = 0.1  # a model serves again if its last step left no more than this share of the violation


@dataclass
class CoupledSolver(ScalarSolver):
    """A quadratic model is dear here. So it is made at the guess, over few coefficients, and kept while it serves."""

    term: CoupledTerm  # type: ignore[assignment]
    point: CoupledPoint  # type: ignore[assignment]
    _sweeps: int = 0  # that the last model needed, or would have

    def _newton(self, penalty: NetWeights, working: np.ndarray, target: float, guess: np.ndarray | None) -> bool:
        term = self.term
        point = self.point
        arrays = penalty.arrays
        has_moved = False
        if guess is not None and guess.any():
            has_moved = term.leap(point, working, guess[working], penalty_change(working, point.coef, guess, arrays))
        model = None
        before = math.inf
        for _ in range(_MAX_STEPS):
            gradient = term.working_gradient(point, working)
            violation = max(working_violation(gradient, working, point.coef, arrays), term.covariate_residual(point))
            if has_moved and violation <= target:
                break
            is_kept = model is not None and violation <= _GOOD_STEP * before
            before = violation
            coef = point.coef.copy()
            aim = max(0.7 * target, 0.005 * violation)
            if model is not None and is_kept:
                self._descend(model, penalty, coef, aim)
                chosen = model.working
                if term.leap(point, chosen, coef[chosen], penalty_change(chosen, point.coef, coef, arrays)):
                    continue
                coef = point.coef.copy()
            chosen = working
            if not penalty.smoothing:
                chosen = working[(point.coef[working] != 0) | (np.abs(gradient) > _NEARER_MISS * penalty.l1[working])]
            model = self._solve_new_model(penalty, chosen, coef, aim) if len(chosen) else None
            has_moved = term.move(point, chosen, coef[chosen], penalty_change(chosen, point.coef, coef, arrays))
            if not has_moved:
                return False
        return True

    def _solve_new_model(
        self, penalty: NetWeights, working: np.ndarray, coef: np.ndarray, aim: float
    ) -> WorkingModel | None:
        """Plain descent gets as many sweeps as the other methods would cost, to show that it is the quicker."""
        term = self.term
        point = self.point
        last_sweeps = self._sweeps
        self._sweeps = 0
        size = len(working)
        quadratic = penalty.ridge + penalty.growing_ridge + 0.25 * penalty.smoothing * penalty.graph.mean_degree
        if size <= _MOST_FORMED and not (quadratic > 0 and size > point.slope.size):
            model = term.model(point, working)
            sweeps = 4 + size // _BLAS_GAIN
            if last_sweeps > sweeps or not self._descend(model, penalty, coef, aim, sweeps):
                model.hessian = model.parts.formed()
                self._descend(model, penalty, coef, aim)
            return model
        if not self._descent_is_slow:
            model = term.model(point, working)
            rank = min(size, point.slope.size)
            width = model.parts.own.shape[1] + model.parts.shared.shape[1]
            if self._descend(model, penalty, coef, aim, 15 + int(rank * (1 + 2 * rank / width) / _BLAS_GAIN)):
                return model
        self._descent_is_slow = True
        strong = 8 * term.typical_curvature * max(size / point.slope.size, 1)
        stiffness = math.sqrt(max(quadratic, 1e-4 * strong) * (quadratic + strong))
        gradient, factor = term.factored(point, working, np.float32)
        whole = NetModel(working, point.coef[working], gradient, pack(factor))
        if not split(whole, exact_inverse(whole.factor, stiffness), stiffness, coef, penalty.arrays, aim):
            self._descend(term.model(point, working), penalty, coef, aim)
        return None

    def _descend(
        self, model: WorkingModel, penalty: NetWeights, coef: np.ndarray, aim: float, sweeps: int = _MAX_SWEEPS
    ) -> bool:
        """Minimise the model, moved to the present point, from ``coef``. Returns whether ``aim`` was met."""
        working = model.working
        gradient = self.term.profiled_gradient(self.point, model)
        origin = self.point.coef[working]

        def descend(parts: Parts, sweeps: int) -> bool:
            used = descend_coupled(parts, is_formed, gradient, origin, working, coef, penalty.arrays, aim, sweeps)
            self._sweeps += used
            return used <= sweeps

        is_formed = model.hessian is not None
        if model.hessian is None:
            return descend(model.parts, sweeps)
        size = len(working)
        formed = Parts(model.hessian, np.empty((size, 0)), np.zeros(size, np.int64))
        # A few sweeps settle most signs. Where the factor would be dear, more may spare it.
        if descend(formed, 3 if size < _CHEAP_FACTOR else size // _SIZE_FOR_A_SWEEP):
            return True
        self._sweeps += size // 10
        values = coef[working]
        hessian = model.hessian
        slope = gradient + hessian @ (values - origin)
        if not penalty.is_lasso:  # every non-zero coefficient is in the working set
            quadratic = penalty.hessian(working).toarray()
            hessian = hessian + quadratic
            slope += quadratic @ values
        is_solved = pivot(hessian, slope, penalty.l1[working], values, aim, 50 + size // 4)
        coef[working] = values
        return is_solved or descend(formed, sweeps)
