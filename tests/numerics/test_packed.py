"""A Hessian's factor in 16 bits, against numpy in double precision."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from funcreg.solvers.net.splitting import KeptGram, NetModel
from funcreg.solvers.packed import pack
from tests.helpers import assert_close, seeded


@seeded
@given(st.integers(0, 99), st.integers(1, 300), st.sampled_from([1, 7, 64, 1100]), st.sampled_from([1e-8, 1.0, 1e8]))
def test_products_are_those_of_the_rounded_matrix(seed, size, rank, unit):
    rng = np.random.default_rng(seed)
    values = unit * rng.standard_normal((size + 2, rank)) * np.exp(rng.normal(0, 3, (size + 2, 1)))
    rows, multiples = rng.permutation(size + 2)[:size], rng.uniform(0.5, 2, rank)
    values[rows[1:2]] = 0
    packed = pack(values, rows, multiples)
    wanted, rounded = values[rows] * multiples, packed.entries * packed.scale[:, None]
    assert (np.abs(rounded - wanted) <= 1.6e-5 * np.abs(wanted).max(axis=1, keepdims=True)).all()
    step = rng.standard_normal(size) * (np.arange(size) % 3 != 1)
    left, right = rng.standard_normal((size, 3), np.float32), rng.standard_normal((rank, 3), np.float32)
    for ours, theirs in [
        (packed.unpacked(), rounded),
        (packed.push(step), step @ rounded),
        (packed.pull(right[:, 0].copy()), rounded @ right[:, 0]),
        (packed.times(right), rounded @ right),
        (packed.transposed_times(left), rounded.T @ left),
        (packed.gram(np.float32), rounded.T @ rounded),
    ]:
        assert_close(ours, theirs, 1e-5)
    assert_close(packed.gram(float), rounded.T @ rounded, 1e-13)


@seeded
@given(st.integers(0, 99), st.lists(st.sampled_from([1e-6, 1.0, 30.0]), min_size=4, max_size=8))
def test_a_kept_gram_follows_a_changing_working_set(seed, stiffnesses):
    rng = np.random.default_rng(seed)
    whole = pack(rng.standard_normal((60, 40)))
    kept, inside = KeptGram(60), rng.random(60) < 0.5
    for stiffness in stiffnesses:
        inside ^= rng.random(60) < rng.choice([0.0, 0.1, 0.8])
        working = np.flatnonzero(inside)
        factor = whole.take(working)
        ours = kept.inverse(NetModel(working, 0.0 * working, 0.0 * working, factor), whole.take, stiffness)
        rounded = factor.entries * factor.scale[:, None]
        assert_close(ours, np.linalg.inv(rounded.T @ rounded + stiffness * np.eye(40)), 1e-4)
