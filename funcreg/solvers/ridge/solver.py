"""Two ways to find the directions that a ridge fit needs. Either serves every strength of a path.

In both, ``tol`` bounds the length of the objective's gradient, relative to that of the penalty's.
"""

import numpy as np
from scipy import linalg

from funcreg.solvers.glm import GLMFit
from funcreg.solvers.maps import each_map
from funcreg.solvers.orthogonal import orthogonal_part
from funcreg.solvers.paths import GRADIENT_FLOOR
from funcreg.solvers.ridge.coupled import CoupledSubspace
from funcreg.solvers.ridge.newton import RidgeFit, Subspace
from funcreg.solvers.ridge.shifted import MAX_PRODUCTS, Linear, Preconditioner

_ROUNDING = 1e-15  # of an eigenvalue, as a share of the largest
_MOST_DIRECTIONS = 300  # that are held at a time
_MOST_VALUES = 1 << 22  # in those and their scores, unless that would leave very few


def _subspace(null: GLMFit) -> Subspace:
    return (CoupledSubspace if null.loss.family.is_coupled else Subspace)(null)


class SpectralRidge:
    """On every principal component of dense ``features``, (rows, columns), less the covariates."""

    def __init__(self, features: np.ndarray, null: GLMFit) -> None:
        loss = null.loss
        weighted = null.covariates.residuals(features) * np.sqrt(loss.weights)[:, None]
        is_wide = weighted.shape[1] > len(weighted)
        spectrum, vectors = linalg.eigh(
            weighted @ weighted.T if is_wide else weighted.T @ weighted, driver="evd", check_finite=False
        )
        self._rounding = _ROUNDING * spectrum.max(initial=0)
        if is_wide:
            kept = spectrum > len(spectrum) * self._rounding
            spectrum = spectrum[kept]
            self._directions = (vectors[:, kept] / np.sqrt(spectrum)).T @ weighted
        else:
            self._directions = vectors.T
        self._spectrum = np.maximum(spectrum, 0)
        self._is_quadratic = loss.family.is_quadratic
        self._subspace = _subspace(null)
        self._subspace.extend(self._directions @ features.T)
        self._null_gradient = self._subspace.here.slope @ self._subspace.scores.T
        self._floor = GRADIENT_FLOOR * float(np.linalg.norm(self._null_gradient))

    def solve(self, lam: float, tol: float, aim: float) -> RidgeFit:
        """``aim`` is the accuracy to try for, and ``tol`` that which counts as converged."""
        subspace = self._subspace
        if self._is_quadratic and 100 * self._rounding <= aim * lam:
            coef = -self._null_gradient / (self._spectrum + lam)
            return RidgeFit(coef @ self._directions, subspace.params(coef), True)
        residual = subspace.minimise(lam, aim, self._floor, self._spectrum)
        return RidgeFit(subspace.coef @ self._directions, subspace.params(subspace.coef), residual <= tol)

    def degrees_of_freedom(self, lam: float, tol: float) -> float:
        self.solve(lam, tol, tol)
        return self._subspace.degrees_of_freedom(lam)


class KrylovRidge:
    """On the gradients that were met so far, for features that are known only by their products.

    For squared error these span the Krylov space, which is the same for every strength.

    Parameters
    ----------
    times, transposed : callable
        From a row of coefficients for each direction to the rows' scores, and its transpose.
    """

    def __init__(self, times: Linear, transposed: Linear, null: GLMFit, precondition: Preconditioner | None) -> None:
        self._precondition = precondition
        self._times = times
        self._transposed = transposed
        self._covariates = null.covariates
        self._subspace = _subspace(null)
        gradient = self._loss_gradient()
        self._floor = GRADIENT_FLOOR * float(np.linalg.norm(gradient))
        self._directions = np.empty((0, gradient.shape[-1]))
        self._most = int(np.clip(_MOST_VALUES // (gradient.shape[-1] + len(null.loss.weights)), 40, _MOST_DIRECTIONS))
        if self._floor:
            self._extend(gradient)

    def solve(self, lam: float, tol: float, aim: float) -> RidgeFit:
        """Each step reads all of the images, so it aims no further than ``tol``."""
        subspace = self._subspace
        for _ in range(MAX_PRODUCTS):
            inner = subspace.minimise(lam, tol / 10, self._floor)
            coef = subspace.coef @ self._directions
            gradient = self._loss_gradient() + lam * coef
            converged = bool(np.linalg.norm(gradient) <= tol * max(lam * np.linalg.norm(coef), self._floor))
            if converged or not self._floor or not self._extend(self._guided(gradient, lam)):
                break
        return RidgeFit(subspace.coef @ self._directions, subspace.params(subspace.coef), converged and inner <= tol)

    def _guided(self, gradient: np.ndarray, lam: float) -> np.ndarray:
        if (precondition := self._precondition) is None:
            return gradient
        curvature = max(float(np.atleast_2d(self._subspace.here.curvature).sum(axis=1).mean()), 1e-300)
        return each_map(lambda one: precondition(one, lam / curvature), gradient)

    def _loss_gradient(self) -> np.ndarray:
        slope = self._subspace.here.slope
        left = slope - (slope @ self._covariates.basis.T) @ self._covariates.weighted
        return self._transposed(np.atleast_2d(left)).reshape(*slope.shape[:-1], -1)

    def _extend(self, gradient: np.ndarray) -> bool:
        """Add what is new in each predictor's ``gradient``; False if nothing is."""
        gradients = np.atleast_2d(gradient)
        if len(self._directions) + len(gradients) > self._most + 10 * (len(gradients) - 1):
            self._directions = self._subspace.merge() @ self._directions
        if added := sum(self._add(one) for one in gradients if one.any()):
            self._subspace.extend(self._times(self._directions[-added:]))
        return bool(added)

    def _add(self, gradient: np.ndarray) -> bool:
        direction = orthogonal_part(gradient / np.linalg.norm(gradient), self._directions)
        length = np.linalg.norm(direction)
        if length < (0.1 if self._precondition is None else 1e-4):
            return False
        self._directions = np.vstack([self._directions, direction / length])
        return True
