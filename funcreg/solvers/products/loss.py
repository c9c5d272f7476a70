"""The loss of a scalar outcome at any map, with the covariates fitted beside it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from funcreg.errors import InputError
from funcreg.matrix import ImageMatrix
from funcreg.solvers.coupled.unpenalised import fit_unpenalised
from funcreg.solvers.glm import GLMFit

ROUGH_TOL = 1e-4  # a fit that is no tighter takes its products in single precision


class Evaluated(NamedTuple):
    """The loss at some maps. Each array has a row for each linear predictor."""

    value: float
    gradient: np.ndarray
    scores: np.ndarray  # of every row of the images, less that of their centre
    covariate_coef: np.ndarray

    def towards(self, other: "Evaluated", share: float, bend: float) -> "Evaluated":
        """Part of the way to another point of a quadratic loss, whose second derivative on that way is ``bend``."""
        mixed = [mine + share * (theirs - mine) for mine, theirs in zip(self, other, strict=True)]  # type: ignore[operator]
        return Evaluated(mixed[0] - share * (1 - share) * bend / 2, *mixed[1:])


class ProductLoss:
    """The mean loss on some ``rows`` of the images. A pass scores the other rows too, at no cost.

    ``centre`` is subtracted from each image; it must be zero in a model without a constant.
    """

    def __init__(self, images: ImageMatrix, rows: np.ndarray, centre: np.ndarray, null: GLMFit) -> None:
        self._images = images
        self._rows = rows
        self._centre = centre
        self._null = null
        self._ones = np.ones(len(centre))
        covariates = null.covariates
        family = null.loss.family
        self.is_quadratic = family.is_quadratic and not family.is_coupled
        value, slope, curvature = null.loss.evaluate(null.eta)
        self.curvature = null.loss.secant_curvature(value, slope)
        slope = self._beyond_covariates(slope)
        found = self._products(images, np.vstack([slope, covariates.weighted]) if self.is_quadratic else slope)
        self._loadings = found[len(slope) :]  # what the covariates take from each column
        self._gain = self._on_all_rows(curvature) if self.is_quadratic else curvature
        scores = np.zeros((len(slope), len(images)))
        self.start = Evaluated(value, found[: len(slope)].copy(), scores, np.atleast_2d(null.coef))

    def change(self, step: np.ndarray, tol: float) -> tuple[np.ndarray, np.ndarray]:
        """Under squared error, what a step of the map adds to the scores and to the gradient. It takes one pass."""
        taken = np.zeros(len(self._images))
        taken[self._rows] = (self._loadings @ step) @ self._null.covariates.basis
        return self._view(tol).there_and_back(step, self._gain, -self._gain * taken, self._centre)

    def moved(self, here: Evaluated, step: np.ndarray, tol: float) -> Evaluated | None:
        """After a step of the maps; None if the loss is not finite there."""
        if self.is_quadratic:
            scores, bend = self.change(step[0], tol)
            value = here.value + step[0] @ (here.gradient[0] + bend / 2)
            return Evaluated(value, here.gradient + bend, here.scores + scores, here.covariate_coef - self.taken(step))
        images = self._view(tol)
        scores = here.scores + images.scores(step) - (step @ self._centre)[:, None]
        covariates = self._null.covariates
        loss = self._null.loss
        taken = scores[:, self._rows] @ covariates.weighted.T
        left = (scores[:, self._rows] - taken @ covariates.basis).reshape(self._null.eta.shape)
        try:
            fit = fit_unpenalised(replace(loss, offset=loss.offset + left), covariates.basis.T)
        except InputError:
            return None
        gradient = self._products(images, self._beyond_covariates(loss.evaluate(fit.eta).slope))
        return Evaluated(fit.value, gradient, scores, np.atleast_2d(fit.params) - taken)

    def taken(self, maps: np.ndarray) -> np.ndarray:
        """Under squared error, by how much these maps lower the covariates' coefficients."""
        return maps @ self._loadings.T

    def params(self, maps: np.ndarray, covariate_coef: np.ndarray) -> np.ndarray:
        """The design's coefficients, beside the images as they are."""
        covariates = self._null.covariates
        return (covariate_coef - np.multiply.outer(maps @ self._centre, covariates.constant)) @ covariates.to_params.T

    def raw_scores(self, maps: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return scores + (maps @ self._centre)[..., None]

    def _view(self, tol: float) -> ImageMatrix:
        return self._images.rough() if tol >= ROUGH_TOL else self._images

    def _beyond_covariates(self, slope: np.ndarray) -> np.ndarray:
        covariates = self._null.covariates
        return np.atleast_2d(slope - (slope @ covariates.basis.T) @ covariates.weighted)

    def _products(self, images: ImageMatrix, values: np.ndarray) -> np.ndarray:
        return images.take(self._rows).products(values, self._centre, self._ones)

    def _on_all_rows(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._rows, values, len(self._images))
