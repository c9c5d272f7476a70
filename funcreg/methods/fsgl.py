"""The fused sparse group lasso."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from funcreg.arguments import as_number, check_choice
from funcreg.data import read_labels
from funcreg.errors import InputError
from funcreg.geometry import Domain, Graph, have_neighbours
from funcreg.methods import references
from funcreg.methods.base import combinations
from funcreg.methods.penalised import PenalisedFitter, Tunable
from funcreg.methods.spatial import GraphSpace, Spatial, for_image
from funcreg.models import Setting, Space
from funcreg.solvers.fused import FusedPenalty
from funcreg.solvers.products import ProductTerm
from funcreg.solvers.ward import connected_ward

# Section 4.1 of Beer et al.: lasso, sparse group lasso, fused sparse group lasso, fused group lasso.
_PAIRS = ((1.0, 0.0), (0.2, 0.0), (0.2, 0.2), (0.0, 0.2))
_PROFILE_ROWS = 500  # of a large study, from which the correlations between voxels are taken
_MOST_CLUSTERED = 2000  # places without neighbours, all of whose pairs are compared


@dataclass(frozen=True, kw_only=True)
class FSGL(Spatial):
    """The fused sparse group lasso (Beer et al. 2018).

    The penalty is ``lam * (fusion * |Db|_1 + (1 - fusion) * (l1_ratio * |b|_1 + (1 - l1_ratio) * G))``,
    where D takes the differences between neighbours and G sums ``sqrt(size) * |b_g|_2`` over groups.

    Parameters
    ----------
    lam : float, sequence or None
        The overall strength. None derives a grid from the data.
    l1_ratio, fusion : float, sequence or None
        Shares from 0 to 1. With both None, the paper's pairs: (1, 0), (0.2, 0), (0.2, 0.2), (0, 0.2).
    groups : int, array, image, path or dict
        An atlas or array of labels, whose unlabelled voxels (label 0) form one more group; or a
        number of connected groups, found by Ward clustering of the training rows; or a dict of these
        by image name. A connectome with networks has their pairs as its groups, in place of a number.
    adaptive : bool
        Weight each term by one over its size in a ridge fit to the training rows.
    graph, standardize
        As for `TVL1`.
    """

    l1_ratio: Tunable = None
    fusion: Tunable = None
    groups: Any = 50
    adaptive: bool = False

    references = (references.BEER,)
    _ranges: ClassVar[dict[str, dict[str, Any]]] = {"lam": {}, "l1_ratio": {"most": 1}, "fusion": {"most": 1}}

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("adaptive", self.adaptive, (True, False))
        if self.groups is None or isinstance(self.groups, Real):
            as_number("groups", self.groups, least=1, whole=True)

    @property
    def needs_neighbours(self) -> bool:
        return self.fusion not in (None, 0)

    @property
    def description(self) -> str:
        return f"the {'adaptive ' if self.adaptive else ''}fused sparse group lasso"

    def spaces(self, domains: tuple[Domain, ...]) -> list[Space]:
        return [GroupSpace(domains, self.graph, self.groups)]

    def shapes(self, fit: PenalisedFitter) -> list[Setting]:
        can_fuse = have_neighbours(fit.problem.space.domains)
        if self.l1_ratio is None and self.fusion is None and can_fuse:
            return [{"l1_ratio": l1_ratio, "fusion": fusion} for l1_ratio, fusion in _PAIRS]
        fusions = self._grid("fusion", (0.0, 0.2) if can_fuse else (0.0,))
        return combinations(l1_ratio=self._grid("l1_ratio", (1.0, 0.2, 0.0)), fusion=fusions)

    def penalty(self, fit: PenalisedFitter, shape: Setting) -> FusedPenalty:
        fusion, l1_ratio = shape["fusion"], shape["l1_ratio"]
        graph = self._neighbours(fit) if fusion else Graph.empty(fit.problem.images.shape[1])
        l1 = np.full(graph.size, (1 - fusion) * l1_ratio)
        bound = fusion * graph.weight
        group = radius = None
        if share := (1 - fusion) * (1 - l1_ratio):
            if "groups" not in fit.learned:
                fit.learned["groups"] = _groups(fit)
            group = fit.learned["groups"]
            radius = share * np.sqrt(np.bincount(group))
        if self.adaptive:
            if "ridge" not in fit.learned:
                fit.learned["ridge"] = ridge_estimate(fit)
            ridge = fit.learned["ridge"].reshape(graph.size, -1)  # the maps of several classes share their weights
            sizes = np.linalg.norm(ridge, axis=1)
            least = 1e-10 * sizes.max() or 1.0
            l1 = l1 / np.maximum(sizes, least)
            bound = bound / np.maximum(np.linalg.norm(graph.differences(ridge), axis=1), least)
            if group is not None:
                radius = share / np.maximum(np.sqrt(np.bincount(group, sizes**2)), least)
        return FusedPenalty(graph, l1, bound, group, radius)


class GroupSpace(GraphSpace):
    """Voxels, their neighbours, and for each image its groups or the number of groups to find."""

    def __init__(self, domains: tuple[Domain, ...], graph: Any, groups: Any) -> None:
        super().__init__(domains, graph)
        self.groups: list[int | np.ndarray] = []
        for domain in domains:
            given = for_image(groups, domain, domains, "groups")
            if isinstance(given, Real) and (own := domain.geometry.own_labels()) is not None:
                self.groups.append(np.unique(own[0][domain.mask], return_inverse=True)[1])
                continue
            if isinstance(given, Real):
                if domain.geometry.why_no_neighbours and domain.size > _MOST_CLUSTERED:
                    raise InputError(
                        f"img({domain.name}) has too many {domain.places} to cluster without neighbours. Give FSGL "
                        "its groups; for a connectome, geometry=fr.Connectome(networks) does."
                    )
                self.groups.append(min(as_number("groups", given, least=1, whole=True), domain.size))
                continue
            atlas = read_labels(given, domain)
            labels = atlas.values[domain.mask]
            self.notes = self.notes + atlas.notes
            if not labels.any():
                raise InputError(
                    f"groups labels no voxel in the mask of img({domain.name}). Check that they share a space."
                )
            if unlabelled := int(np.sum(labels == 0)):
                self.notes += (
                    f"{unlabelled:,} voxels of img({domain.name}) have no label in groups, and form one group.",
                )
            self.groups.append(np.unique(labels, return_inverse=True)[1])


def _groups(fit: PenalisedFitter) -> np.ndarray:
    """Each voxel's group, numbered from 0 across all of the images."""
    space = fit.problem.space
    parts = []
    start = 0
    assert isinstance(space, GroupSpace)
    for groups, graph, voxels, domain in zip(space.groups, space.graphs, space.slices, space.domains, strict=True):
        labels = _ward(fit, voxels, graph, groups, have_neighbours([domain])) if isinstance(groups, int) else groups
        parts.append(start + labels)
        start += labels.max() + 1
    return np.concatenate(parts)


def _ward(fit: PenalisedFitter, voxels: slice, graph: Graph, count: int, are_connected: bool) -> np.ndarray:
    """Ward's clusters of standardised voxels, whose distance is the paper's sqrt(2 (1 - correlation))."""
    if count in (1, graph.size):
        return np.arange(graph.size) % count
    columns = fit.training.columns
    images = fit.training.images
    rows = np.arange(0, len(images), -(-len(images) // _PROFILE_ROWS) if images.is_large else 1)
    profiles = images.take(rows).columns(voxels).T - columns.centre[voxels, None]
    profiles *= np.sqrt(fit.training.loss.weights[rows])
    profiles /= np.sqrt(np.where(columns.variance[voxels] > 0, columns.variance[voxels], np.inf))[:, None]
    if not are_connected:
        from sklearn.cluster import AgglomerativeClustering

        return AgglomerativeClustering(count).fit_predict(profiles)
    # Chain the mask's pieces together, as there may be more of them than clusters.
    firsts = np.unique(graph.components(), return_index=True)[1]
    chain = sparse.csr_array((np.ones(len(firsts) - 1), (firsts[:-1], firsts[1:])), shape=(graph.size,) * 2)
    return connected_ward(profiles, graph.adjacency() + chain, count)


def ridge_estimate(fit: PenalisedFitter) -> np.ndarray:
    """One Newton step from the covariates-only fit under a ridge penalty; for squared error, the ridge fit.

    The penalty is the trace of the loss's Hessian over the number of rows, which is the best one when
    the image explains half of the variance, and gives the same scale in every fold.
    """
    if isinstance(fit.term, ProductTerm):
        return fit.term.ridge_estimate()
    gradient, factor = fit.term.factored(fit.term.start(), np.arange(len(fit.term.null_gradient)))
    ridge = np.einsum("ij,ij->", factor, factor) / (len(fit.rows) * fit.problem.family.predictors) or 1.0
    if factor.shape[0] <= factor.shape[1]:
        return -np.linalg.solve(factor @ factor.T + ridge * np.eye(len(factor)), gradient)
    inner = np.linalg.solve(factor.T @ factor + ridge * np.eye(factor.shape[1]), gradient @ factor)
    return (factor @ inner - gradient) / ridge
