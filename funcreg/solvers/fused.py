"""Lasso, group and fusion penalties, convex or SCAD, for either kind of model.

Proximal Newton steps on a working set, each solved by ``primal_dual``; ``flows`` checks the rest.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from funcreg.bases.neighbours import Graph
from funcreg.solvers import flows, max_flow, primal_dual
from funcreg.solvers.hessians import BlockHessian, LowRankHessian
from funcreg.solvers.paths import GRADIENT_FLOOR, steps_along

_MAX_ROUNDS, _MAX_SPREAD_SWEEPS = 400, 40


class Term(Protocol):
    """A loss as a function of the penalised coefficients. Its points have ``coef``."""

    is_quadratic: bool
    null_gradient: np.ndarray
    typical_curvature: float

    def start(self) -> Any: ...
    def copy(self, point: Any) -> Any: ...
    def gradient(self, point: Any) -> np.ndarray: ...
    def covariate_residual(self, point: Any) -> float: ...
    def quadratic(self, point: Any, working: np.ndarray) -> tuple[np.ndarray, LowRankHessian | BlockHessian]: ...
    def move(self, point: Any, working: np.ndarray, coef: np.ndarray, penalty_change: float) -> bool: ...


@dataclass(frozen=True, eq=False)
class FusedPenalty:
    """sum_j l1_j |b_j| + sum_e bound_e |b_i - b_j| + sum_g radius_g |b_g|.

    With ``knots``, each absolute value t gives way to the SCAD function over its lambda: slope 1 up
    to the first knot, falling evenly to 0 at the second.
    """

    graph: Graph
    l1: np.ndarray
    bound: np.ndarray
    group: np.ndarray | None = None
    radius: np.ndarray | None = None
    knots: tuple[float, float] | None = None
    stays_smooth = False  # every term vanishes with lambda

    @cached_property
    def sparsity(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self.group is None or self.radius is None or not self.radius.any():
            return self.l1, np.zeros(len(self.l1), np.uint32), np.zeros(1)
        return self.l1, self.group.astype(np.uint32), self.radius

    @property
    def edges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return *self.graph.ends, self.bound

    def times(self, lam: float) -> "FusedPenalty":
        radius = None if self.radius is None else lam * self.radius
        knots = None if self.knots is None else (lam * self.knots[0], lam * self.knots[1])
        return replace(self, l1=lam * self.l1, bound=lam * self.bound, radius=radius, knots=knots)

    def tangent(self, coef: np.ndarray) -> "FusedPenalty":
        """The convex penalty that touches this one at ``coef`` and lies above it."""
        if self.knots is None:
            return self
        start, end = self.knots
        l1, bound = (
            weights * np.clip((end - np.abs(values)) / (end - start), 0, 1)
            for weights, values in ((self.l1, coef), (self.bound, self.graph.differences(coef)))
        )
        return replace(self, l1=l1, bound=bound, knots=None)

    def ceiling(self, gradient: np.ndarray) -> float:
        """A multiple of the penalty at which zero is surely optimal; infinite for fusion alone."""
        l1, group, radius = self.sparsity
        bounds = [np.abs(gradient / l1).max()] if l1.all() else []
        if radius.all():
            bounds.append((flows.group_norms(gradient, group, radius) / radius).max())
        return float(min(bounds, default=np.inf))

    def threshold(self, gradient: np.ndarray) -> float:
        """About the least multiple at which the solution is still zero, or for fusion alone still flat."""
        high = self.ceiling(gradient)
        if high == np.inf:
            return float(np.linalg.norm(gradient) / np.median(self.bound)) if len(self.bound) else 0.0
        zero, flow, size = np.zeros(len(gradient)), np.zeros(len(self.bound)), np.abs(gradient).max()
        for _ in range(60):
            flow *= 0.85
            if not high or _balance(self.times(0.85 * high), gradient, zero, flow, zero != 0, 0.0)[0] > 1e-3 * size:
                break
            high *= 0.85
        return high

    def subset(self, keep: np.ndarray) -> "FusedPenalty":
        bound = self.bound[keep[self.graph.first] & keep[self.graph.second]]
        group = None if self.group is None else self.group[keep]
        return replace(self, graph=self.graph.subgraph(keep), l1=self.l1[keep], bound=bound, group=group)

    def path(self, term: Term, strengths: Sequence[float], tol: float, lead_in: int = 0) -> Iterator[tuple[Any, bool]]:
        """Solve at each multiple of the penalty; yield the point and whether it met ``tol``.

        ``tol`` bounds the KKT residual relative to the gradient, and the edges' duality gap relative
        to the gradient times the coefficients. A SCAD fit starts from the convex fit at the same
        strength and solves its tangent problems in turn, each of which lowers the objective.
        """
        state, previous = _State(term.start(), np.zeros(len(self.bound)), 0.1 / term.typical_curvature), 0.0
        for lam, accuracy, wanted, guess in steps_along(strengths, tol, lead_in, lambda: state.point.coef):
            state.flow *= lam / previous if previous else 0.0
            penalty, previous, result = self.times(lam), lam, state
            concave = wanted and penalty.knots is not None and lam > 0
            rough = max(accuracy, 1e-3) if concave else accuracy
            converged = _solve(term, state, replace(penalty, knots=None), rough, guess)
            if concave:
                result = _State(term.copy(state.point), state.flow.copy(), state.step)
                converged = _solve(term, result, penalty, accuracy, None)
            if wanted:
                yield result.point, converged


@dataclass(eq=False)
class _State:
    point: Any
    flow: np.ndarray
    step: float


def _balance(
    penalty: FusedPenalty, gradient: np.ndarray, coef: np.ndarray, flow: np.ndarray, inside: np.ndarray, margin: float
) -> tuple[float, np.ndarray]:
    """Improve ``flow`` among the zeros. Returns the stationarity residual, and the voxels that it calls for."""
    force, unbalanced, wanted = gradient.copy(), np.empty(len(coef)), np.zeros(len(coef), bool)
    graph, exact = penalty.graph, len(flow) and not penalty.sparsity[2].any()
    flows.add_divergence(*graph.ends, flow, force)
    if exact:
        room = max_flow.room_for(force, flow, penalty.edges, penalty.l1, inside, margin)
        max_flow.route(force, coef, flow, penalty.bound, graph.incidence, room, wanted)
    elif len(flow):
        flows.spread(force, coef, flow, penalty.bound, graph.incidence, penalty.sparsity, _MAX_SPREAD_SWEEPS)
    residual = flows.stationarity(force, coef, penalty.sparsity, unbalanced)
    if not exact:
        flows.add_with_neighbours(np.flatnonzero(unbalanced != 0), graph.incidence, wanted)
    return residual, wanted


class _Optimality:
    """How far a point is from optimal, relative to the size of the gradient on its support."""

    def __init__(self, term: Term, state: _State, penalty: FusedPenalty, inside: np.ndarray, tol: float) -> None:
        coef, gradient = state.point.coef, term.gradient(state.point)
        self.penalty = penalty = penalty.tangent(coef)
        active = np.flatnonzero(coef != 0)
        floor = GRADIENT_FLOOR * np.linalg.norm(term.null_gradient[active])
        self.scale = float(max(np.linalg.norm(gradient[active]), np.abs(gradient).max(), floor, 1e-300))
        # The gap is relative to the map, or where that is all but zero, to a short step along the gradient.
        self.least_size = 0.01 * self.scale / term.typical_curvature
        flows.saturate(coef, state.flow, penalty.edges, inside)
        margin = 0.2 * tol * self.scale / np.sqrt(len(coef))
        residual, self.wanted = _balance(penalty, gradient, coef, state.flow, inside, margin)
        gap = flows.slack(coef, state.flow, penalty.edges) / max(np.linalg.norm(coef), self.least_size)
        self.distance = float(max(residual, gap, term.covariate_residual(state.point)) / self.scale)


def _solve(term: Term, state: _State, penalty: FusedPenalty, tol: float, guess: np.ndarray | None) -> bool:
    point, graph = state.point, penalty.graph
    inside = point.coef != 0
    budget, model = 5000 if tol > 1e-4 else 200_000, None
    for attempt in range(_MAX_ROUNDS):
        found = _Optimality(term, state, penalty, inside, tol)
        if found.distance <= tol:
            return _sweep_dust(term, state, penalty, inside, tol)
        if budget <= 0:
            break
        convex = found.penalty
        if attempt == 0:
            flows.add_with_neighbours(np.flatnonzero(inside), graph.incidence, inside)
        # At a new strength the gradient is still the old, larger one, and calls for far too many voxels.
        provisional = attempt == 0 and guess is not None and guess.any() and len(graph.weight)
        if not provisional:
            inside |= found.wanted
        working = np.flatnonzero(inside)
        if not len(working):
            if not term.move(point, working, np.empty(0), 0.0):
                break
            continue
        if model is not None and term.is_quadratic and len(model[0]) == len(working):
            model = term.gradient(point)[working], model[1]
        else:
            model = term.quadratic(point, working)
        own, first, second, l1 = flows.restrict(working, graph.incidence, convex.bound, convex.l1)
        sparsity = (l1, convex.sparsity[1][working], convex.sparsity[2])
        edges = (first, second, convex.bound[own])
        origin, flow = point.coef[working], state.flow[own]
        coef, guess = origin.copy() if guess is None else guess[working], None
        # A model that the next round will replace is not worth solving exactly.
        target = found.scale * max(0.6 * tol, 0.05 * min(found.distance, 0.2))
        state.step, spent = primal_dual.minimise(
            model[1], model[0], origin, sparsity, edges, coef, flow, state.step, target, found.least_size
        )
        budget -= spent
        state.flow[own] = flow
        change = 0.0 if term.is_quadratic else _value(coef, sparsity, edges) - _value(origin, sparsity, edges)
        if not term.move(point, working, coef, change):
            break
    return False


def _value(coef: np.ndarray, sparsity: tuple, edges: tuple) -> float:
    (l1, group, radius), (first, second, bound) = sparsity, edges
    groups = radius @ flows.group_norms(coef, group, radius)
    return float(l1 @ np.abs(coef) + bound @ np.abs(coef[first] - coef[second]) + groups)


def _sweep_dust(term: Term, state: _State, penalty: FusedPenalty, inside: np.ndarray, tol: float) -> bool:
    """Set to zero the values that only tend to zero, provided that the result still meets ``tol``."""
    if tol > 1e-4 or not len(penalty.bound):
        return True
    active = np.flatnonzero(state.point.coef != 0)
    values = state.point.coef[active]
    for share in (300 * tol, 30 * tol, 3 * tol, 0.3 * tol):
        dust = np.abs(values) < min(share, 3e-3) * np.abs(values).max(initial=0)
        if not dust.any():
            break
        trial = copy.copy(state)
        trial.point, trial.flow = term.copy(state.point), state.flow.copy()
        moved = term.move(trial.point, active, np.where(dust, 0.0, values), 0.0)
        if moved and _Optimality(term, trial, penalty, inside, tol).distance <= tol:
            state.point, state.flow = trial.point, trial.flow
            break
    return True
