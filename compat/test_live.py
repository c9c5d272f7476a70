"""A few problems of each live comparison. ``make compat`` runs many more, from a new seed each time."""

import numpy as np
import pytest

from compat.comparisons import COMPARISONS, DEBIAN
from compat.live import differences
from funcreg.r.inputs import draw_splits
from funcreg.r.session import call


@pytest.mark.parametrize("name", COMPARISONS)
def test_agrees_with_r(name, needs_r):
    needs_r(*COMPARISONS[name].packages)
    count = 3 if set(COMPARISONS[name].packages) <= set(DEBIAN) else 1
    found = differences(name, count, seed=0)[0]
    if not len(found):  # R did not converge
        found = differences(name, count + 2, seed=0)[0]
    assert found.max() <= COMPARISONS[name].tolerance


@pytest.mark.parametrize(("size", "seed"), [(7, 0), (64, -5), (333, 2**31 - 1), (70_000, 12)])
def test_a_seed_gives_the_permutations_that_it_gives_in_r(size, seed, needs_r):
    needs_r()
    source = "function(n, seed) { set.seed(seed); list(a = sample(n), b = sample(n)) }"
    for splits, order in zip(draw_splits(size, 5, 2, seed), call(source, n=size, seed=seed).values(), strict=True):
        for fold, (_, held_out) in enumerate(splits):
            np.testing.assert_array_equal(held_out, np.sort(order[fold::5]) - 1)
