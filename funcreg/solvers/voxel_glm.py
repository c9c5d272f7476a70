"""An unpenalised regression at every voxel, and the per-voxel derivatives that penalised fits share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from funcreg.errors import InputError
from funcreg.families import Family
from funcreg.matrix import ImageMatrix, MemoryMatrix
from funcreg.matrix.base import block_columns
from funcreg.solvers.glm import Covariates

_MAX_STEPS = 100


@dataclass(frozen=True, eq=False)
class Responses:
    """The response images of some rows, with their offset and their weights, which sum to 1.

    A voxel that a row lacks adds nothing to any sum here.
    """

    family: Family
    images: ImageMatrix
    offset: np.ndarray
    weights: np.ndarray

    @property
    def voxels(self) -> int:
        return self.images.shape[1]

    @property
    def is_quadratic(self) -> bool:
        """Whether every voxel's loss is the same quadratic but for its linear part."""
        return self.family.is_quadratic and not self.images.has_gaps

    @property
    def by_rows(self) -> bool:
        """Whether sums are best taken over blocks of rows, where those lie, and not over blocks of voxels."""
        return self.images.is_streamed and not self.images.has_gaps

    def residual_squares(self, design: np.ndarray, coef: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each voxel's squared residuals from maps (columns, voxels), summed under each column of ``weights``."""
        return self.images.summed(partial(_errors, _squared_difference, coef), weights, self.offset, design)[0]

    def row_weights(self, voxels: slice | np.ndarray) -> np.ndarray:
        """(rows, voxels) or (rows, 1): zero where a row lacks the voxel."""
        weights = self.weights[:, None]
        return weights * self.images.present(voxels) if self.images.has_gaps else weights

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """The weighted inner products, (voxels, vectors), of the responses less the offset; gaps count as filled."""
        weighted = (vectors * self.weights).T
        if self.images.is_streamed:
            return (
                self.images.products(weighted.T, np.zeros(self.voxels), np.ones(self.voxels)).T - self.offset @ weighted
            )
        products = [values.T @ weighted for _, values in self.images.column_blocks()]
        return np.concatenate(products) - self.offset @ weighted

    def mean_error(self, design: np.ndarray, coef: np.ndarray, error: Callable | None = None) -> float:
        """The mean over rows and voxels of the unit deviance, or of ``error``, at maps (columns, voxels)."""
        error = error or self.family.deviance
        if self.by_rows:
            (errors,) = self.images.summed(partial(_errors, error, coef), self.weights, self.offset, design)
            return float(errors.mean())
        total = observed = 0.0
        for voxels, values in self.images.column_blocks():
            errors = error(values, self.offset[:, None] + design @ coef[:, voxels])
            if self.images.has_gaps:
                weights = self.row_weights(voxels)
                total += np.sum(weights * errors, where=weights > 0)
                observed += weights.sum()
            else:
                total += (self.weights @ errors).sum()
                observed += values.shape[1]
        return float(total / observed)

    def pooled(self, design: np.ndarray) -> tuple["Responses", np.ndarray]:
        """Merge rows that share a design and offset, which changes a deviance only by a constant."""
        patterns, index = np.unique(np.column_stack([design, self.offset]), axis=0, return_inverse=True)
        is_poolable = not (self.family.is_piecewise or self.family.is_quadratic or self.images.has_gaps)
        if not is_poolable or 2 * len(patterns) > len(design):
            return self, design
        weights = np.bincount(index.ravel(), self.weights)
        averaging = (index.ravel() == np.arange(len(patterns))[:, None]) * self.weights / weights[:, None]
        means = np.hstack([averaging @ values for _, values in self.images.column_blocks()])
        np.minimum(means, self.family.support.highest, out=means)
        return Responses(self.family, MemoryMatrix(means), patterns[:, -1].copy(), weights), patterns[:, :-1]

    def derivatives(
        self, design: np.ndarray, coef: np.ndarray, voxels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean loss, its gradient and its Hessian at ``voxels``, whose coefficients are ``coef``'s rows."""
        size, width = coef.shape
        if self.by_rows and size > block_columns(len(design)):
            sums = partial(_derivatives_of_rows, self.family, coef, voxels)
            value, gradient, hessian = self.images.summed(sums, self.weights, self.offset, design)
            return value, gradient, hessian
        value = np.empty(size)
        gradient = np.empty((size, width))
        hessian = np.empty((size, width, width))
        multiples = _multiples(self.weights, design)
        step = block_columns(8 * len(design))  # small enough for all of a block's arrays to stay in the cache
        for part in (slice(start, start + step) for start in range(0, size, step)):
            eta = self.offset[:, None] + design @ coef[part].T
            found = self.family.derivatives(self.images.columns(voxels[part]), eta)
            if self.images.has_gaps:
                found = np.where(self.images.present(voxels[part]), found, 0)
            value[part], gradient[part], hessian[part] = _sums(self.family, found, *multiples)
        return value, gradient, hessian


def _multiples(weights: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What each row's loss, slope and curvature are multiplied by."""
    weighted = design * weights[:, None]
    return weights, weighted, (weighted[:, :, None] * design[:, None, :]).reshape(len(design), -1)


def _sums(family: Family, found: Any, weights: np.ndarray, weighted: np.ndarray, pairs: np.ndarray) -> tuple:
    loss, slope, curvature = found
    if family.is_piecewise:  # keeps Newton's step finite where the loss is linear
        flat = (curvature == 0) & (loss > 0)
        curvature[flat] = 0.2 * slope[flat] ** 2 / loss[flat]
    width = weighted.shape[1]
    return weights @ loss, slope.T @ weighted, (curvature.T @ pairs).reshape(-1, width, width)


def _derivatives_of_rows(
    family: Family,
    coef: np.ndarray,
    voxels: np.ndarray,
    block: np.ndarray,
    weights: np.ndarray,
    offset: np.ndarray,
    design: np.ndarray,
) -> tuple:
    found = family.derivatives(block[:, voxels], offset[:, None] + design @ coef.T)
    return _sums(family, found, *_multiples(weights, design))


def _errors(
    error: Callable, coef: np.ndarray, block: np.ndarray, weights: np.ndarray, offset: np.ndarray, design: np.ndarray
) -> tuple[np.ndarray]:
    eta = design @ coef
    eta += offset[:, None]
    return (weights.T @ error(block, eta),)


def _squared_difference(values: np.ndarray, eta: np.ndarray) -> np.ndarray:
    eta -= values
    return np.square(eta, out=eta)


def solve_blocks(hessian: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve each voxel's system; a trace of ridge covers voxels where a level has no events."""
    ridge = 1e-13 * np.trace(hessian, axis1=1, axis2=2) + 1e-100
    return np.linalg.solve(hessian + ridge[:, None, None] * np.eye(hessian.shape[1]), right)


def fit_voxels(responses: Responses, covariates: Covariates) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's coefficients in the covariates' basis, and whether its gradient vanished."""
    basis = covariates.basis
    size = responses.voxels
    if responses.is_quadratic or not len(basis):
        return responses.project(basis), np.ones(size, bool)
    if responses.family.is_quadratic:
        return _least_squares(responses, basis), np.ones(size, bool)
    coef = _start(responses, covariates)
    voxels = np.arange(size)
    value, gradient, hessian = responses.derivatives(basis.T, coef, voxels)
    if not np.isfinite(value).all():
        raise InputError(
            f"The model ({responses.family.label}) overflows, or leaves the link's domain, at some voxels. "
            "Check that the offset is on the link's scale, or choose another link."
        )
    scale = np.trace(hessian, axis1=1, axis2=2) * (value + 1e-3 * value.mean() + 1e-10)
    length = np.ones(size)
    for _ in range(_MAX_STEPS):
        voxels = np.flatnonzero((np.sum(gradient**2, axis=1) > 1e-21 * scale) & (length > 1e-9))
        if not len(voxels):
            break
        step = solve_blocks(hessian[voxels], gradient[voxels, :, None])[..., 0]
        moved = coef[voxels] - length[voxels, None] * step
        trial = responses.derivatives(basis.T, moved, voxels)
        better = trial[0] <= value[voxels] * (1 + 1e-12) + 1e-15
        for array, new in zip((coef, value, gradient, hessian), (moved, *trial), strict=True):
            array[voxels[better]] = new[better]
        length[voxels] = np.where(better, 1.0, length[voxels] / 2)
    return coef, np.sum(gradient**2, axis=1) <= 1e-14 * scale


def _least_squares(responses: Responses, basis: np.ndarray) -> np.ndarray:
    """With gaps. The second step takes out what the trace of ridge left after the first."""
    coef = responses.project(basis)
    for _ in range(2):
        _, gradient, hessian = responses.derivatives(basis.T, coef, np.arange(responses.voxels))
        coef -= solve_blocks(hessian, gradient[..., None])[..., 0]
    return coef


def _start(responses: Responses, covariates: Covariates) -> np.ndarray:
    family = responses.family
    mean = responses.project(np.ones((1, len(responses.weights)))) + responses.weights @ responses.offset
    mean = family.support.inward(mean, 1e-6, floor=1e-6 * mean.max())
    return family.link.predictor(mean) * covariates.constant - covariates.weighted @ responses.offset
