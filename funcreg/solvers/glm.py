"""Unpenalised fits of a scalar outcome, which every path starts from."""

from dataclasses import dataclass

import numpy as np

from funcreg.errors import InputError
from funcreg.losses import Loss, kernels

_MAX_STEPS = 300
# A row whose curvature has fallen this far below the typical one is being fitted at infinity.
_SATURATED = 1e-9


class Covariates:
    """An orthonormal basis of a design's columns, under weights that sum to 1.

    Columns that are aliased in these rows, as in a fold that lacks a level, add nothing to it.

    Attributes
    ----------
    basis : ndarray, (rank, rows)
    to_params : ndarray, (columns, rank)
        Turns coefficients of the basis into coefficients of the design.
    constant : ndarray
        The coefficients, in the basis, of a column of ones.
    """

    def __init__(self, design: np.ndarray, weights: np.ndarray) -> None:
        root = np.sqrt(weights)
        weighted = design * root[:, None]
        norms = np.linalg.norm(weighted, axis=0)
        norms[norms == 0] = np.inf
        left, values, right = np.linalg.svd(weighted / norms, full_matrices=False)
        keep = values > 1e-12 * values.max(initial=0)
        self.basis = np.ascontiguousarray(left[:, keep].T / root)
        self.weighted = self.basis * weights
        self.to_params = right[keep].T / values[keep] / norms[:, None]
        self.constant = self.weighted.sum(axis=1)
        self.has_constant = bool(np.abs(1 - self.constant @ self.basis).max() < 1e-7)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """What a least-squares fit on the covariates leaves of ``values``, whose first axis is the rows."""
        return values - self.basis.T @ (self.weighted @ values)


@dataclass(frozen=True, eq=False)
class Outcome:
    """The training rows' side of a loss. The weights sum to 1."""

    loss: Loss
    target: np.ndarray
    offset: np.ndarray
    weights: np.ndarray

    def evaluate(self, eta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The mean loss, and each row's share of its slope and curvature."""
        out = np.empty((3, len(eta)))
        return kernels.evaluate(self.loss.code, self.target, eta, self.weights, out), out[1], out[2]

    def secant_curvature(self, value: float, slope: np.ndarray) -> float:
        """A typical curvature that is positive even where the loss is linear: 1 for squared error."""
        return float(slope @ (slope / self.weights) / (2 * value)) if value > 0 and slope.any() else 1.0


@dataclass(frozen=True, eq=False)
class GLMFit:
    """``coef`` is in the covariates' basis; ``separated`` counts the rows that are fitted at infinity."""

    coef: np.ndarray
    eta: np.ndarray
    value: float
    converged: bool
    separated: int


def fit_glm(outcome: Outcome, covariates: Covariates, penalty: np.ndarray | None = None) -> GLMFit:
    """Minimise the loss, plus d'Pd/2 for a ``penalty`` P on the design's coefficients d.

    Damped Fisher scoring, run to the limit of precision.
    """
    basis, loss = covariates.basis, outcome.loss
    coef, eta = _start(outcome, covariates)
    value, slope, curvature = outcome.evaluate(eta)
    if (loss.is_quadratic and penalty is None) or not len(basis):
        return GLMFit(coef, eta, value, True, 0)
    ridge = np.zeros((len(basis),) * 2) if penalty is None else covariates.to_params.T @ penalty @ covariates.to_params
    typical, gradient = outcome.secant_curvature(value, slope), basis @ slope + ridge @ coef
    objective = first = value + coef @ ridge @ coef / 2
    damping = 0.1 if loss.is_piecewise else 1e-14
    for _ in range(_MAX_STEPS):
        if gradient @ gradient <= 1e-25 * typical * first or damping > 1e8:
            break
        hessian = (basis * (curvature + damping * typical * outcome.weights)) @ basis.T + ridge
        moved = coef - np.linalg.solve(hessian, gradient)
        trial = outcome.evaluate(new_eta := outcome.offset + moved @ basis)
        new_objective, new_gradient = trial[0] + moved @ ridge @ moved / 2, basis @ trial[1] + ridge @ moved
        # Near the optimum the objective no longer resolves a gain, but its gradient still does.
        gain = objective - new_objective
        if gain > 1e-12 * first or (gain > -1e-12 * first and new_gradient @ new_gradient < gradient @ gradient):
            coef, eta, objective, gradient, (value, slope, curvature) = (
                moved,
                new_eta,
                new_objective,
                new_gradient,
                trial,
            )
            damping = max(damping / 10, 1e-14)
        else:
            damping = max(10 * damping, 1e-3)
    converged = bool(gradient @ gradient <= 1e-16 * typical * first)
    saturated = curvature < _SATURATED * typical * outcome.weights
    # Extreme rows alone are no separation: that also leaves some direction without any curvature.
    separated = (
        loss.support in ("proportion", "nonnegative")
        and saturated.any()
        and np.linalg.eigvalsh((basis * curvature) @ basis.T + ridge)[0] < _SATURATED * typical
    )
    return GLMFit(coef, eta, value, converged, int(saturated.sum()) if separated else 0)


def _start(outcome: Outcome, covariates: Covariates) -> tuple[np.ndarray, np.ndarray]:
    """The first of several least-squares starts at which the loss is finite."""
    loss, target = outcome.loss, outcome.target
    centre = outcome.weights @ target
    if loss.support in ("proportion", "nonnegative") and not loss.is_piecewise:
        centre = np.clip(centre, 1e-8, 1 - 1e-8 if loss.support == "proportion" else np.inf)
    for share in (1.0,) if loss.is_quadratic else (0.5, 0.0, 0.9):
        working = loss.predictor(share * target + (1 - share) * centre) - outcome.offset
        if np.isfinite(working).all():
            coef = covariates.weighted @ working
            eta = outcome.offset + coef @ covariates.basis
            if np.isfinite(outcome.evaluate(eta)[0]):
                return coef, eta
    raise InputError(
        f"The model ({loss.label}) overflows, or leaves the link's domain, before any image is added. "
        "Check that the offset is on the link's scale, such as offset(log(time)), or choose another link."
    )
