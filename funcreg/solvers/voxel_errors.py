"""The standard errors of an unpenalised regression at each voxel."""

from typing import NamedTuple

import numpy as np

from funcreg.solvers.glm import Covariates
from funcreg.solvers.units import summing
from funcreg.solvers.voxel_glm import Responses


class VoxelErrors(NamedTuple):
    """``errors`` is (columns of the design, voxels); ``separated`` counts the voxels that are fitted at infinity."""

    errors: np.ndarray
    separated: int


def standard_errors(
    responses: Responses, covariates: Covariates, coef: np.ndarray, total_weight: float, units: np.ndarray | None
) -> VoxelErrors:
    """Those of the family's model; or with ``units``, the sandwich of Liang and Zeger with Stata's correction.

    ``coef`` is (voxels, basis), and the weights summed to ``total_weight`` before they were scaled to 1.
    """
    family = responses.family
    basis = covariates.basis
    width = len(basis)
    if responses.by_rows and family.is_quadratic and family.has_dispersion and units is None:
        dispersion = responses.residual_squares(basis.T, coef.T, responses.weights) / max(basis.shape[1] - width, 1)
        return VoxelErrors(np.sqrt(np.outer(np.sum(covariates.to_params**2, axis=1), dispersion)), 0)
    pairs = (basis[:, None] * basis).reshape(width**2, -1)
    variance = np.empty((len(covariates.to_params), responses.voxels))
    separated = 0
    for voxels, values in responses.images.column_blocks():
        weights = responses.row_weights(voxels)
        rows = np.count_nonzero(weights, axis=0)
        found = family.derivatives(values, responses.offset[:, None] + basis.T @ coef[voxels].T)
        _, slope, curvature = np.where(weights > 0, found, 1) if responses.images.has_gaps else found
        if family.is_piecewise:  # Huber's sandwich, with the curvature averaged over rows
            curvature = np.maximum(np.sum(weights * curvature, axis=0) / weights.sum(axis=0), 1e-100)[None]
        information = weights if family.is_quadratic else weights * curvature
        roots, vectors = np.linalg.eigh((pairs @ information).T.reshape(-1, width, width))
        if not (family.is_quadratic or family.is_piecewise):
            floor = 0 if family.has_dispersion else 1e-2
            separated += int(np.sum(roots[:, 0] < 1e-8 * np.maximum(roots[:, -1], floor)))
        rotated = covariates.to_params @ vectors
        scaled = rotated / np.maximum(roots, 1e-300)[:, None]
        if units is not None:
            inverse = scaled @ vectors.swapaxes(1, 2)
            count = np.count_nonzero(summing(units) @ weights, axis=0)
            correction = count / np.maximum(count - 1, 1) * (rows - 1) / np.maximum(rows - width, 1)
            variance[:, voxels] = correction * _sandwich(inverse, basis, weights * slope, units)
        elif family.has_dispersion:
            dispersion = np.sum(weights * slope**2 / curvature, axis=0) / np.maximum(rows - width, 1)
            variance[:, voxels] = np.sum(rotated * scaled, axis=2).T * dispersion
        else:
            variance[:, voxels] = np.sum(rotated * scaled, axis=2).T / total_weight
    return VoxelErrors(np.sqrt(variance), separated)


def _sandwich(inverse: np.ndarray, basis: np.ndarray, slope: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The summed squares, (columns, voxels), of each unit's influence on the coefficients."""
    sums = summing(units)
    scores = np.array([(sums * row) @ slope for row in basis]).transpose(2, 0, 1)
    with np.errstate(over="ignore"):
        return np.sum((inverse @ scores) ** 2, axis=2).T
