"""Ward's clustering, in which only neighbours may merge."""

import heapq

import numpy as np
from scipy import sparse

from funcreg.compiled import kernel


def connected_ward(profiles: np.ndarray, adjacency: sparse.csr_array, count: int) -> np.ndarray:
    """The cluster of each row of ``profiles``, numbered from 0. The graph must be connected.

    Each merge makes a new node, numbered after all others. Of equal merges, that of the lowest nodes comes first.
    """
    links = sparse.csr_array(adjacency + adjacency.T)
    sums = np.array(profiles, float, order="C")
    roots = _merge(sums, sums.copy(), links.indptr.astype(np.int64), links.indices.astype(np.int64), count)
    return np.unique(roots, return_inverse=True)[1]


@kernel
def _root(parent: np.ndarray, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def _cost(means: np.ndarray, sizes: np.ndarray, a: int, b: int) -> float:
    """What merging two clusters adds to the sum of squares."""
    total = 0.0
    for i in range(means.shape[1]):
        total += (means[a, i] - means[b, i]) ** 2
    return total * (sizes[a] * sizes[b] / (sizes[a] + sizes[b]))


@kernel
def _merge(sums: np.ndarray, means: np.ndarray, starts: np.ndarray, neighbours: np.ndarray, count: int) -> np.ndarray:
    """The node that each leaf belongs to when ``count`` are left."""
    leaves = len(sums)
    nodes = 2 * leaves - count
    parent = np.arange(nodes)
    home = np.arange(nodes)  # a node's row of ``sums``, ``means`` and ``sizes``, which it takes over from a child
    sizes = np.ones(leaves)
    seen_from = np.zeros(nodes, np.int64)
    # The entries of ``neighbours`` at each node are a linked list, which -1 ends.
    head = np.full(nodes, -1)
    following = np.empty(len(neighbours), np.int64)
    merges = [(np.inf, -1, -1)]
    for leaf in range(leaves):
        for entry in range(starts[leaf], starts[leaf + 1]):
            following[entry], head[leaf] = head[leaf], entry
            if neighbours[entry] < leaf:
                heapq.heappush(merges, (_cost(means, sizes, leaf, neighbours[entry]), leaf, neighbours[entry]))
    for node in range(leaves, nodes):
        _, a, b = heapq.heappop(merges)
        while a >= 0 and (parent[a] != a or parent[b] != b):
            _, a, b = heapq.heappop(merges)
        if a < 0:
            raise ValueError("The graph is not connected.")
        parent[a] = parent[b] = seen_from[node] = node
        row = home[node] = home[a]
        sizes[row] += sizes[home[b]]
        for i in range(sums.shape[1]):
            sums[row, i] += sums[home[b], i]
            means[row, i] = sums[row, i] / sizes[row]
        for entry in (head[a], head[b]):
            while entry >= 0:
                after = following[entry]
                other = _root(parent, neighbours[entry])
                if seen_from[other] != node:
                    seen_from[other] = node
                    following[entry], head[node] = head[node], entry
                    heapq.heappush(merges, (_cost(means, sizes, row, home[other]), node, other))
                entry = after
    roots = np.empty(leaves, np.int64)
    for leaf in range(leaves):
        roots[leaf] = _root(parent, leaf)
    return roots
