"""Solving a fused penalty at one strength, by proximal Newton steps on a growing working set."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from funcreg.solvers.fused import flows, primal_dual, sketched
from funcreg.solvers.fused.optimality import Optimality
from funcreg.solvers.fused.records import Edges, Sparsity
from funcreg.solvers.fused.weights import FusedWeights
from funcreg.solvers.packed import PackedFactor
from funcreg.solvers.sketch import Sketch
from funcreg.solvers.smooth_loss import Hessian, SmoothLoss

FIRST_STEP = 0.1  # over the loss's typical curvature; the solver adapts it
_MAX_ROUNDS = 400
_ROUGH_TOL = 1e-4  # a looser fit gets the smaller budget, and keeps its dust
_ROUGH_BUDGET = 5000  # primal-dual iterations at one strength
_FULL_BUDGET = 200_000


class _LossModel(NamedTuple):
    """The loss to second order over a working set."""

    gradient: np.ndarray  # (working set,)
    hessian: Hessian


@dataclass(eq=False)
class FusedSolver:
    """What one strength hands to the next: the loss's point, each edge's flow, and the primal step size."""

    term: SmoothLoss
    point: Any
    flow: np.ndarray
    step: float
    scale: float | None = None  # what ``tol`` is relative to, if not the gradient at each point
    inside: np.ndarray = field(default_factory=lambda: np.empty(0, bool))  # marks the last working set
    sketch: Sketch = field(default_factory=Sketch)

    def copy(self) -> "FusedSolver":
        return replace(self, point=self.term.copy(self.point), flow=self.flow.copy())

    def solve(self, penalty: FusedWeights, tol: float, guess: np.ndarray | None) -> bool:
        """Check, widen the working set and take a Newton step, in rounds. Returns whether ``tol`` was met."""
        self.inside = inside = self.point.coef != 0
        budget = _ROUGH_BUDGET if tol > _ROUGH_TOL else _FULL_BUDGET
        model = None
        for attempt in range(_MAX_ROUNDS):
            found = self._check(penalty, tol)
            if found.distance <= tol:
                self._sweep_dust(penalty, tol)
                return True
            if budget <= 0:
                break
            working = _widen(inside, found, guess, is_first=attempt == 0)
            if len(working):
                model = self._model(working, model)
                moved, spent = self._newton_step(working, model, found, tol, guess)
                budget -= spent
                guess = None
            else:  # only the covariates have yet to settle
                moved = self.term.move(self.point, working, np.empty(0), 0.0)
            if not moved:
                break
        return False

    def _check(self, penalty: FusedWeights, tol: float) -> Optimality:
        return Optimality(self.term, self.point, self.flow, penalty, self.inside, tol, self.scale)

    def _model(self, working: np.ndarray, last: _LossModel | None) -> _LossModel:
        """Under squared error the last Hessian serves until the working set, which never shrinks, grows."""
        if last is not None and self.term.is_quadratic and len(last.gradient) == len(working):
            return _LossModel(self.term.gradient(self.point)[working], last.hessian)
        return _LossModel(*self.term.quadratic(self.point, working))

    def _newton_step(
        self, working: np.ndarray, model: _LossModel, found: Optimality, tol: float, guess: np.ndarray | None
    ) -> tuple[bool, int]:
        """Minimise the model plus the penalty, and step there. Returns whether it moved, and the iterations spent."""
        own, sparsity, edges = _restrict(found.penalty, working)
        origin = self.point.coef[working]
        coef = origin.copy() if guess is None else guess[working]
        flow = self.flow[own]
        problem = primal_dual.Subproblem(model.gradient, origin, sparsity, edges)
        # A model that the next round will replace is not worth solving exactly.
        target = found.scale * max(0.6 * tol, 0.05 * min(found.distance, 0.2))
        accuracy = primal_dual.Accuracy(target, found.least_size)
        if isinstance(model.hessian, PackedFactor):
            self.step, spent = sketched.minimise(model.hessian, self.sketch, problem, coef, flow, self.step, accuracy)
        else:
            self.step, spent = primal_dual.minimise(model.hessian, problem, coef, flow, self.step, accuracy)
        self.flow[own] = flow
        change = 0.0 if self.term.is_quadratic else _value(coef, sparsity, edges) - _value(origin, sparsity, edges)
        return self.term.move(self.point, working, coef, change), spent

    def _sweep_dust(self, penalty: FusedWeights, tol: float) -> None:
        """Set to zero the values that only tend to zero, provided that the result still meets ``tol``."""
        if tol > _ROUGH_TOL or not len(penalty.bound):
            return
        active = np.flatnonzero(self.point.coef != 0)
        values = self.point.coef[active]
        for share in (300 * tol, 30 * tol, 3 * tol, 0.3 * tol):
            dust = np.abs(values) < min(share, 3e-3) * np.abs(values).max(initial=0)
            if not dust.any():
                return
            trial = self.copy()
            moved = self.term.move(trial.point, active, np.where(dust, 0.0, values), 0.0)
            if moved and trial._check(penalty, tol).distance <= tol:
                self.point = trial.point
                self.flow = trial.flow
                return


def _widen(inside: np.ndarray, found: Optimality, guess: np.ndarray | None, is_first: bool) -> np.ndarray:
    """Add to ``inside`` the coefficients that may leave zero, and return the working set that it then marks."""
    if is_first:
        flows.add_with_neighbours(np.flatnonzero(inside), found.penalty.incidence, inside)
    # At a new strength the gradient is still the old, larger one, and calls for far too many voxels.
    provisional = is_first and guess is not None and guess.any() and len(found.penalty.bound)
    if not provisional:
        inside |= found.wanted
    return np.flatnonzero(inside)


def _restrict(penalty: FusedWeights, working: np.ndarray) -> tuple[np.ndarray, Sparsity, Edges]:
    """The numbers of a working set's own edges, and the penalty on that set while the rest stay at zero."""
    own, first, second, l1 = flows.restrict(working, penalty.incidence, penalty.bound, penalty.l1)
    sparsity = Sparsity(l1, penalty.sparsity.group[working], penalty.sparsity.radius)
    return own, sparsity, Edges(first, second, penalty.bound[own])


def _value(coef: np.ndarray, sparsity: Sparsity, edges: Edges) -> float:
    lasso = sparsity.l1 @ np.abs(coef)
    fusion = edges.bound @ np.abs(coef[edges.first] - coef[edges.second])
    groups = sparsity.radius @ flows.group_norms(coef, sparsity.group, sparsity.radius)
    return float(lasso + fusion + groups)
