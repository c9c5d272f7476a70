import numpy as np
import pytest
from sklearn.base import clone
from sklearn.linear_model import ElasticNet, LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import funcreg as fr
from funcreg.estimators import ImageClassifier, ImageRegressor

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")

RNG = np.random.default_rng(0)
IMAGES = RNG.normal(size=(120, 4, 6))
FLAT = IMAGES.reshape(120, -1)
Y = IMAGES[:, 1:3, 2:5].sum(axis=(1, 2)) + RNG.normal(size=120)
LABELS = np.where(Y > 0, "patient", "control")
WEIGHTS = RNG.uniform(0.5, 2, 120)


@parametrize_with_checks([ImageRegressor(), ImageClassifier()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_the_regressor_is_scikit_learns_elastic_net_on_voxels():
    method = fr.WaveletNet(lam=0.1, l1_ratio=0.5, wavelet=None, standardize=False)
    ours = ImageRegressor(method, tol=1e-10).fit(IMAGES, Y, WEIGHTS)
    theirs = ElasticNet(alpha=0.1, l1_ratio=0.5, tol=1e-13).fit(FLAT, Y, WEIGHTS)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-8)
    np.testing.assert_allclose(ours.predict(IMAGES), theirs.predict(FLAT), atol=1e-7)


def test_the_classifier_is_scikit_learns_logistic_ridge():
    ours = ImageClassifier(fr.WaveletNet(lam=0.1, l1_ratio=0, wavelet=None, standardize=False), tol=1e-10)
    theirs = LogisticRegression(C=1 / (0.1 * 120), solver="newton-cholesky", tol=1e-12).fit(FLAT, LABELS)
    np.testing.assert_allclose(ours.fit(IMAGES, LABELS).predict_proba(IMAGES), theirs.predict_proba(FLAT), atol=1e-8)
    np.testing.assert_array_equal(ours.predict(IMAGES), theirs.predict(FLAT))


def test_flat_rows_with_a_shape_are_the_images():
    method = fr.TVL1(lam=0.1)
    expected = fr.fit("y ~ img(x)", {"y": Y}, images={"x": IMAGES}, method=method).maps["x"]
    np.testing.assert_array_equal(ImageRegressor(method, (4, 6)).fit(FLAT, Y).map_, expected)
    np.testing.assert_array_equal(ImageRegressor(method).fit(list(IMAGES), Y).map_, expected)


def test_a_pipeline_in_cross_validation():
    train, test = np.arange(80), np.arange(80, 120)
    pipeline = make_pipeline(StandardScaler(), ImageClassifier("graphnet", (4, 6), cv=3))
    scores = cross_val_score(pipeline, FLAT, LABELS, cv=[(train, test)], scoring="neg_log_loss", error_score="raise")
    scaled = (IMAGES - IMAGES[train].mean(axis=0)) / IMAGES[train].std(axis=0)
    options = {"method": "graphnet", "family": "binomial", "cv": 3, "n_jobs": 1}
    fit = fr.fit("y ~ img(x)", {"y": LABELS[train]}, images={"x": scaled[train]}, **options)
    expected = log_loss(LABELS[test], fit.predict({"y": LABELS[test]}, {"x": scaled[test]}))
    assert -scores[0] == pytest.approx(expected, rel=1e-4)
    assert expected < np.log(2)


@pytest.mark.parametrize("method", [fr.TVL1(), "tvl1"])
def test_a_grid_search_reaches_the_methods_parameters(method):
    estimator = ImageRegressor(method)
    search = GridSearchCV(estimator, {"method__lam": [100.0, 0.05, 5.0]}, cv=3, error_score="raise").fit(IMAGES, Y)
    assert search.best_estimator_.tuning_["lam"] == 0.05
    assert clone(search.best_estimator_).get_params()["method__lam"] == 0.05
    assert estimator.method is method


def test_groups_reach_the_inner_folds():
    groups, method = np.arange(120) // 10, fr.TVL1(lam=(0.3, 0.1))
    ours = ImageRegressor(method, cv=GroupKFold(3)).fit(IMAGES, Y, groups=groups)
    listed = ImageRegressor(method, cv=list(GroupKFold(3).split(FLAT, Y, groups))).fit(IMAGES, Y)
    np.testing.assert_array_equal(ours.result_.cv_results["loss"], listed.result_.cv_results["loss"])


def test_a_mask_allows_nan_outside_it():
    mask = np.arange(24).reshape(4, 6) > 4
    estimator = ImageRegressor(fr.TVL1(lam=0.05), mask=mask).fit(np.where(mask, IMAGES, np.nan), Y)
    assert not estimator.map_[~mask].any()
    assert estimator.score(np.where(mask, IMAGES, np.nan), Y) > 0.7


def test_the_hinge_gives_classes_and_no_probabilities():
    estimator = ImageClassifier(fr.GraphNet(lam=0.02, lam_graph=0.1), family=fr.HuberizedHinge(0.5))
    assert estimator.fit(IMAGES, LABELS).score(IMAGES, LABELS) > 0.85
    assert not hasattr(estimator, "predict_proba")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ImageRegressor(shape=(5, 5)).fit(FLAT, Y), "25 voxels"),
        (lambda: ImageRegressor(fr.TVL1(lam=1)).fit(IMAGES, Y).predict(IMAGES.swapaxes(1, 2)), r"shape \(6, 4\)"),
        (lambda: ImageRegressor().set_params(method__lambda=1), "no parameter 'lambda'"),
        (lambda: ImageClassifier(family="gaussian").fit(FLAT, LABELS), "Use ImageRegressor"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(fr.InputError, match=message):
        call()
