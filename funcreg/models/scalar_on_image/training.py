"""The training rows of a scalar outcome, prepared in the way that every method needs."""

from collections.abc import Callable, Sequence

import numpy as np

from funcreg.matrix import ImageMatrix
from funcreg.models.problem import Solution
from funcreg.models.scalar_on_image.floor import floored
from funcreg.models.space import Space
from funcreg.solvers.columns import ScaledColumns
from funcreg.solvers.coupled.unpenalised import fit_unpenalised
from funcreg.solvers.glm import GLMFit
from funcreg.solvers.maps import each_map

_SEPARATION = (
    "The image separates the outcome perfectly in {rows} rows, so the map's size is arbitrary. "
    "Use fewer components, or a penalised fit that is not rescaled."
)


class TrainingRows:
    """The outcome, covariates and image columns of some rows, and their covariates-only fit.

    Parameters
    ----------
    standardize : bool or "pooled"
        Divide each feature by its SD, each image by one SD, or nothing.
    floors : sequence of float
        For each image, the share of the floor that is put under its features' SDs; empty for no floor.
    """

    def __init__(
        self,
        space: Space,
        images: ImageMatrix,
        design: np.ndarray,
        null: GLMFit,
        standardize: bool | str,
        floors: Sequence[float] = (),
    ) -> None:
        self.space = space
        self.images = images
        self.design = design
        self.null = null
        self.loss = null.loss
        self.covariates = null.covariates
        self.columns = ScaledColumns(images, self.loss.weights, self.covariates)
        if standardize:
            self.columns.factor = self.pooled_factor() if standardize == "pooled" else self._own_factor(floors)

    def _own_factor(self, floors: Sequence[float]) -> np.ndarray:
        variance = self.columns.variance.copy()
        for features, share in zip(self.space.slices, floors, strict=False):
            variance[features] = floored(variance[features], share)
        return _inverse_sd(variance)

    def pooled_factor(self) -> np.ndarray:
        """For each feature, one over the root mean variance of its image's voxels."""
        variance = self.columns.variance.copy()
        for features, domain in zip(self.space.slices, self.space.domains, strict=True):
            variance[features] = variance[features].sum() / domain.size
        return _inverse_sd(variance)

    @staticmethod
    def top(merit: np.ndarray, count: int) -> np.ndarray:
        """The ``count`` features of the highest merit, in their own order."""
        return np.sort(np.argsort(-merit, kind="stable")[:count])

    def regress(
        self,
        scores: np.ndarray,
        to_coef: Callable[[np.ndarray], np.ndarray],
        penalty: np.ndarray | None = None,
    ) -> Solution:
        """Fit the covariates jointly with a few image ``scores``, (rows, k), under an optional quadratic penalty.

        ``to_coef`` turns the scores' coefficients into those of the raw features. The scores may
        have had the covariates removed.
        """
        split = self.design.shape[1]
        padded = None if penalty is None else np.pad(penalty, (split, 0))
        fit = fit_unpenalised(self.loss, np.column_stack([self.design, scores]), padded)
        coef = each_map(to_coef, fit.params[..., split:])
        rest = fit.eta - self.loss.offset - each_map(self.images.times, coef)
        params = (self.covariates.to_params @ (self.covariates.weighted @ rest.T)).T
        separated = fit.separated > self.null.separated
        warnings = (_SEPARATION.format(rows=fit.separated),) if separated else ()
        return Solution(coef, params, fit.converged and not separated, warnings=warnings)


def _inverse_sd(variance: np.ndarray) -> np.ndarray:
    """Zero for a feature that is constant in these rows, which drops it."""
    return np.divide(1, np.sqrt(variance), out=np.zeros(len(variance)), where=variance > 0)
