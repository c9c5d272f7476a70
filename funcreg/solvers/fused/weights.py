"""A fused penalty at one strength, which is all that its solver needs to know."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from funcreg.geometry import Graph
from funcreg.solvers.fused.records import Edges, Incidence, Sparsity


@dataclass(frozen=True, eq=False)
class FusedWeights:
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

    @cached_property
    def sparsity(self) -> Sparsity:
        if self.group is None or self.radius is None or not self.radius.any():
            return Sparsity(self.l1, np.zeros(len(self.l1), np.uint32), np.zeros(1))
        return Sparsity(self.l1, self.group.astype(np.uint32), self.radius)

    @cached_property
    def edges(self) -> Edges:
        return Edges(self.graph.first, self.graph.second, self.bound)

    @cached_property
    def incidence(self) -> Incidence:
        return Incidence(*self.graph.incidence)

    def times(self, lam: float) -> Self:
        radius = None if self.radius is None else lam * self.radius
        knots = None if self.knots is None or not lam else (lam * self.knots[0], lam * self.knots[1])
        return replace(self, l1=lam * self.l1, bound=lam * self.bound, radius=radius, knots=knots)

    def tangent(self, coef: np.ndarray) -> "FusedWeights":
        """The convex penalty that touches this one at ``coef`` and lies above it."""
        if self.knots is None:
            return self
        start, end = self.knots
        l1, bound = (
            weights * np.clip((end - np.abs(values)) / (end - start), 0, 1)
            for weights, values in ((self.l1, coef), (self.bound, self.graph.differences(coef)))
        )
        return replace(self, l1=l1, bound=bound, knots=None)
