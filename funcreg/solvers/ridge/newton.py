"""Ridge regression on a few orthonormal directions, by Newton's method."""

import math
from typing import NamedTuple

import numpy as np

from funcreg.compiled import kernel
from funcreg.solvers.glm import GLMFit
from funcreg.solvers.vectors import add, add_weighted, dot, weighted_dot

_MAX_STEPS = 300
_MAX_CONJUGATE_STEPS = 60
_LEAST_DAMPING = 1e-12


class RidgeFit(NamedTuple):
    """The coefficients of the features and of the design; and the held-out rows' scores, if they came free."""

    coef: np.ndarray
    params: np.ndarray
    converged: bool
    scores: np.ndarray | None = None


class Subspace:
    """A fit whose coefficients are confined to some orthonormal directions. It starts without the image.

    Attributes
    ----------
    position : ndarray
        The coefficients of the covariates' basis, and then those of the directions; a row for each predictor
        if there are several.
    here : Derivatives
        The loss at that position.
    """

    def __init__(self, null: GLMFit) -> None:
        self._loss = null.loss
        self._covariates = null.covariates
        self._split = len(null.covariates.basis)
        self._columns = null.covariates.basis  # a row for each coefficient
        self._loadings = np.empty((0, self._split))  # what the covariates took from each direction's scores
        self._size = 0.0
        self.position = null.coef
        self.here = null.loss.evaluate(null.eta)
        self._secant = null.loss.secant_curvature(self.here.value, self.here.slope)
        self._resolution = 1e-13 * self.here.value
        self._damping = 0.1 if null.loss.family.is_piecewise else _LEAST_DAMPING

    @property
    def coef(self) -> np.ndarray:
        return self.position[..., self._split :]

    @property
    def scores(self) -> np.ndarray:
        """(directions, rows), less their regression on the covariates."""
        return self._columns[self._split :]

    def params(self, coef: np.ndarray) -> np.ndarray:
        """The design's coefficients, beside the directions' ``coef``."""
        return (self._covariates.to_params @ (self.position[..., : self._split] - coef @ self._loadings).T).T

    def extend(self, scores: np.ndarray) -> None:
        """Add directions, given by the rows' scores on each."""
        loadings = scores @ self._covariates.weighted.T
        scores = scores - loadings @ self._covariates.basis
        self._columns = np.vstack([self._columns, scores])
        self._loadings = np.vstack([self._loadings, loadings])
        self._size = max(self._size, math.sqrt((scores**2 @ self._loss.weights).max(initial=0)))
        self.position = np.concatenate([self.position, np.zeros((*self.position.shape[:-1], len(scores)))], axis=-1)

    def merge(self) -> np.ndarray:
        """Replace the directions by those in which the fit lies, and return the latter in terms of the former."""
        frame = np.linalg.qr(np.atleast_2d(self.coef).T)[0].T
        self._columns = np.vstack([self._columns[: self._split], frame @ self.scores])
        self._loadings = frame @ self._loadings
        self.position = np.concatenate([self.position[..., : self._split], self.coef @ frame.T], axis=-1)
        return frame

    def minimise(self, lam: float, tol: float, floor: float, spectrum: np.ndarray | None = None) -> float:
        """Aim at a gradient of ``tol`` times the penalty's or ``floor``, and return the share that was reached.

        ``spectrum`` is the variances of the directions' scores, if those are uncorrelated.
        """
        ridge = np.repeat([0.0, lam], [self._split, len(self._loadings)])
        scale = np.repeat([self._size, 1.0], [self._split, len(self._loadings)])
        gradient = self.here.slope @ self._columns.T + ridge * self.position
        for _ in range(_MAX_STEPS):
            size = max(lam * math.sqrt(np.vdot(self.coef, self.coef)), floor, 1e-300)
            residual = float(np.linalg.norm(scale * gradient)) / size
            if residual <= tol:
                break
            accuracy = min(0.1, max(0.3 * tol / residual, 0.01))
            moved = self._search(self._step(gradient, ridge, spectrum, accuracy), gradient, ridge, scale)
            if moved is None:
                break
            gradient = moved
        return residual

    def _step(
        self, gradient: np.ndarray, ridge: np.ndarray, spectrum: np.ndarray | None, accuracy: float
    ) -> np.ndarray:
        curvature = self.here.curvature + self._damping * self._secant * self._loss.weights
        if spectrum is not None:
            diagonal = curvature.sum() * np.append(np.ones(self._split), spectrum) + ridge
            step = np.zeros(len(gradient))
            if _conjugate_gradients(self._columns, curvature, ridge, diagonal, -gradient, accuracy, step):
                return step
        root = self._columns * np.sqrt(curvature)
        hessian = root @ root.T + np.diag(ridge)
        try:
            return -np.linalg.solve(hessian, gradient)
        except np.linalg.LinAlgError:  # at the edge of a link's domain, one row's curvature swamps the rest
            return -np.linalg.lstsq(hessian, gradient, rcond=None)[0]

    def _search(
        self, step: np.ndarray, gradient: np.ndarray, ridge: np.ndarray, scale: np.ndarray
    ) -> np.ndarray | None:
        """Move as far along ``step`` as does good, and return the gradient there; None if no move does."""
        before = self.here.value + np.vdot(ridge * self.position, self.position) / 2
        for halvings in range(40):
            length = 0.5**halvings
            position = self.position + length * step
            there = self._loss.evaluate(self._loss.offset + position @ self._columns)
            gain = before - there.value - np.vdot(ridge * position, position) / 2
            if not gain >= -self._resolution:
                continue
            moved = there.slope @ self._columns.T + ridge * position
            if gain > self._resolution:
                is_better = gain >= -0.01 * length * np.vdot(gradient, step)
            else:  # the objective no longer resolves a gain, but its gradient still does
                is_better = np.linalg.norm(scale * moved) < 0.99 * np.linalg.norm(scale * gradient)
            if is_better:
                self.position = position
                self.here = there
                relaxed = max(self._damping / 10, _LEAST_DAMPING)
                self._damping = min(max(4 * self._damping, 1e-6), 1.0) if halvings > 1 else relaxed
                return moved
        return None

    def degrees_of_freedom(self, lam: float) -> float:
        """The trace of the hat matrix of the last Newton step."""
        root = self._columns * np.sqrt(self.here.curvature)
        hessian = root @ root.T
        ridge = np.repeat([_LEAST_DAMPING * self._secant, lam], [self._split, len(self._loadings)])
        return float(np.trace(np.linalg.solve(hessian + np.diag(ridge), hessian)))


@kernel
def _conjugate_gradients(
    columns: np.ndarray,
    curvature: np.ndarray,
    ridge: np.ndarray,
    diagonal: np.ndarray,
    residual: np.ndarray,
    accuracy: float,
    out: np.ndarray,
) -> bool:
    """Solve for a Newton step, preconditioned by the Hessian that equal curvatures would give."""
    direction = residual / diagonal
    size = first = dot(residual, direction)
    for _ in range(_MAX_CONJUGATE_STEPS):
        change = np.zeros(len(curvature))
        for k in range(len(out)):
            add(change, direction[k], columns[k])
        product = np.empty(len(out))
        for k in range(len(out)):
            product[k] = weighted_dot(curvature, columns[k], change)
        add_weighted(product, 1.0, ridge, direction)
        length = size / dot(direction, product)
        add(out, length, direction)
        add(residual, -length, product)
        preconditioned = residual / diagonal
        last = size
        size = dot(residual, preconditioned)
        if size <= accuracy**2 * first:
            return True
        add(preconditioned, size / last, direction)
        direction = preconditioned
    return False
