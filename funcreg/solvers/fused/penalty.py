"""A fused penalty along a path of strengths."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from funcreg.solvers.fused import flows
from funcreg.solvers.fused.optimality import balance
from funcreg.solvers.fused.solver import FIRST_STEP, FusedSolver
from funcreg.solvers.fused.stepper import FusedStepper
from funcreg.solvers.fused.weights import FusedWeights
from funcreg.solvers.paths import steps_along
from funcreg.solvers.smooth_loss import SmoothLoss

CONVEX_START_TOL = 1e-3  # enough for the convex fit from which a SCAD fit starts


@dataclass(frozen=True, eq=False)
class FusedPenalty(FusedWeights):
    """The weights at lambda = 1. Along a path all of them, and the knots, scale with lambda."""

    stays_smooth = False  # every term vanishes with lambda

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
        zero = np.zeros(len(gradient))
        flow = np.zeros(len(self.bound))
        size = np.abs(gradient).max()
        for _ in range(60):
            flow *= 0.85
            if not high or balance(self.times(0.85 * high), gradient, zero, flow, zero != 0, 0.0)[0] > 1e-3 * size:
                break
            high *= 0.85
        return high

    def layered(self, layers: int) -> "FusedPenalty":
        """The same penalty on each of several maps, numbered as by `Graph.layered`. No group spans two maps."""
        l1, bound = (np.repeat(weights, layers) for weights in (self.l1, self.bound))
        group = None if self.group is None else (layers * self.group[:, None] + np.arange(layers)).ravel()
        radius = None if self.radius is None else np.repeat(self.radius, layers)
        return replace(self, graph=self.graph.layered(layers), l1=l1, bound=bound, group=group, radius=radius)

    def subset(self, keep: np.ndarray) -> "FusedPenalty":
        bound = self.bound[keep[self.graph.first] & keep[self.graph.second]]
        group = None if self.group is None else self.group[keep]
        return replace(self, graph=self.graph.subgraph(keep), l1=self.l1[keep], bound=bound, group=group)

    def stepper(self, size_of_gradient: float) -> FusedStepper:
        """For a solver that makes its own quadratic models. Its targets count as tight or rough against this size."""
        return FusedStepper(self, size_of_gradient)

    def path(
        self, term: SmoothLoss, strengths: Sequence[float], tol: float, lead_in: int = 0
    ) -> Iterator[tuple[Any, bool]]:
        """Solve at each multiple of the penalty; yield the point and whether it met ``tol``.

        ``tol`` bounds the KKT residual relative to the gradient, and the edges' duality gap relative
        to the gradient times the coefficients. A SCAD fit starts from the convex fit at the same
        strength and solves its tangent problems in turn, each of which lowers the objective.
        """
        solver = FusedSolver(term, term.start(), np.zeros(len(self.bound)), FIRST_STEP / term.typical_curvature)
        previous = 0.0
        for lam, accuracy, wanted, guess in steps_along(strengths, tol, lead_in, lambda: solver.point.coef):
            solver.flow *= lam / previous if previous else 0.0
            previous = lam
            penalty = self.times(lam)
            concave = wanted and penalty.knots is not None and lam > 0
            rough = max(accuracy, CONVEX_START_TOL) if concave else accuracy
            converged = solver.solve(replace(penalty, knots=None), rough, guess)
            result = solver
            if concave:
                result = solver.copy()  # the path goes on from the convex fit
                converged = result.solve(penalty, accuracy, None)
            if wanted:
                yield result.point, converged
