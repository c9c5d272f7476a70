"""An unpenalised regression at every voxel, and the per-voxel derivatives that penalised fits share."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from funcreg.compiled import kernel
from funcreg.errors import InputError
from funcreg.losses import Loss, kernels
from funcreg.solvers.columns import read_only
from funcreg.solvers.glm import Covariates

_CHUNK = 1 << 18  # values converted to double precision at a time
_MAX_STEPS = 100


@dataclass(frozen=True, eq=False)
class Responses:
    """Some rows of a shared matrix of response images. The offset and weights, which sum to 1, are theirs."""

    loss: Loss
    matrix: np.ndarray
    rows: np.ndarray
    offset: np.ndarray
    weights: np.ndarray

    def chunks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The rows over a run of voxels at a time, in double precision, so that memory stays bounded."""
        width = max(64, _CHUNK // len(self.rows))
        for start in range(0, self.matrix.shape[1], width):
            voxels = slice(start, start + width)
            yield voxels, np.asarray(self.matrix[self.rows, voxels], float)

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """The weighted inner products, (voxels, vectors), of the responses less the offset."""
        weighted = (vectors * self.weights).T
        return np.concatenate([values.T @ weighted for _, values in self.chunks()]) - self.offset @ weighted

    def mean_error(self, design: np.ndarray, coef: np.ndarray, error: Callable | None = None) -> float:
        """The mean over rows and voxels of the unit deviance, or of ``error``, at maps (columns, voxels)."""
        error = error or self.loss.deviance
        errors = (error(values, self.offset[:, None] + design @ coef[:, voxels]) for voxels, values in self.chunks())
        return float(sum((self.weights @ values).sum() for values in errors)) / self.matrix.shape[1]

    def pooled(self, design: np.ndarray) -> tuple["Responses", np.ndarray]:
        """Merge rows that share a design and offset, which changes a deviance only by a constant."""
        patterns, index = np.unique(np.column_stack([design, self.offset]), axis=0, return_inverse=True)
        if self.loss.is_piecewise or self.loss.is_quadratic or 2 * len(patterns) > len(design):
            return self, design
        weights = np.bincount(index.ravel(), self.weights)
        means = np.zeros((len(patterns), self.matrix.shape[1]))
        for row, pattern, weight in zip(self.rows, index.ravel(), self.weights, strict=True):
            means[pattern] += weight / weights[pattern] * self.matrix[row].astype(float)
        if self.loss.support == "proportion":
            np.minimum(means, 1, out=means)
        return Responses(self.loss, means, np.arange(len(means)), patterns[:, -1].copy(), weights), patterns[:, :-1]

    def derivatives(
        self, design: np.ndarray, coef: np.ndarray, voxels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean loss, its gradient and its Hessian at ``voxels``, whose coefficients are ``coef``'s rows."""
        size, width = coef.shape
        out = np.zeros(size), np.zeros((size, width)), np.zeros((size, width, width))
        arrays = (np.ascontiguousarray(a, float) for a in (design, self.offset, self.weights, coef))
        _derivatives(self.loss.code, read_only(self.matrix), np.array(self.rows), voxels, *map(read_only, arrays), *out)
        return out


@kernel
def _derivatives(
    code: kernels.Code,
    matrix: np.ndarray,
    rows: np.ndarray,
    voxels: np.ndarray,
    design: np.ndarray,
    offset: np.ndarray,
    weights: np.ndarray,
    coef: np.ndarray,
    value: np.ndarray,
    gradient: np.ndarray,
    hessian: np.ndarray,
) -> None:
    width = design.shape[1]
    for start in range(0, len(voxels), 64):
        for i in range(len(rows)):
            for v in range(start, min(start + 64, len(voxels))):
                eta = offset[i]
                for a in range(width):
                    eta += design[i, a] * coef[v, a]
                loss, slope, curvature = kernels.point(code, float(matrix[rows[i], voxels[v]]), eta)
                if curvature == 0.0 and 0.0 < loss < math.inf:
                    curvature = 0.2 * slope * slope / loss  # keeps Newton's step finite where Huber is linear
                value[v] += weights[i] * loss
                for a in range(width):
                    gradient[v, a] += weights[i] * slope * design[i, a]
                    part = weights[i] * curvature * design[i, a]
                    for b in range(width):
                        hessian[v, a, b] += part * design[i, b]


def solve_blocks(hessian: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve each voxel's system; a trace of ridge covers voxels where a level has no events."""
    ridge = 1e-13 * np.trace(hessian, axis1=1, axis2=2) + 1e-100
    return np.linalg.solve(hessian + ridge[:, None, None] * np.eye(hessian.shape[1]), right)


def fit_voxels(responses: Responses, covariates: Covariates) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's coefficients in the covariates' basis, and whether its gradient vanished."""
    basis, size = covariates.basis, responses.matrix.shape[1]
    if responses.loss.is_quadratic or not len(basis):
        return responses.project(basis), np.ones(size, bool)
    coef, voxels = _start(responses, covariates), np.arange(size)
    value, gradient, hessian = responses.derivatives(basis.T, coef, voxels)
    if not np.isfinite(value).all():
        raise InputError(
            f"The model ({responses.loss.label}) overflows, or leaves the link's domain, at some voxels. "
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


def _start(responses: Responses, covariates: Covariates) -> np.ndarray:
    loss = responses.loss
    mean = responses.project(np.ones((1, len(responses.rows)))) + responses.weights @ responses.offset
    if loss.support != "real":
        mean = np.clip(mean, 1e-6 * mean.max(), 1 - 1e-6 if loss.support == "proportion" else np.inf)
    return loss.predictor(mean) * covariates.constant - covariates.weighted @ responses.offset
