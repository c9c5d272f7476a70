"""Rows that follow each other in time: within runs of fMRI, and within a person's visits."""

import numpy as np
import pandas as pd
import pytest

import funcreg as fr
from benchmarks import designs
from funcreg.inference.exchange import Exchange
from funcreg.inference.flips import SignFlips
from tests.helpers import fit

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning", "error::RuntimeWarning")
FIXED = fr.SmoothRidge(lam=1, smoothness=0, standardize="pooled")


def runs(effect=0.0):
    return designs.blocked_runs(np.random.default_rng(0), effect)[1:3]


def warns_of_series(test):
    return any("as in a time series" in text for text in test.warnings)


@pytest.mark.parametrize("statistic", ["cv", "score"])
@pytest.mark.parametrize("terms", ["1", "C(run)"])
def test_runs_that_are_time_series_are_flipped_whole(terms, statistic):
    test = fit(f"y ~ {terms} + img(x)", *runs(), groups="run", method=FIXED).permutation_test(9, statistic=statistic)
    assert (test.scheme, test.exchange) == ("sign-flips", "for whole groups, whose successive rows seem correlated")
    assert not warns_of_series(test) and np.ptp(test.null) > 0


@pytest.mark.parametrize("case", ["trials in random order", "sorted by the outcome", "sorted by several classes"])
def test_likeness_on_one_side_alone_keeps_the_exact_test(case):
    rng = np.random.default_rng(1)
    table, images = runs()
    if case == "trials in random order":
        table["y"] = table.groupby("run").y.transform(rng.permutation)
    else:
        table["y"] = np.arange(len(table)) % 24 // (12 if case == "sorted by the outcome" else 8)
        images = designs.noise(rng, len(table)) + designs.patch(3 * (table.y == 1), 1)
    result = fit("y ~ img(x)", table, images, groups="run", method=FIXED, family="multinomial")
    test = result.permutation_test(9, statistic="score")
    assert (test.exchange, test.warnings) == ("within the groups", ())
    assert "holds for these groups" in test.notes[0]


def test_resampling_a_series_row_by_row_is_warned_of_and_the_remedy_works():
    for formula, method, options in (("y ~ img(x)", FIXED, {"statistic": "score"}), ("img(x) ~ y", "voxelwise", {})):
        grouped, plain = (fit(formula, *runs(), groups=groups, method=method) for groups in ("run", None))
        permuting = "x-residuals" if options else "permutations"
        assert warns_of_series(plain.permutation_test(9, blocks="run", **options))
        assert warns_of_series(grouped.permutation_test(9, scheme=permuting, **options))
        assert not warns_of_series(grouped.permutation_test(9, **options))


def test_the_permutations_beside_flips_do_not_keep_the_order_of_visits():
    flips = SignFlips(np.arange(60) // 3, "")
    time = np.tile([-1, 0, 1], 20)[:, None] / np.sqrt(40)
    draws = Exchange.beside(flips, time).draws(time, None, np.random.default_rng(0), 400)[:, 0]
    assert abs(np.mean(draws @ time)) < 0.04  # it would be 1
    np.testing.assert_allclose(draws.reshape(400, 20, 3).sum(axis=2), 0, atol=1e-12)
    # Two arms' courses are compared by moving whole people, which keeps the skewness of their own slopes.
    assert not Exchange.beside(flips, time * np.repeat([-1, 1], 30)[:, None]).shuffles


def test_a_change_over_visits_is_found_in_skewed_images_with_a_skewed_outcome():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"person": np.arange(200) // 5, "y": 1.0 * (np.arange(200) % 5 == 4)})
    images = 1.0 * (designs.noise(rng, 200) + designs.patch(1.5 * table.y) > 2)
    test = fit("y ~ img(x)", table, images, groups="person", method=FIXED).permutation_test(99, statistic="score")
    assert "larger of the two" in test.notes[0] and test.pvalue == 0.01
