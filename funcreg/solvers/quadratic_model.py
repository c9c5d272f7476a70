"""A loss to second order, with a Hessian small enough to keep whatever the number of rows."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class QuadraticModel:
    """g'(b - b0) + (b - b0)'(diag(d) + F F')(b - b0) / 2."""

    origin: np.ndarray  # (coefficients,) b0
    gradient: np.ndarray  # (coefficients,) g
    diagonal: np.ndarray  # (coefficients,) d, which is positive
    factor: np.ndarray  # (coefficients, rank) F

    def gradient_at(self, coef: np.ndarray) -> np.ndarray:
        step = coef - self.origin
        return self.gradient + self.diagonal * step + self.factor @ (step @ self.factor)

    def subset(self, keep: np.ndarray) -> "QuadraticModel":
        """The model of the coefficients where ``keep`` is true, while the rest are zero."""
        origin = np.where(keep, self.origin, 0.0)
        return QuadraticModel(origin[keep], self.gradient_at(origin)[keep], self.diagonal[keep], self.factor[keep])
