"""What must hold for every scalar-on-image method."""

import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import funcreg as fr
from tests.helpers import assert_close, fit, seeded, small_study

FIXED = [
    fr.WaveletNet(lam=0.05, l1_ratio=0.5),
    fr.WaveletPCR(n_components=3, n_features=10),
    fr.WaveletPLS(n_components=2, n_features=10),
    fr.SplinePCR(n_components=3, n_knots=3, lam=0.1),
    fr.FSGL(lam=0.04, l1_ratio=0.3, fusion=0.3, groups=3),
    fr.GraphNet(lam=0.05, lam_graph=0.5),
    fr.TVL1(lam=0.05),
    fr.SCAD2TV(lam=0.08),
]
TUNED = [type(method)() for method in FIXED if method.name != "FSGL"] + [
    fr.FSGL(groups=4, adaptive=True),
    fr.GraphNet(adaptive=True, rescale=True),
]
few = settings(seeded, max_examples=4)
seeds = st.integers(0, 1000)


def each(methods):
    return pytest.mark.parametrize("method", methods, ids=lambda method: method.name)


@each(FIXED)
@few
@given(seeds, st.sampled_from([(17,), (7, 5), (5, 1, 6), (3, 4, 3, 2)]), st.sampled_from(["y", "dx", "count"]))
def test_the_predictor_is_design_params_plus_images_maps_plus_offset(method, seed, shape, outcome):
    table, images = small_study(seed, shape=shape)
    other = 1e3 * np.random.default_rng(seed).standard_normal((60, 9))
    family = {"y": "gaussian", "dx": "binomial", "count": "poisson"}[outcome]
    both = {"x": images, "z": other}
    result = fr.fit(
        f"{outcome} ~ age + img(x) + img(z) + offset(log(w))", table, images=both, family=family, method=method
    )
    expected = result.params["Intercept"] + result.params["age"] * table.age + np.log(table.w)
    expected += sum(np.tensordot(both[name], result.maps[name], both[name].ndim - 1) for name in both)
    assert_close(result.predict(table, both, kind="link"), expected, 1e-10)
    # With a canonical link the intercept's score equation holds, which ties params to the map.
    assert result.fittedvalues.sum() == pytest.approx(table[outcome].sum(), abs=1e-3)


@each(FIXED)
@few
@given(seeds, st.floats(-1e4, 1e4))
def test_shuffling_rows_or_shifting_a_covariate_leaves_the_map(method, seed, shift):
    table, images = small_study(seed)
    order = np.random.default_rng(seed).permutation(60)
    options = {"method": method, "weights": "w", "tol": 1e-9}
    moved = fit("y ~ age + img(x)", table.iloc[order].assign(age=lambda t: t.age + shift), images[order], **options)
    assert_close(moved.maps["x"], fit("y ~ age + img(x)", table, images, **options).maps["x"], 1e-5)


@each(TUNED)
@settings(seeded, max_examples=2)
@given(st.sampled_from([1e-8, 1e8]), st.sampled_from([1e-3, 250.0]))
def test_units_only_rescale_the_tuned_map(method, image_unit, outcome_unit):
    table, images = small_study(signal=2)
    plain = fit("y ~ age + img(x)", table, images, method=method, tol=1e-7)
    scaled = fit(
        "y ~ age + img(x)", table.assign(y=table.y * outcome_unit), images * image_unit, method=method, tol=1e-7
    )
    assert_close(scaled.maps["x"] * image_unit / outcome_unit, plain.maps["x"], 1e-4)


@each(TUNED)
def test_workers_and_backends_do_not_change_the_answer(method):
    table, images = small_study(signal=2)
    fits = [fit("dx ~ age + img(x)", table, images, family="binomial", method=method, n_jobs=n) for n in (1, 2)]
    if method.name in ("WaveletNet", "TVL1"):
        with joblib.parallel_config(backend="loky"):
            fits.append(fit("dx ~ age + img(x)", table, images, family="binomial", method=method, n_jobs=2))
    for other in fits[1:]:
        np.testing.assert_array_equal(other.maps["x"], fits[0].maps["x"])
        pd.testing.assert_frame_equal(other.cv_results, fits[0].cv_results, check_exact=True)


@each(FIXED)
def test_whole_weights_equal_repeated_rows(method):
    table, images = small_study()
    times = 1 + np.arange(60) % 3
    rows = np.repeat(np.arange(60), times)
    weighted = fit("y ~ age + img(x)", table, images, method=method, weights=7.0 * times, tol=1e-9)
    repeated = fit("y ~ age + img(x)", table.iloc[rows], images[rows], method=method, tol=1e-9)
    assert_close(weighted.maps["x"], repeated.maps["x"], 1e-5)


@each(TUNED)
def test_voxels_that_are_constant_within_a_fold_give_no_nan(method):
    table, images = small_study(signal=2)
    images[:, 4:] = 0
    images[7, 4:] = 1
    result = fit("y ~ img(x)", table, images, method=method)
    assert np.isfinite(result.cv_results.loss).all()
    assert result.maps["x"][:3, :2].sum() > 0


@pytest.mark.parametrize(
    "make",
    [
        lambda: fr.WaveletNet(lam=-1),
        lambda: fr.WaveletNet(l1_ratio=[0.5, 2]),
        lambda: fr.WaveletPCR(n_components=1.5),
        lambda: fr.TVL1(lam=[]),
        lambda: fr.TVL1(lam="0.1"),
        lambda: fr.TVL1(lam=range(10**9)),
        lambda: fr.GraphNet(standardize="yes"),
        lambda: fr.FSGL(groups=0),
        lambda: fr.SCAD2TV(a=1),
        lambda: fr.Huber(0),
        lambda: fit("y ~ img(x)", *small_study(), method="lasso"),
        lambda: fit("y ~ img(x)", *small_study(), method="voxelwise"),
        lambda: fit("y ~ img(x)", *small_study(), method=fr.TVL1(graph=(1, 1, 1))),
        lambda: fit("y ~ img(x)", *small_study(), method=fr.TVL1(tile=3)),
        lambda: fit("y ~ img(x)", *small_study(), method=fr.GraphNet(lam=range(1000), lam_graph=range(1000))),
        lambda: fit("y ~ age + img(x)", *small_study(), unpenalized=["age"]),
    ],
)
def test_bad_arguments_are_refused(make):
    with pytest.raises(fr.InputError):
        make()
