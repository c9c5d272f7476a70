"""The fsgl package's functions, with its summed loss and its vectors in column order."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from funcreg.arguments import as_number, as_tolerance
from funcreg.errors import ConvergenceWarning, InputError, warn
from funcreg.families import Gaussian
from funcreg.methods import FSGL
from funcreg.methods.penalised import PenalisedFitter
from funcreg.models import Setting
from funcreg.models.scalar_on_image import ScalarProblem
from funcreg.parallel import Runner, single_threaded_blas
from funcreg.r import defects
from funcreg.r.inputs import draw_splits, make_study, numbers, outcome_vector, refuse
from funcreg.solvers.fused import FusedPenalty
from funcreg.tuning.search import fold_tolerance


@dataclass(frozen=True, eq=False)
class FsglFit:
    """What `fsgl_fit` returns.

    Attributes
    ----------
    beta : ndarray
        A coefficient for each column of X.
    pred_y : ndarray
        The centred X times ``beta``. As in R, the mean of Y is not added back.
    mse_y : float
        The mean squared error of ``pred_y`` for the centred Y.
    """

    beta: np.ndarray
    pred_y: np.ndarray
    mse_y: float


@dataclass(frozen=True, eq=False)
class FsglCV:
    """What `fsgl_cv` returns.

    Attributes
    ----------
    optimal_lambdas : DataFrame
        For each row of ``alphagamma``: ``alpha``, ``gamma``, ``opt_lambda``, ``opt_mean_cve`` and ``opt_sd_cve``.
    mean_cve, sd_cve : ndarray, (pairs, lambdas)
        The mean and the SD over the folds of their mean squared errors.
    """

    optimal_lambdas: pd.DataFrame
    mean_cve: np.ndarray
    sd_cve: np.ndarray


@dataclass(frozen=True, kw_only=True)
class _SummedLoss(FSGL):
    """``lam`` weighs the penalty against the sum of the training rows' losses, not their mean."""

    def penalty(self, fit: PenalisedFitter, shape: Setting) -> FusedPenalty:
        return super().penalty(fit, shape).times(1 / len(fit.rows))


def fsgl_fit(
    X: Any,
    Y: Any,
    shape: Any,
    groups: Any,
    alpha: float,
    gamma: float,
    lambda_: float,
    mask: Any = None,
    tol: float = 1e-9,
    **unsupported: Any,
) -> FsglFit:
    """The fused sparse group lasso, as fsgl's ``fsgl.fit``.

    Parameters
    ----------
    X : array, (n, p)
        A column for each voxel inside the mask, in R's order: the first axis runs fastest.
    Y : array, (n,)
    shape : tuple of int
        The image's grid. With ``groups`` and ``mask`` it stands for R's K matrix.
    groups, mask : array
        Over the whole grid, as vectors in R's order or as arrays of that shape. Groups count from 1.
    alpha, gamma : float
        The lasso's share against the group term, and their share against the fusion term.
    lambda_ : float
        The overall strength, against half the sum of squared errors.
    tol : float
        As in `funcreg.fit`.
    """
    refuse("fsgl_fit", unsupported)
    method, problem, order = _problem(X, Y, shape, groups, mask)
    setting = _setting(alpha, gamma, lambda_)
    tol = as_tolerance(tol)
    with single_threaded_blas():
        solution = method.fitter(problem, problem.rows).solve(setting, tol, Runner())
    if not solution.converged:
        warn(f"The fit did not converge to tol={tol:g}, so beta is approximate.", ConvergenceWarning)
    score = problem.images.times(solution.coef)
    return FsglFit(solution.coef[order], score - score.mean(), float(np.var(problem.target - score)))


def fsgl_cv(
    X: Any,
    Y: Any,
    shape: Any,
    groups: Any,
    alphagamma: Any,
    lambda_: Any,
    k: int,
    folds: Any = None,
    mask: Any = None,
    *,
    tol: float = 1e-5,
    seed: int | None = None,
    **unsupported: Any,
) -> FsglCV:
    """Cross-validate `fsgl_fit`, as fsgl's ``fsgl.cv``.

    As in R, every fold takes the same ``lambda_`` against its summed loss, and each held-out fold
    is centred on its own means.

    Parameters
    ----------
    alphagamma : array, (pairs, 2)
        Values of alpha and gamma.
    lambda_ : sequence of float
    k : int
        The number of folds.
    folds : array, (n,), optional
        Each row's fold. By default they are drawn at random, from ``seed``.
    X, Y, shape, groups, mask, tol
        As for `fsgl_fit`.
    """
    refuse("fsgl_cv", unsupported)
    method, problem, _ = _problem(X, Y, shape, groups, mask)
    tol = as_tolerance(tol)
    pairs = np.atleast_2d(numbers("alphagamma", alphagamma))
    lambdas = numbers("lambda_", lambda_).ravel()
    if pairs.shape[1:] != (2,):
        raise InputError(f"alphagamma has shape {pairs.shape}. Give a row of alpha and gamma for each pair.")
    splits = draw_splits(len(problem.rows), k, 1, seed, folds)[0]
    if len(splits) != k:
        raise InputError(f"k is {k!r}, but folds has {len(splits)} different labels. Make them agree.")
    if min(len(test) for _, test in splits) < 2:
        raise InputError("A fold of one row has no error once it is centred on its own mean. Give fewer folds.")
    descending = np.argsort(-lambdas, kind="stable")
    paths = [[_setting(alpha, gamma, lam) for lam in lambdas[descending].tolist()] for alpha, gamma in pairs.tolist()]
    errors = np.empty((len(splits), len(pairs), len(lambdas)))
    short = 0
    with single_threaded_blas():
        for fold, (train, test) in enumerate(splits):
            fitter = method.fitter(problem, train)
            images = problem.images.take(test)
            for pair, path in enumerate(paths):
                for at, fit in zip(descending, fitter.walk(path, fold_tolerance(tol)), strict=True):
                    errors[fold, pair, at] = np.var(problem.target[test] - images.times(fit.coef))
                    short += not fit.converged
    if short:
        warn(
            f"{short} of {errors.size} fits did not converge to tol={tol:g}, so their errors are approximate.",
            ConvergenceWarning,
        )
    mean = errors.mean(axis=0)
    sd = errors.std(axis=0, ddof=1)
    best = np.arange(len(pairs)), mean.argmin(axis=1)
    columns = {"opt_lambda": lambdas[best[1]], "opt_mean_cve": mean[best], "opt_sd_cve": sd[best]}
    return FsglCV(pd.DataFrame({"alpha": pairs[:, 0], "gamma": pairs[:, 1]} | columns), mean, sd)


def column_order(mask: np.ndarray) -> np.ndarray:
    """For the voxels of a mask in R's order, their positions in ours."""
    return (np.cumsum(mask).reshape(mask.shape) - 1).T[mask.T]


def _setting(alpha: Any, gamma: Any, lam: Any) -> Setting:
    return {
        "lam": as_number("lambda_", lam),
        "l1_ratio": as_number("alpha", alpha, most=1),
        "fusion": 1 - as_number("gamma", gamma, most=1),
    }


def _problem(X: Any, Y: Any, shape: Any, groups: Any, mask: Any) -> tuple[FSGL, ScalarProblem, np.ndarray]:
    shape = tuple(as_number("A side of shape", side, least=1, whole=True) for side in np.ravel(shape).tolist())
    labels = _on_grid("groups", groups, shape)
    mask = np.ones(shape, bool) if mask is None else _on_grid("mask", mask, shape) != 0
    Y = outcome_vector("Y", Y)
    X = numbers("X", X, len(Y))
    if X.shape[1:] != (mask.sum(),):
        raise InputError(f"X has shape {X.shape}. Give a column for each of the {mask.sum()} voxels inside the mask.")
    if (labels[mask] < 1).any() or (labels[mask] % 1).any():
        raise InputError("groups must give every voxel inside the mask a whole number from 1 up.")
    if np.ptp(labels[mask]) == 0:
        warn(f"This result follows Beer et al. and differs from fsgl: {defects.ONE_GROUP}.")
    images = np.zeros((len(Y), *shape))
    images.T[mask.T] = X.T
    method = _SummedLoss(groups=np.where(mask, labels, 0).astype(int), standardize=False)
    study = make_study(Y, {"X": images}, mask=mask)
    problem = replace(ScalarProblem.of(study, Gaussian()), space=method.spaces(study.domains)[0])
    return method, problem, column_order(mask)


def _on_grid(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = numbers(name, values)
    size = int(np.prod(shape))
    if array.shape not in (shape, (size,), (size, 1)):
        raise InputError(f"{name} has shape {array.shape}. Give {size} values, one for each voxel of the grid {shape}.")
    return array.reshape(shape, order="F")
