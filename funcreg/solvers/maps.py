"""Arrays that hold one map, or a row for each of several."""

from collections.abc import Callable

import numpy as np


def each_map(function: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    """A function of a vector, applied to that vector or to each row."""
    return function(values) if values.ndim == 1 else np.array([function(row) for row in values])


def about_medians(coef: np.ndarray, predictors: int) -> np.ndarray:
    """A copy of flat coefficients, feature by feature, with each feature's median over the predictors at zero."""
    by_feature = coef.reshape(-1, predictors).copy()
    full = np.flatnonzero(2 * np.count_nonzero(by_feature, axis=1) >= predictors)
    by_feature[full] -= np.median(by_feature[full], axis=1, keepdims=True)
    return by_feature.ravel()
