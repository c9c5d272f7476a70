"""Ward's clustering of neighbours, against scikit-learn."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, sparse
from sklearn.cluster import AgglomerativeClustering

from funcreg.geometry import Graph
from funcreg.solvers.ward import connected_ward
from tests.helpers import seeded


@seeded
@given(
    st.integers(0, 99),
    st.sampled_from([(60,), (12, 11), (6, 7, 8)]),
    st.integers(1, 59),
    st.sampled_from([0.0, 0.3, 0.95]),
)
def test_the_clusters_are_scikit_learns(seed, shape, count, share_constant):
    rng = np.random.default_rng(seed)
    graph = Graph.from_mask(np.ones(shape, bool))
    profiles = ndimage.gaussian_filter(rng.standard_normal((*shape, 9)), 0.8).reshape(-1, 9)
    profiles[rng.random(graph.size) < share_constant] = 0  # these tie
    ours = connected_ward(profiles, graph.adjacency(), count)
    theirs = AgglomerativeClustering(count, connectivity=sparse.csr_matrix(graph.adjacency())).fit_predict(profiles)
    assert set(ours) == set(range(count))
    assert len(set(zip(ours, theirs, strict=True))) == count


def test_more_pieces_than_clusters_are_refused():
    graph = Graph.from_mask(np.array([1, 1, 0, 1, 0, 1, 1], bool))
    with pytest.raises(ValueError, match="not connected"):
        connected_ward(np.eye(5), graph.adjacency(), 2)
