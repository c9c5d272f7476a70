"""Neighbouring voxels as a list of weighted edges, so that masks, time and meshes are one case."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph


@dataclass(frozen=True, eq=False)
class Graph:
    """Edges between ``size`` nodes; ``first[e] < second[e]``, and weights are positive."""

    size: int
    first: np.ndarray
    second: np.ndarray
    weight: np.ndarray

    @classmethod
    @lru_cache(maxsize=4)
    def empty(cls, size: int) -> "Graph":
        return cls(size, np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))

    @classmethod
    def from_mask(cls, mask: np.ndarray, axis_weights: Sequence[float] | None = None) -> "Graph":
        """The shared faces inside a mask, whose voxels are numbered in C order."""
        number = np.cumsum(mask).reshape(mask.shape) - 1
        parts = [cls.empty(int(mask.sum()))]
        for axis, weight in enumerate(np.ones(mask.ndim) if axis_weights is None else axis_weights):
            inside, numbers = np.moveaxis(mask, axis, 0), np.moveaxis(number, axis, 0)
            both = inside[:-1] & inside[1:] & (weight > 0)
            parts.append(cls(0, numbers[:-1][both], numbers[1:][both], np.full(both.sum(), float(weight))))
        return cls._merge(parts[0].size, parts)

    @classmethod
    def from_adjacency(cls, adjacency: sparse.sparray) -> "Graph":
        """The edges of a symmetric or triangular adjacency matrix; the diagonal is ignored."""
        upper = sparse.triu(adjacency.maximum(adjacency.T), 1, format="coo")
        upper.eliminate_zeros()
        edges = cls(0, upper.row.astype(np.int64), upper.col.astype(np.int64), upper.data.astype(float))
        return cls._merge(adjacency.shape[0], [edges])

    @classmethod
    def side_by_side(cls, graphs: Sequence["Graph"]) -> "Graph":
        starts = np.cumsum([0] + [graph.size for graph in graphs])
        parts = [cls(0, g.first + s, g.second + s, g.weight) for g, s in zip(graphs, starts, strict=False)]
        return cls._merge(int(starts[-1]), parts)

    @classmethod
    def _merge(cls, size: int, parts: Sequence["Graph"]) -> "Graph":
        first = np.concatenate([part.first for part in parts])
        order = np.argsort(first, kind="stable")  # edges in the order of their nodes keep the cache warm
        second = np.concatenate([part.second for part in parts])
        return cls(size, first[order], second[order], np.concatenate([p.weight for p in parts])[order])

    def subgraph(self, keep: np.ndarray) -> "Graph":
        """The graph among the nodes where ``keep`` is true."""
        number = np.cumsum(keep) - 1
        edges = keep[self.first] & keep[self.second]
        first, second = number[self.first[edges]], number[self.second[edges]]
        return Graph(int(keep.sum()), first, second, self.weight[edges])

    def layered(self, layers: int) -> "Graph":
        """A copy of the graph for each of several maps; node s of map j is number s * layers + j."""
        first, second = ((ends[:, None] * layers + np.arange(layers)).ravel() for ends in self.ends)
        return Graph(self.size * layers, first, second, np.repeat(self.weight, layers))

    @property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        return self.first, self.second

    @cached_property
    def mean_degree(self) -> float:
        return 2 * float(self.weight.sum()) / self.size

    def differences(self, values: np.ndarray) -> np.ndarray:
        return values[self.first] - values[self.second]

    @cached_property
    def incidence(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where each node's entries start, and for each entry the neighbour and the edge that leads to it."""
        nodes = np.concatenate(self.ends)
        order = np.argsort(nodes, kind="stable")
        starts = np.concatenate([[0], np.cumsum(np.bincount(nodes, minlength=self.size))])
        return starts, np.concatenate([self.second, self.first])[order], order % max(len(self.first), 1)

    @cached_property
    def weighted_incidence(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """``incidence`` with each entry's weight in place of its edge, and each node's total weight."""
        starts, neighbours, edges = self.incidence
        degree = np.bincount(np.concatenate(self.ends), np.tile(self.weight, 2), self.size).astype(float)
        return starts, neighbours, self.weight[edges], degree

    def adjacency(self) -> sparse.csr_array:
        starts, neighbours, weights, _ = self.weighted_incidence
        return sparse.csr_array((weights, neighbours, starts), shape=(self.size, self.size), copy=True)

    def components(self) -> np.ndarray:
        """Each node's connected set, numbered from 0 in the order of their first nodes."""
        return csgraph.connected_components(self.adjacency(), directed=False)[1]

    def laplacian(self) -> sparse.csr_array:
        return (sparse.diags_array(self.weighted_incidence[3]) - self.adjacency()).tocsr()
