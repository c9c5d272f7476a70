"""Ridge regression under squared error, where each new direction takes one pass and serves every strength."""

from collections.abc import Callable

import numpy as np

from funcreg.solvers.orthogonal import orthogonal_part
from funcreg.solvers.paths import GRADIENT_FLOOR
from funcreg.solvers.products.loss import ROUGH_TOL, ProductLoss
from funcreg.solvers.ridge.newton import RidgeFit

Linear = Callable[[np.ndarray], np.ndarray]
Preconditioner = Callable[[np.ndarray, float], np.ndarray]  # about the inverse of the covariance plus a ridge

MAX_PRODUCTS = 3000  # at one strength
_MOST_VALUES = 1 << 23  # in the directions that are held at a time, unless that would leave very few
_GROWTH = 8


class ShiftedRidge:
    """The best fit within the directions so far, whose products with the Hessian give its gradient without a pass.

    Parameters
    ----------
    lift, lower : callable
        From the features' coefficients to the map, and its transpose.
    others : ndarray
        The rows of the images that are held out. Each fit comes with their scores.
    """

    def __init__(
        self, loss: ProductLoss, lift: Linear, lower: Linear, others: np.ndarray, precondition: Preconditioner | None
    ) -> None:
        self._loss = loss
        self._lift = lift
        self._lower = lower
        self._others = others
        self._precondition = precondition
        gradient = lower(loss.start.gradient[0])
        self._size = float(np.linalg.norm(gradient))
        self._gradient = gradient / (self._size or 1.0)  # so that single precision holds any units
        self._most = int(np.clip(_MOST_VALUES // len(gradient), 40, 300))
        self._count = 0
        self._held: list[np.ndarray] = []  # the directions, their products, and their scores
        self._inner = np.empty((0, 0))  # of the first two
        self._right = np.empty(0)

    def solve(self, lam: float, tol: float, aim: float) -> RidgeFit:
        """Each step reads all of the images, so it aims no further than ``tol``."""
        if not self._held:
            widths = len(self._gradient), len(self._gradient), len(self._others)
            self._held = [np.empty((0, width), np.float32 if tol >= ROUGH_TOL else float) for width in widths]
        for _ in range(MAX_PRODUCTS):
            multiples = -np.linalg.solve(self._inner + lam * np.eye(self._count), self._right)
            coef, bend, scores = self._combined(multiples)
            gradient = self._gradient + bend + lam * coef
            converged = bool(np.linalg.norm(gradient) <= tol * max(lam * np.linalg.norm(coef), GRADIENT_FLOOR))
            if converged:
                break
            if self._count == self._most:
                self._restart(coef, bend, scores)
            if not self._extend(gradient, lam, tol):
                break
        coef *= self._size
        voxels = self._lift(coef)
        params = self._loss.params(voxels, self._loss.start.covariate_coef[0] - self._loss.taken(voxels))
        return RidgeFit(coef, params, converged, self._loss.raw_scores(voxels, self._size * scores))

    def _combined(self, multiples: np.ndarray) -> list[np.ndarray]:
        return [(multiples.astype(rows.dtype) @ rows[: self._count]).astype(float) for rows in self._held]

    def _restart(self, *fit: np.ndarray) -> None:
        self._count = 0
        self._inner, self._right = np.empty((0, 0)), np.empty(0)
        self._add(*(values / np.linalg.norm(fit[0]) for values in fit))

    def _extend(self, gradient: np.ndarray, lam: float, tol: float) -> bool:
        """False if the gradient holds nothing new."""
        direction = gradient if self._precondition is None else self._precondition(gradient, lam / self._loss.curvature)
        known = self._held[0][: self._count]
        direction = orthogonal_part(direction / np.linalg.norm(direction), known)
        if (length := np.linalg.norm(direction)) < 1e-4:
            return False
        direction = (direction / length).astype(known.dtype).astype(float)
        scores, bend = self._loss.change(self._lift(direction), tol)
        self._add(direction, self._lower(bend), scores[self._others])
        return True

    def _add(self, direction: np.ndarray, bend: np.ndarray, scores: np.ndarray) -> None:
        count = self._count
        if count == len(self._held[0]):
            self._held = [np.concatenate([rows, np.empty((_GROWTH, rows.shape[1]), rows.dtype)]) for rows in self._held]
        for rows, row in zip(self._held, (direction, bend, scores), strict=True):
            rows[count] = row
        directions, bends = (rows[: count + 1] for rows in self._held[:2])
        self._inner = np.pad(self._inner, (0, 1))
        self._inner[-1] = np.einsum("kj,j->k", bends, directions[-1], dtype=float)
        self._inner[:, -1] = np.einsum("kj,j->k", directions, bends[-1], dtype=float)
        self._right = np.append(self._right, direction @ self._gradient)
        self._count += 1
