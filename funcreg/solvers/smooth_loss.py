"""What a penalised solver asks of a loss."""

from typing import Any, Protocol

import numpy as np

from funcreg.solvers.hessians import BlockHessian, LowRankHessian
from funcreg.solvers.packed import PackedFactor

Hessian = LowRankHessian | BlockHessian | PackedFactor


class SlopedLoss(Protocol):
    """What it takes to check whether a point is optimal."""

    null_gradient: np.ndarray
    typical_curvature: float

    def gradient(self, point: Any) -> np.ndarray:
        """The gradient in all of the penalised coefficients."""

    def covariate_residual(self, point: Any) -> float:
        """How far the unpenalised coefficients are from optimal, on the scale of the gradient."""


class SmoothLoss(SlopedLoss, Protocol):
    """A loss as a function of the penalised coefficients. Its points have ``coef``."""

    is_quadratic: bool

    def start(self) -> Any:
        """A new point, at which every penalised coefficient is zero."""

    def copy(self, point: Any) -> Any:
        """A point that moves independently of this one."""

    def quadratic(self, point: Any, working: np.ndarray) -> tuple[np.ndarray, Hessian]:
        """The gradient and Hessian over a working set, with the unpenalised coefficients profiled out."""

    def move(self, point: Any, working: np.ndarray, coef: np.ndarray, penalty_change: float) -> bool:
        """Step ``point`` towards new coefficients for a working set; return whether it moved."""
