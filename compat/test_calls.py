"""What the wrappers promise beyond the recorded answers. These need no R."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import funcreg as fr
from compat.problems import draw
from compat.recorded import load

CURVES = draw(np.random.default_rng(0), (16,), covariates=2, rows=60)
Y, X, COVT = CURVES.y, CURVES.images, CURVES.covariates
GRID = {"shape": (4, 4), "groups": np.repeat([1, 2], 8)}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fr.r.wnet(Y, X, thresh=1e-9), "does not support thresh"),
        (lambda: fr.r.wnet(Y, X, store_glmnet=True), "store_glmnet"),
        (lambda: fr.r.wcr(Y, X, 0, 5, 2, store_glm=True), "store_glm"),
        (lambda: fr.r.wnet_perm(Y, X, dfmax=3), "dfmax"),
        (lambda: fr.r.wcr_perm(Y, X), "ncomp is None"),
        (lambda: fr.r.wnet_perm(Y, X, perm_method="x"), "perm_method"),
        (lambda: fr.r.fsgl_fit(X, Y, **GRID, alpha=1, gamma=1, lambda_=1, rho=2), "rho"),
        (lambda: fr.r.fsgl_cv(X, Y, **GRID, alphagamma=[1, 1], lambda_=1, k=3, Niter=9), "Niter"),
        (lambda: fr.r.fsgl_cv(X, Y, **GRID, alphagamma=[1, 1], lambda_=1, k=3, folds=np.arange(60) % 2), "k is 3"),
        (lambda: fr.r.fsgl_fit(X[:, 1:], Y, **GRID, alpha=1, gamma=1, lambda_=1), "16 voxels"),
        (lambda: fr.r.fsgl_fit(X, Y, (4, 4), np.arange(16), 1, 1, 1), "from 1 up"),
        (lambda: fr.r.wnet(Y, X, min_scale=4), "min_scale"),
        (lambda: fr.r.wnet(Y, X, filter_number=2), "filter_number"),
        (lambda: fr.r.wnet(Y[1:], X), "row for each"),
        (lambda: fr.r.wnet(Y, np.where(X > 0, np.nan, X)), "missing"),
        (lambda: fr.r.wnet(np.where(Y > 5, np.nan, Y), X), "missing"),
        (lambda: fr.r.wnet(Y, X, folds=np.arange(60) % 3, nsplit=2), "folds fixes"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*were left out")
def test_what_is_not_supported_is_an_error(call, message):
    with pytest.raises(fr.InputError, match=message):
        call()


@pytest.mark.parametrize(("shape", "min_scale"), [((16,), 2), ((8, 8), 0), ((8, 8), 1), ((4, 4, 4), 1)])
def test_where_refund_wave_is_wrong_the_map_gives_the_fitted_values(shape, min_scale):
    problem = draw(np.random.default_rng(1), shape, covariates=0)
    with pytest.warns(fr.FuncregWarning, match=f"refund.wave 0.1: in {len(shape)}D"):
        fit = fr.r.wnet(problem.y, problem.images, min_scale=min_scale, lambda_=0.1)
    scores = np.tensordot(problem.images, fit.fhat, len(shape))
    assert scores.std() > 0
    np.testing.assert_allclose(fit.coef_params[0] + scores, fit.fitted_values)


@settings(max_examples=5, derandomize=True, deadline=None)
@given(shift=st.floats(-100, 100), method=st.sampled_from(["pcr", "pls"]))
def test_shifting_a_covariate_leaves_the_map_of_wcr(shift, method):
    with pytest.warns(fr.FuncregWarning, match="without an intercept"):
        first, second = (fr.r.wcr(Y, X, 0, 8, 2, method, covt=COVT + by) for by in (0, shift))
    np.testing.assert_allclose(second.fhat, first.fhat, atol=1e-9)


def test_tables_keep_the_order_of_the_grids():
    lambdas, folds = [0.3, 0.05, 1.0], np.arange(60) % 4
    fit = fr.r.wnet(Y, X, COVT, nfeatures=[12, 4], alpha=[1, 0.5], lambda_=lambdas, folds=folds)
    assert fit.cv_table.shape == (1, 2, 2, 3)
    np.testing.assert_array_equal(fit.lambda_table[0, 1, 1], lambdas)
    errors = []
    for fold in range(4):
        train, test = folds != fold, folds == fold
        part = fr.r.wnet(Y[train], X[train], COVT[train], nfeatures=4, alpha=0.5, lambda_=0.3)
        predicted = part.coef_params[0] + COVT[test] @ part.coef_params[1:] + X[test] @ part.fhat
        errors.append(np.mean((Y[test] - predicted) ** 2))
    assert fit.cv_table[0, 1, 1, 0] == pytest.approx(np.mean(errors))
    assert fit.cv_table[tuple(fit.tuning_params.loc["index"].astype(int) - 1)] == fit.cv_table.min()


def test_more_components_than_features_is_a_gap_in_the_table():
    fit = fr.r.wcr(Y, X, 0, [2, 8], [1, 3], seed=1)
    np.testing.assert_array_equal(np.isnan(fit.cv_table[0]), [[False, True], [False, False]])
    assert fr.r.wcr(Y, X, 0, [2, 8], [1, 3], seed=1, store_cv=False).cv_table == np.nanmin(fit.cv_table)


def test_outcomes_as_r_holds_them():
    high = np.median(Y) < Y
    expected = fr.r.wnet(high.astype(int)[:, None], X, lambda_=0.05, family="binomial").fhat
    factor = pd.Series(pd.Categorical(np.where(high, "high", "low"), ["low", "high"]), index=np.arange(60)[::-1])
    assert expected.any()
    np.testing.assert_allclose(fr.r.wnet(factor, X, lambda_=0.05, family="binomial").fhat, expected)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_permutation_statistic_is_the_least_of_rs_cv_table(family):
    _, arguments, case = load(f"wcr_cv_{family}")
    test = fr.r.wcr_perm(case["y"], case["xfuncs"], folds=case["folds"], nperm=9, seed_perm=1, **arguments)
    assert test.cv == pytest.approx(case["r_cv_table"].min())
    assert test.pvalue == (1 + np.sum(test.cv_perm <= test.cv)) / 10


@pytest.mark.parametrize("perm_method", [None, "y.residuals"])
def test_permutations_remove_a_strong_signal(perm_method):
    y = X[:, 3] * 3 + COVT[:, 0] + np.random.default_rng(2).normal(size=60)
    options = {"lambda_": [0.1, 0.5], "covt": COVT, "nperm": 19, "nrep": 2, "seed_real": 1, "seed_perm": 2}
    with pytest.warns(fr.FuncregWarning, match="signal stays"):
        test = fr.r.wnet_perm(y, X, perm_method=perm_method, **options)
    assert test.pvalue == 0.05
    assert test.cv_perm.min() > 3 * test.cv
