"""Principal directions, against the singular value decomposition."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from funcreg.solvers.components import principal_directions
from tests.helpers import seeded


@seeded
@given(st.integers(0, 99), st.sampled_from([(90, 60), (60, 90)]), st.integers(0, 20), st.sampled_from([3, 60]))
def test_few_or_many_are_the_leading_singular_vectors(seed, shape, count, rank):
    rng = np.random.default_rng(seed)
    columns = rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1]))
    theirs = np.linalg.svd(columns)[0][:, : min(count, rank)]
    overlap = np.abs(principal_directions(columns, count).T @ theirs)
    np.testing.assert_allclose(overlap, np.eye(min(count, rank)), atol=1e-9, strict=True)
