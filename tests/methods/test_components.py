import numpy as np
import pytest
from scipy.interpolate import BSpline
from sklearn.cross_decomposition import PLSRegression

import funcreg as fr
from tests.helpers import assert_close, fit, small_study


def without_covariates(table, values):
    design = np.column_stack([np.ones(len(table)), table.age])
    return design, values - design @ np.linalg.lstsq(design, values)[0]


def test_voxel_pcr_and_pls_with_uncentred_covariates():
    table, images = small_study()
    x, y = images.reshape(60, -1), table.y.to_numpy()
    for method, merit in ((fr.WaveletPCR, x.var(axis=0)), (fr.WaveletPLS, np.abs((y - y.mean()) @ x))):
        kept = np.argsort(-merit)[:12]
        design, residuals = without_covariates(table, x[:, kept])
        directions = np.linalg.svd(residuals)[2][:3].T
        if method is fr.WaveletPLS:
            directions = PLSRegression(3, scale=False).fit(residuals, y).x_rotations_
        coef, expected = np.linalg.lstsq(np.column_stack([design, x[:, kept] @ directions]), y)[0], np.zeros(30)
        expected[kept] = directions @ coef[2:]
        result = fit("y ~ age + img(x)", table, images, method=method(n_components=3, n_features=12, wavelet=None))
        assert_close(result.maps["x"].ravel(), expected, 1e-9)
        assert_close(result.params, coef[:2], 1e-9)


def test_screening_confines_the_elastic_net():
    table, images = small_study()
    kept = images.var(axis=0) >= np.sort(images.var(axis=0), axis=None)[-8]
    options = {"lam": 0.05, "l1_ratio": 0.5, "wavelet": None, "standardize": False}
    screened = fit("y ~ img(x)", table, images, method=fr.WaveletNet(n_features=8, **options), tol=1e-10)
    masked = fit("y ~ img(x)", table, images, method=fr.WaveletNet(**options), mask=kept, tol=1e-10)
    assert_close(screened.maps["x"], masked.maps["x"], 1e-8)


@pytest.mark.parametrize("shape", [(30,), (9, 12), (8, 7, 9)])
def test_spline_pcr_equals_a_dense_computation(shape):
    table, images = small_study(shape=shape)
    basis, roughness = np.ones((1, 1)), 0
    for length in shape:
        knots = (length - 1) / 3 * np.arange(-3, 7)
        splines = [np.nan_to_num(BSpline.basis_element(knots[k : k + 5], False)(np.arange(length))) for k in range(6)]
        basis = np.kron(basis, np.column_stack(splines))
    for axis in range(len(shape)):
        second = np.kron(np.kron(np.eye(6**axis), np.diff(np.eye(6), 2, axis=0)), np.eye(6 ** (len(shape) - 1 - axis)))
        roughness = roughness + second.T @ second
    smooth = images.reshape(60, -1) @ basis
    design, residuals = without_covariates(table, smooth)
    directions = np.linalg.svd(residuals)[2][:5].T
    columns = np.column_stack([design, smooth @ directions])
    penalty = np.pad(0.3 * directions.T @ roughness @ directions, (2, 0))
    coef = np.linalg.solve(columns.T @ columns / 60 + penalty, columns.T @ table.y / 60)
    result = fit("y ~ age + img(x)", table, images, method=fr.SplinePCR(n_components=5, n_knots=4, lam=0.3))
    assert_close(result.maps["x"].ravel(), basis @ directions @ coef[2:], 1e-8)
    assert_close(result.params, coef[:2], 1e-8)


def test_too_many_components_are_refused():
    for method in (fr.WaveletPCR(n_components=9, n_features=5), fr.SplinePCR(n_components=70)):
        with pytest.raises(fr.InputError, match="n_components"):
            fit("y ~ img(x)", *small_study(), method=method)
