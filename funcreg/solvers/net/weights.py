"""The elastic net at one strength, which is all that its solvers need to know."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from funcreg.geometry import Graph
from funcreg.solvers.net.descent import NetArrays


@dataclass(frozen=True, eq=False)
class NetWeights:
    """The weight of each term. The two ridges add up. An infinite ``l1`` holds a coefficient at zero."""

    graph: Graph
    l1: np.ndarray
    growing_ridge: float = 0.0
    ridge: float = 0.0
    smoothing: float = 0.0

    @cached_property
    def arrays(self) -> NetArrays:
        return NetArrays(
            self.l1, float(self.ridge + self.growing_ridge), float(self.smoothing), *self.graph.weighted_incidence
        )

    @property
    def is_lasso(self) -> bool:
        return not (self.ridge or self.growing_ridge or self.smoothing)

    def hessian(self, active: np.ndarray) -> sparse.csr_array:
        """The quadratic terms among ``active``: the whole graph's Laplacian, restricted, and the ridge."""
        hessian = (self.ridge + self.growing_ridge) * sparse.eye_array(len(active), format="csr")
        return hessian + self.smoothing * self.graph.laplacian()[active][:, active] if self.smoothing else hessian
