"""Small simulated studies and shortcuts that the engine's tests share."""

import warnings

import numpy as np
import pandas as pd
from hypothesis import settings

import funcreg as fr

seeded = settings(max_examples=15, deadline=None, derandomize=True, database=None)


def fit(formula, table, images, **options):
    """`fr.fit` with one image named x, on one core, and without the warnings about grids."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fr.FuncregWarning)
        warnings.simplefilter("error", fr.ConvergenceWarning)
        return fr.fit(formula, table, images={"x": images}, **{"n_jobs": 1} | options)


def two_pieces():
    """A 6 x 5 mask whose two parts share no face."""
    mask = np.ones((6, 5), bool)
    mask[3], mask[0, 0] = False, False
    return mask


def small_study(seed=0, n=60, shape=(6, 5), signal=1.0):
    """Images with a block of signal, two covariates, weights, and an outcome of each kind."""
    rng = np.random.default_rng(seed)
    images = rng.standard_normal((n, *shape)) + 0.5 * rng.standard_normal((n,) + (1,) * len(shape)) + 2
    truth = np.zeros(shape)
    truth[tuple(slice(max(1, length // 2)) for length in shape)] = signal
    table = pd.DataFrame(
        {"age": rng.normal(40, 8, n), "sex": rng.permutation(np.arange(n) % 2 * 1.0), "w": rng.uniform(0.5, 2, n)}
    )
    score = np.tensordot(images - 2, truth, len(shape)) / np.sqrt(max(np.count_nonzero(truth), 1))
    eta = score + 0.04 * (table.age - 40) + 0.3 * table.sex
    table["y"] = eta + rng.standard_normal(n)
    table["dx"] = rng.binomial(1, 1 / (1 + np.exp(-eta)))
    table["count"] = rng.poisson(np.exp(0.5 + 0.4 * eta))
    return table, images


def differences(mask):
    """The dense matrix D of differences across shared faces, built without the package's own graph."""
    places = [tuple(place) for place in np.argwhere(mask)]
    eye = np.eye(len(places))
    return np.array(
        [
            eye[later] - eye[earlier]
            for earlier, a in enumerate(places)
            for later, b in enumerate(places)
            if later > earlier and np.abs(np.subtract(a, b)).sum() == 1
        ]
    )


def scad(t, lam, a=3.7):
    t = np.abs(t)
    middle = (2 * a * lam * t - t**2 - lam**2) / (2 * (a - 1))
    return np.where(t <= lam, lam * t, np.where(t <= a * lam, middle, (a + 1) * lam**2 / 2))


def assert_close(actual, expected, tolerance):
    """Agreement relative to the largest expected value."""
    expected = np.asarray(expected, float)
    assert np.abs(expected).max() > 0
    np.testing.assert_allclose(np.asarray(actual, float), expected, rtol=0, atol=tolerance * np.abs(expected).max())
