"""Unpenalised fits of a coupled loss, and the covariance of their coefficients."""

from typing import cast

import numpy as np

from funcreg.errors import InputError
from funcreg.families.coupled import CoupledFamily
from funcreg.solvers.coupled.curvature import Curvature, inverse_root
from funcreg.solvers.glm import SATURATED, Covariates, Damping, GLMFit, RowLoss, fit_glm

_IGNORED = 1e-10  # the curvature, over the typical one, of a direction that does not change the loss


def fit_unpenalised(loss: RowLoss, design: np.ndarray, penalty: np.ndarray | None = None) -> GLMFit:
    """Under any family."""
    return (fit_coupled if loss.family.is_coupled else fit_glm)(loss, design, penalty)


def fit_coupled(loss: RowLoss, design: np.ndarray, penalty: np.ndarray | None = None) -> GLMFit:
    """As `fit_glm`, by damped Newton steps. A direction that the loss ignores, such as an intercept, stays at zero."""
    covariates = Covariates(design, loss.weights)
    basis = covariates.basis
    count = loss.family.predictors
    shape = (count, len(basis)) if count > 1 else (len(basis),)
    coef = np.zeros(shape)
    coef -= loss.offset @ covariates.weighted.T
    eta = loss.offset + coef @ basis
    here = loss.evaluate(eta)
    if not np.isfinite(here.value):
        raise InputError(
            f"The model ({loss.family.label}) overflows before any image is added. "
            "Check that the offset is on the scale of the linear predictor."
        )
    ridge = np.zeros((len(basis),) * 2) if penalty is None else covariates.to_params.T @ penalty @ covariates.to_params
    ridges = np.kron(np.eye(count), ridge)
    typical = loss.secant_curvature(here.value, here.slope)
    free = _free_directions(loss, basis, ridges)
    gradient = (here.slope @ basis.T + coef @ ridge).ravel() @ free
    objective = here.value + np.vdot(coef @ ridge, coef) / 2
    damping = Damping(loss.family, typical, max(objective, 1e-12))
    hessian = None
    for _ in range(damping.max_steps):
        if damping.is_done(gradient):
            break
        if hessian is None:
            hessian = free.T @ (Curvature.of(loss, eta, here.curvature).matrix(basis) + ridges) @ free
        step = np.linalg.solve(hessian + damping.value * typical * np.eye(len(hessian)), gradient)
        moved = coef - (free @ step).reshape(shape)
        moved_eta = loss.offset + moved @ basis
        there = loss.evaluate(moved_eta)
        moved_objective = there.value + np.vdot(moved @ ridge, moved) / 2
        moved_gradient = (there.slope @ basis.T + moved @ ridge).ravel() @ free
        if damping.accepts(objective - moved_objective, gradient, moved_gradient):
            coef = moved
            eta = moved_eta
            here = there
            objective = moved_objective
            gradient = moved_gradient
            hessian = None

    converged = damping.has_converged(gradient)
    separated = 0
    if free.size and not loss.family.is_piecewise:
        values, vectors = np.linalg.eigh(
            free.T @ (Curvature.of(loss, eta, here.curvature).matrix(basis) + ridges) @ free
        )
        if (flat := values < SATURATED * typical).any():
            separated = _rows_moved((free @ vectors[:, flat]).T.reshape(-1, count, len(basis)) @ basis)
    return GLMFit(loss, covariates, coef, eta, here.value, converged, separated)


def _free_directions(loss: RowLoss, basis: np.ndarray, ridges: np.ndarray) -> np.ndarray:
    """An orthonormal frame of the coefficients that matter. At a linear predictor of zero, those have curvature."""
    count = loss.family.predictors
    if loss.family.is_piecewise:
        return np.eye(count * len(basis))
    zero = np.zeros((count, basis.shape[1]) if count > 1 else basis.shape[1])
    curvature = loss.evaluate(zero).curvature
    values, vectors = np.linalg.eigh(Curvature.of(loss, zero, curvature).matrix(basis) + ridges)
    return vectors[:, values > _IGNORED * curvature.sum()]


def _rows_moved(changes: np.ndarray) -> int:
    """How many rows the directions, (directions, predictors, rows), move apart from the bulk of the rows."""
    apart = np.abs(changes - np.median(changes, axis=2, keepdims=True)).max(axis=(0, 1))
    return max(int(np.sum(apart > 1e-4 * apart.max())), 1)


def free_parameters(fit: GLMFit) -> int:
    """How many of the covariates' coefficients matter, with those of a baseline that has a few."""
    basis = fit.covariates.basis
    return _free_directions(fit.loss, basis, np.zeros(())).shape[1] + len(fit.loss.family.baseline_names)


def covariance(fit: GLMFit, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse Hessian in the coefficients of the fit's ``design``, and each row's share of the gradient in them.

    Both are those of the mean loss, with all coefficients of one predictor together.
    """
    loss = fit.loss
    basis = fit.covariates.basis
    free = _free_directions(loss, basis, np.zeros(()))
    hessian = Curvature.of(loss, fit.eta, loss.evaluate(fit.eta).curvature).matrix(basis)
    root = (
        np.kron(np.eye(loss.family.predictors), fit.covariates.to_params) @ free @ inverse_root(free.T @ hessian @ free)
    )
    return root @ root.T, cast(CoupledFamily, loss.family).row_gradients(loss.target, fit.eta, loss.weights, design)
