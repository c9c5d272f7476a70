"""What the penalties over neighbouring voxels share: the ``graph`` and ``tile`` arguments."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from funcreg.arguments import as_number
from funcreg.bases.neighbours import Graph
from funcreg.data.grid import Domain
from funcreg.errors import InputError
from funcreg.methods.base import Space
from funcreg.methods.penalised import Penalised, PenalisedFitter, Tile
from funcreg.methods.problem import Problem

_LEAST_OVERLAP = 8  # voxels; a quarter of the tile's side if that is more


class GraphSpace(Space):
    """Voxels and their neighbours. No edge joins two images."""

    def __init__(self, domains: tuple[Domain, ...], graph: Any) -> None:
        super().__init__(domains)
        self.graphs = [_graph(domain, for_image(graph, domain, domains, "graph")) for domain in domains]
        self._layered = {1: Graph.side_by_side(self.graphs)}

    def graph(self, maps: int) -> Graph:
        if maps not in self._layered:
            self._layered[maps] = self._layered[1].layered(maps)
        return self._layered[maps]


@dataclass(frozen=True, kw_only=True)
class Spatial(Penalised):
    graph: Any = None

    def spaces(self, domains: tuple[Domain, ...]) -> list[Space]:
        return [GraphSpace(domains, self.graph)]

    @staticmethod
    def _neighbours(fit: PenalisedFitter) -> Graph:
        """The edges among the penalised coefficients: of one map, or of each map of a response image."""
        assert isinstance(fit.problem.space, GraphSpace)
        return fit.problem.space.graph(len(fit.term.null_gradient) // fit.problem.images.shape[1])


@dataclass(frozen=True, kw_only=True)
class Tileable(Spatial):
    """A spatial penalty that also serves a response image."""

    tile: int | Sequence[int] | None = None
    _models = ("scalar-on-image", "image-on-scalar")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tile is not None:
            sides = tuple(as_number("tile", side, least=1, whole=True) for side in np.atleast_1d(self.tile).tolist())
            object.__setattr__(self, "tile", sides if np.ndim(self.tile) else sides[0])

    def tiles(self, problem: Problem) -> list[Tile] | None:
        if self.tile is None:
            return None
        if problem.outcome is not None:
            raise InputError("tile applies only when the image is the response. Leave it out, or use resolution.")
        mask = problem.space.domains[0].mask
        if np.size(self.tile) not in (1, mask.ndim):
            raise InputError(
                f"tile is {self.tile}, but the image has {mask.ndim} axes. Give one side, or one for each."
            )
        sides, places = np.broadcast_to(self.tile, mask.ndim), np.argwhere(mask)
        overlap, cells = np.maximum(sides // 4, _LEAST_OVERLAP), places // sides
        return [
            (
                ((places >= cell * sides - overlap) & (places < (cell + 1) * sides + overlap)).all(axis=1),
                (cells == cell).all(axis=1),
            )
            for cell in np.unique(cells, axis=0)
        ]


def for_image(value: Any, domain: Domain, domains: tuple[Domain, ...], argument: str) -> Any:
    """An argument's value for one image: the same for all, or its entry in a dict by image name."""
    if sparse.issparse(value) or not isinstance(value, Mapping):
        return value
    if set(value) != (names := {other.name for other in domains}):
        raise InputError(f"{argument} has the keys {list(value)}. Give one for each image: {sorted(names)}.")
    return value[domain.name]


def _graph(domain: Domain, graph: Any) -> Graph:
    mask = domain.mask
    if graph is None:
        return Graph.from_mask(mask)
    if not sparse.issparse(graph):
        if np.ndim(graph) != 1 or len(graph) != mask.ndim:
            raise InputError(
                f"graph must be a scipy.sparse adjacency matrix, or a weight for each of the {mask.ndim} axes "
                f"of img({domain.name}), such as {(1,) * mask.ndim}."
            )
        return Graph.from_mask(mask, [as_number("A weight in graph", weight) for weight in graph])
    adjacency = sparse.csr_array(graph, dtype=float)
    if adjacency.shape not in ((mask.size,) * 2, (domain.size,) * 2):
        raise InputError(
            f"graph has shape {adjacency.shape}. Give a row and a column for each of the {mask.size:,} voxels of "
            f"img({domain.name}), or for each of the {domain.size:,} in its mask, in C order."
        )
    both_ways = sparse.triu(adjacency, 1).nnz and sparse.tril(adjacency, -1).nnz
    if not (np.isfinite(adjacency.data) & (adjacency.data >= 0)).all() or (
        both_ways and abs(adjacency - adjacency.T).max() > 1e-9 * adjacency.max()
    ):
        raise InputError("graph must be a symmetric adjacency matrix of finite weights that are not negative.")
    whole = Graph.from_adjacency(adjacency)
    return whole.subgraph(mask.ravel()) if whole.size == mask.size else whole
