"""Solving the elastic net at one strength, from the solution at the last."""

import math
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from funcreg.solvers.image_term import ImagePoint, ImageTerm
from funcreg.solvers.net import descent
from funcreg.solvers.net.splitting import KeptGram, NetModel, exact_inverse, split, split_sketched
from funcreg.solvers.net.weights import NetWeights
from funcreg.solvers.scalar_term import ScalarPoint, ScalarTerm
from funcreg.solvers.sketch import FEW_ROWS, Sketch

_MAX_ROUNDS = 60  # working sets at one strength
_MAX_NEWTON_STEPS = 25  # on one working set
_MAX_SWEEPS = 150  # of coordinate descent on one quadratic model
_NEARLY_ALL = 0.8  # beyond this share of the coefficients, the rest cost less than another round would
_WIDE = 100  # a matrix of rows by rows pays while it has no more entries than this for each working coefficient


@dataclass
class MapSolver:
    """For a response image, whose sweeps are cheap enough to need no working set."""

    term: ImageTerm
    point: ImagePoint
    floor: float

    def solve(self, penalty: NetWeights, tol: float, guess: np.ndarray | None) -> bool:
        term = self.term
        point = self.point
        every = np.arange(len(point.coef))
        scratch = np.empty(len(point.coef), np.int64)
        for _ in range(4 * _MAX_ROUNDS):
            violation, largest, _ = descent.screen(point.gradient, point.coef, penalty.arrays, scratch)
            target = tol * max(largest, self.floor)
            if max(violation, term.covariate_residual(point)) <= target:
                return True
            coef = point.coef.copy() if guess is None else guess
            guess = None
            linear = point.gradient - (point.blocks @ point.coef.reshape(-1, term.maps, 1)).reshape(-1)
            aim = 0.5 * target if term.is_quadratic else max(0.5 * target, 0.01 * violation)
            descent.sweep_maps(point.blocks, linear, coef, penalty.arrays, aim, _MAX_SWEEPS)
            term.move(point, every, coef, 0.0)
        return False


@dataclass
class ScalarSolver:
    """Proximal Newton steps on a working set. Each quadratic model goes to the method that suits it."""

    term: ScalarTerm
    point: ScalarPoint
    floor: float
    _descent_is_slow: bool = False
    _sketch: Sketch = field(default_factory=Sketch)

    @cached_property
    def _gram(self) -> KeptGram:
        return KeptGram(len(self.point.coef))

    def solve(self, penalty: NetWeights, tol: float, guess: np.ndarray | None) -> bool:
        term = self.term
        point = self.point
        arrays = penalty.arrays
        chosen = np.empty(len(point.coef), np.int64)
        working = chosen[:0]
        for attempt in range(_MAX_ROUNDS):
            violation, largest, count = descent.screen(term.gradient(point), point.coef, arrays, chosen)
            target = tol * max(largest, self.floor)
            if violation <= target and term.covariate_residual(point) <= target:
                return True
            if not (penalty.smoothing and np.count_nonzero(point.coef) > len(point.eta)):
                working = chosen[:count]
            elif attempt:  # a set that only grows is cheaper to keep up
                working = descent.dilate(np.concatenate([working, chosen[:count]]), point.coef, arrays, 0)
            else:  # a map that the graph term holds spreads at each strength, and by more than its own neighbours
                working = descent.dilate(chosen[:count], point.coef, arrays, 2)
                if len(working) > _NEARLY_ALL * len(chosen):
                    working = np.flatnonzero(penalty.l1 < np.inf)
            # The gradient, and the target with it, shrinks as the fit improves.
            if not self._newton(penalty, working, max(0.6 * target, 1e-4 * violation), guess):
                break
            guess = None
        return False

    def _newton(self, penalty: NetWeights, working: np.ndarray, target: float, guess: np.ndarray | None) -> bool:
        """Minimise over a working set. Returns False if no step could be taken."""
        term = self.term
        point = self.point
        arrays = penalty.arrays
        for steps in range(1 if term.is_quadratic else _MAX_NEWTON_STEPS):
            aim = target
            if not term.is_quadratic:
                gradient = term.working_gradient(point, working)
                violation = descent.working_violation(gradient, working, point.coef, arrays)
                violation = max(violation, term.covariate_residual(point))
                if steps and violation <= target:
                    break
                aim = max(0.5 * target, 0.02 * violation)
            coef = point.coef.copy() if guess is None or steps else guess
            self._minimise_model(penalty, working, coef, aim)
            change = 0.0 if term.is_quadratic else descent.penalty_change(working, point.coef, coef, arrays)
            if not term.move(point, working, coef[working], change):
                return False
        return True

    def _minimise_model(self, penalty: NetWeights, working: np.ndarray, coef: np.ndarray, aim: float) -> None:
        term = self.term
        point = self.point
        slots = term.columns.slots(working)
        basis = term.basis[:0] if term.is_quadratic else term.basis
        weights = term.row_weights(point)
        descend = partial(descent.descend, term.columns.store, slots, working, basis, point.slope, weights, point.coef)
        quadratic = penalty.ridge + penalty.growing_ridge + 0.25 * penalty.smoothing * penalty.graph.mean_degree
        if quadratic > 0 and len(working) > 100:
            # Under a graph term, a wide set or a set of many rows is always slow. Otherwise descent gets
            # as many sweeps as splitting would cost, to show that it is the quicker.
            rows = len(point.eta)
            self._descent_is_slow |= penalty.smoothing > 0 and (len(working) > 4 * rows or rows > FEW_ROWS)
            sweeps = 15 + min(len(working), rows) // 20
            if not self._descent_is_slow and descend(coef, penalty.arrays, aim, sweeps):
                return
            self._descent_is_slow = True
            if self._split(penalty, quadratic, working, coef, aim):
                return
        if not descend(coef, penalty.arrays, aim, _MAX_SWEEPS):
            _solve_face(term, point, penalty, coef)

    def _split(self, penalty: NetWeights, quadratic: float, working: np.ndarray, coef: np.ndarray, aim: float) -> bool:
        term = self.term
        point = self.point
        rows = len(point.eta)
        model = NetModel(working, point.coef[working], *term.packed(point, working))
        is_tall = rows > FEW_ROWS and rows**2 > _WIDE * len(working)
        if is_tall and split_sketched(model, self._sketch, coef, penalty.arrays, aim):
            return True
        # The best stiffness lies between the penalty's curvature and that of the loss's strong modes.
        strong = 8 * term.typical_curvature * max(len(working) / rows, 1)
        stiffness = math.sqrt(quadratic * (quadratic + strong))
        if penalty.smoothing:  # a coordinate's update lags behind its neighbours, which acts as stiffness too
            stiffness /= 2.5
        if term.is_quadratic:
            inverse = self._gram.inverse(model, lambda left: term.packed(point, left)[1], stiffness)
        else:
            inverse = exact_inverse(model.factor, stiffness)
        return split(model, inverse, stiffness, coef, penalty.arrays, aim)


def _solve_face(term: ScalarTerm, point: ScalarPoint, penalty: NetWeights, coef: np.ndarray) -> None:
    """Finish what coordinate descent finds too ill-conditioned, by exact steps with the signs held fixed.

    Each step goes as far as the first coefficient that reaches zero, which then leaves the set.
    """
    involved = np.flatnonzero((coef != 0) | (point.coef != 0))
    if not 0 < len(involved) <= max(2 * len(point.eta), 1000):
        return
    gradient, factor = term.factored(point, involved)
    loss_hessian = factor @ factor.T
    hessian = loss_hessian + penalty.hessian(involved).toarray()
    values = coef[involved]
    l1 = penalty.l1[involved]
    linear = gradient - loss_hessian @ point.coef[involved]
    for _ in range(50):
        face = np.flatnonzero(values)
        if not len(face):
            break
        block = hessian[np.ix_(face, face)]
        slope = linear[face] + block @ values[face] + l1[face] * np.sign(values[face])
        block[np.diag_indices(len(face))] += 1e-13 * np.trace(block) + 1e-300
        step = -linalg.cho_solve(linalg.cho_factor(block), slope)
        crossing = np.flatnonzero(((values[face] + step) * values[face] < 0) & (l1[face] > 0))
        if not len(crossing):
            values[face] += step
            break
        lengths = -values[face][crossing] / step[crossing]
        values[face] += lengths.min() * step
        values[face[crossing[lengths.argmin()]]] = 0
    coef[involved] = values
