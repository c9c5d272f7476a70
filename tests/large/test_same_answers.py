"""Wherever the images lie, the maps and the p-values are those of memory."""

import pickle

import dask.array
import numpy as np
import pandas as pd
import pytest
import zarr

import funcreg as fr
from funcreg.data import limits
from funcreg.matrix import base
from tests.helpers import assert_close, fit
from tests.large.studies import ball, mapped, maps, matrix_of, smooth_study

USUAL = "y ~ age + sex + img(x)"
RIDGE = fr.SmoothRidge(smoothness=1)

pytestmark = pytest.mark.usefixtures("in_place")


def both(formula, table, images, folder, **options):
    usual, stored = (fit(formula, table, images, store=store, **options) for store in (None, folder / "store"))
    assert matrix_of(stored).is_streamed and not matrix_of(usual).is_streamed
    return usual, stored


HOLDERS = {
    "map": mapped,
    "zarr": lambda images, folder: zarr.create_array(folder / "a.zarr", data=images, chunks=(50, *images.shape[1:])),
    "dask": lambda images, folder: dask.array.from_array(images, chunks=(70, *images.shape[1:])),
}


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize(
    "options", [{"mask": ball()}, {"missing_value": 0}, {"geometry": "mesh"}], ids=lambda one: min(one)
)
def test_an_array_is_used_where_it_lies(holder, options, tmp_path):
    table, images = smooth_study()
    images = (images * ball()).astype(np.float16)
    table.loc[[3, 70], "age"] = np.nan
    if "geometry" in options:
        images = images.reshape(len(images), -1)
        faces = np.arange(images.shape[1] - 2)[:, None] + np.arange(3)
        options = {"geometry": fr.Surface((np.random.default_rng(0).random((images.shape[1], 3)), faces))}
    lying = HOLDERS[holder](images, tmp_path)
    usual, found = (fit(USUAL, table, one, method=RIDGE, **options) for one in (images, lying))
    assert matrix_of(found).is_streamed
    assert_close(maps(found), maps(usual), 1e-9)
    assert_close(found.patterns["x"], usual.patterns["x"], 1e-9)
    rows = table.fillna({"age": 10})
    assert_close(found.predict(rows, images={"x": lying}), usual.predict(rows, images={"x": images}), 1e-9)


def test_a_mapped_array_is_averaged_down_as_it_is_read(tmp_path):
    import nibabel

    table, images = smooth_study()
    options = {"method": RIDGE, "mask": nibabel.Nifti1Image(ball().astype("u1"), np.eye(4)), "resolution": 2}
    usual, found = (fit(USUAL, table, one, **options) for one in (images, mapped(images, tmp_path)))
    assert matrix_of(found).is_streamed
    assert_close(maps(found), maps(usual), 1e-9)


@pytest.mark.parametrize(
    "method",
    ["auto", fr.WaveletNet(l1_ratio=(0.4, 1)), "graphnet", fr.WaveletPCR(n_features=40), fr.SplinePCR(n_knots=3)],
    ids=str,
)
def test_tuned_maps(method, tmp_path):
    usual, stored = both(USUAL, *smooth_study(), tmp_path, method=method, n_jobs=2)
    assert_close(maps(stored), maps(usual), 1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "is_large"),
    [
        (USUAL, {"weights": "w"}, False),
        (USUAL, {"groups": "family"}, True),
        ("grade ~ age + img(x)", {"family": "multinomial"}, False),
        ("dx ~ age + img(x)", {"family": "binomial"}, True),
    ],
)
def test_the_score_test_and_confounding(formula, options, is_large, tmp_path, make_large):
    table, images = smooth_study()
    images = np.roll(images, 40, axis=0) * 0.9 + images * 0.1  # so that p is not the least that it can be
    usual, stored = both(formula, table, images, tmp_path, method=fr.SmoothRidge(lam=1, smoothness=1), **options)
    expected = usual.confounding(199, statistic="score")
    if is_large:
        make_large()
    found = stored.confounding(199, statistic="score")
    for name in ("adjusted", "unadjusted"):
        ours, theirs = getattr(found, name), getattr(expected, name)
        assert ours.pvalue == theirs.pvalue
        assert_close(ours.null, theirs.null, 1e-4)
        assert_close(ours.statistic_maps["x"], theirs.statistic_maps["x"], 1e-5)
        np.testing.assert_array_equal(ours.pvalue_maps["x"], theirs.pvalue_maps["x"])
    pd.testing.assert_frame_equal(found.table, expected.table, atol=1e-5)


def test_scores_of_voxels_that_a_covariate_all_but_explains(tmp_path, make_large):
    table, images = smooth_study()
    images = images + 1e4 * (table.sex == "m").to_numpy()[:, None, None, None]
    images[:, 0, 0, 0] = table.age
    usual, stored = both(USUAL, table, images, tmp_path, method=fr.SmoothRidge(lam=1, smoothness=1))
    expected = usual.permutation_test(99, statistic="score")
    make_large()
    found = stored.permutation_test(99, statistic="score")
    assert_close(found.statistic_maps["x"], expected.statistic_maps["x"], 1e-4)
    assert found.pvalue == expected.pvalue and found.statistic_maps["x"][0, 0, 0] == 0


def test_refits_accuracy_and_a_saved_model(tmp_path):
    usual, stored = both(USUAL, *smooth_study(), tmp_path, method=fr.WaveletNet(lam=(0.3, 0.1), l1_ratio=1))
    assert_close(stored.permutation_test(5).null, usual.permutation_test(5).null, 1e-6)
    assert_close(stored.evaluate().scores, usual.evaluate().scores, 1e-6)
    stored.save(tmp_path / "model.funcreg", data=True)
    expected = usual.permutation_test(19, statistic="score").null
    for again in (fr.load(tmp_path / "model.funcreg"), pickle.loads(pickle.dumps(stored))):
        assert_close(again.permutation_test(19, statistic="score").null, expected, 1e-4)


def test_refits_that_cannot_fit_in_memory_point_to_the_score_test(tmp_path, monkeypatch):
    _, stored = both(USUAL, *smooth_study(), tmp_path, method=fr.WaveletNet(lam=0.3, l1_ratio=1))
    monkeypatch.setattr(limits, "_NEGLIGIBLE_BYTES", 0)
    monkeypatch.setattr(limits, "available_memory", lambda: 10**6)
    with pytest.raises(fr.InputError, match="statistic='score'"):
        stored.permutation_test(19)


def with_gaps(images):
    images = images.copy()
    images[::7, :2], images[3::11, 5, 4] = np.nan, np.inf
    return images


def test_gaps_of_a_scalar_outcome(tmp_path):
    table, images = smooth_study()
    method = [RIDGE, fr.WaveletNet(l1_ratio=1, lam=(0.3, 0.1))]
    usual, stored = both(
        USUAL, table, with_gaps(images), tmp_path, coverage=0.7, method=method, cv=fr.CV(3, refit="average")
    )
    assert_close(stored.cv_results.loss, usual.cv_results.loss, 1e-6)
    assert_close(maps(stored), maps(usual), 1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "test"),
    [
        ("img(x) ~ age + sex", {}, {"term": "sex", "correction": "tfce"}),
        ("img(x) ~ age + grade + offset(y)", {"weights": "w"}, {"term": "grade"}),
        ("img(x) ~ age + sex", {"groups": "family"}, {"term": "age"}),
        ("img(x) ~ age + (1 | family)", {"weights": "w"}, {"term": "age"}),
        ("img(x) ~ age + sex", {"coverage": 0.7}, {"term": "age"}),
        ("img(x) ~ age + sex", {}, {"term": "age", "scheme": "permutations"}),
        ("img(x) ~ age + sex", {"family": "binomial"}, {"term": "age"}),
    ],
)
@pytest.mark.parametrize("is_large", [False, True])
def test_a_response_image_and_its_tests(formula, options, test, is_large, tmp_path, make_large, monkeypatch):
    table, images = smooth_study()
    images = with_gaps(images) if "coverage" in options else images > 30.6 if "family" in options else images
    usual, stored = both(formula, table, images, tmp_path, method="voxelwise", **options)
    expected = usual.permutation_test(99, **test)
    if is_large:
        make_large()
        monkeypatch.setattr(base, "_BLOCK", 2**12)
        stored = fit(formula, table, images, store=tmp_path / "store", method="voxelwise", **options)
    found = stored.permutation_test(99, **test)
    assert_close(maps(stored), maps(usual), 1e-8)
    assert_close(stored.t_maps["age"], usual.t_maps["age"], 1e-7)
    assert_close(found.statistic_map, expected.statistic_map, 1e-7)
    assert_close(found.null, expected.null, 1e-3 if "correction" in test else 1e-4)
    np.testing.assert_array_equal(found.pvalue_map, expected.pvalue_map)


def test_a_penalised_response_image(tmp_path):
    method = fr.TVL1(lam=(0.3, 0.1), tile=8)
    usual, stored = both("img(x) ~ age", *smooth_study(), tmp_path, method=method, tol=1e-7, n_jobs=2)
    assert_close(stored.maps["age"], usual.maps["age"], 1e-4)
    assert_close(stored.evaluate().scores, usual.evaluate().scores, 1e-5)
