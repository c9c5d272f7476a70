"""How far a point is from optimal under a fused penalty, and which zeros want to move."""

from typing import Any

import numpy as np

from funcreg.solvers.fused import flows, max_flow
from funcreg.solvers.fused.weights import FusedWeights
from funcreg.solvers.paths import GRADIENT_FLOOR
from funcreg.solvers.smooth_loss import SlopedLoss

_MAX_SPREAD_SWEEPS = 40


def balance(
    penalty: FusedWeights, gradient: np.ndarray, coef: np.ndarray, flow: np.ndarray, inside: np.ndarray, margin: float
) -> tuple[float, np.ndarray]:
    """Improve ``flow`` among the zeros. Returns the stationarity residual, and the voxels that it calls for."""
    force = gradient.copy()
    unbalanced = np.empty(len(coef))
    wanted = np.zeros(len(coef), bool)
    exact = len(flow) and not penalty.sparsity.radius.any()  # a maximum flow cannot share a group's radius
    flows.add_divergence(*penalty.graph.ends, flow, force)
    if exact:
        room = max_flow.room_for(force, flow, penalty.edges, penalty.l1, inside, margin)
        max_flow.route(force, coef, flow, penalty.bound, penalty.incidence, room, wanted)
    elif len(flow):
        flows.spread(force, coef, flow, penalty.bound, penalty.incidence, penalty.sparsity, _MAX_SPREAD_SWEEPS)
    residual = flows.stationarity(force, coef, penalty.sparsity, unbalanced)
    if not exact:
        flows.add_with_neighbours(np.flatnonzero(unbalanced != 0), penalty.incidence, wanted)
    return residual, wanted


class Optimality:
    """How far a point is from optimal, relative to the size of the gradient on its support.

    Measuring it improves ``flow`` in place. ``inside`` marks the working set.

    Attributes
    ----------
    distance : float
        The largest of the stationarity residual, the edges' gap and the covariates' residual, over ``scale``.
    scale : float
        The size of the gradient, unless one was given.
    least_size : float
        The norm below which the coefficients count as all but zero.
    wanted : ndarray of bool
        The coefficients that should join the working set.
    penalty : FusedWeights
        The convex penalty that was checked: for SCAD, its tangent at the point.
    """

    def __init__(
        self,
        term: SlopedLoss,
        point: Any,
        flow: np.ndarray,
        penalty: FusedWeights,
        inside: np.ndarray,
        tol: float,
        scale: float | None,
    ) -> None:
        coef = point.coef
        gradient = term.gradient(point)
        self.penalty = penalty = penalty.tangent(coef)
        if scale is None:
            active = np.flatnonzero(coef != 0)
            floor = GRADIENT_FLOOR * np.linalg.norm(term.null_gradient[active])
            scale = float(max(np.linalg.norm(gradient[active]), np.abs(gradient).max(), floor, 1e-300))
        self.scale = scale
        # The gap is relative to the map, or where that is all but zero, to a short step along the gradient.
        self.least_size = 0.01 * self.scale / term.typical_curvature
        flows.saturate(coef, flow, penalty.edges, inside)
        margin = 0.2 * tol * self.scale / np.sqrt(len(coef))
        residual, self.wanted = balance(penalty, gradient, coef, flow, inside, margin)
        gap = flows.slack(coef, flow, penalty.edges) / max(np.linalg.norm(coef), self.least_size, 1e-300)
        self.distance = float(max(residual, gap, term.covariate_residual(point)) / self.scale)
