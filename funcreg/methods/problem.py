"""A study as one method sees it under one loss."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from funcreg.data.study import Design, Term
from funcreg.losses import Loss
from funcreg.methods.base import Fitter, Method, Solution, Space
from funcreg.solvers.columns import score
from funcreg.solvers.glm import Covariates
from funcreg.solvers.voxel_glm import Responses


@dataclass(frozen=True, eq=False)
class Problem:
    """All that a fit needs, as arrays with one row per subject.

    Attributes
    ----------
    images : ndarray
        The features in ``space``, or the response's voxels. Folds share it and never copy it.
    outcome : ndarray or None
        None when the image is the response.
    unpenalized : ndarray of bool
        For a response image, the design's columns whose maps are not penalised.
    among_deltas : bool
        Whether candidates differ in the loss's ``delta``, and so are compared on a loss without it.
    """

    method: Method
    loss: Loss
    space: Space
    images: np.ndarray
    outcome: np.ndarray | None
    design: Design
    offset: np.ndarray
    weights: np.ndarray
    unpenalized: np.ndarray
    among_deltas: bool = False

    @property
    def rows(self) -> np.ndarray:
        return np.arange(len(self.weights))

    @cached_property
    def target(self) -> np.ndarray:
        assert self.outcome is not None
        return self.loss.target(self.outcome, self.weights)

    def shares(self, rows: np.ndarray) -> np.ndarray:
        """The weights of some rows, scaled to sum to 1."""
        weights = self.weights[rows]
        return weights / weights.sum()

    def responses(self, rows: np.ndarray) -> Responses:
        return Responses(self.loss, self.images, rows, self.offset[rows], self.shares(rows))

    def fitter(self, rows: np.ndarray) -> Fitter:
        return self.method.fitter(self, rows)

    def scorer(self, train: np.ndarray, test: np.ndarray) -> Callable[[Solution], float]:
        """A function that gives a solution's mean unit deviance on ``test``."""
        design, shares, offset = (
            held_out_design(self.design, self.weights, train, test),
            self.shares(test),
            self.offset[test],
        )
        error = self.loss.delta_free_error if self.among_deltas else self.loss.deviance
        if self.outcome is not None:
            target = self.target[test]
            return lambda fit: float(
                shares @ error(target, offset + design @ fit.params + score(self.images, test, fit.coef))
            )
        return _image_scorer(self.responses(test), design, error)

    def finish(self, solution: Solution, rows: np.ndarray) -> Solution:
        """Put a fit on the scale that users read: optimal scores become log odds, by discriminant analysis."""
        if not self.loss.is_scoring or self.outcome is None:
            return solution
        fitted = self.design.matrix[rows] @ solution.params + score(self.images, rows, solution.coef)
        shares, classes = self.shares(rows), self.outcome[rows]
        prior = shares @ classes
        means = np.array([shares @ (fitted * (1 - classes)) / (1 - prior), shares @ (fitted * classes) / prior])
        within = shares @ (fitted - means[classes.astype(int)]) ** 2 * len(rows) / max(len(rows) - 2, 1)
        distance = means[1] - means[0]
        slope = distance / max(within, 1e-12 * distance**2) if abs(distance) > 1e-12 else 0.0
        covariates = Covariates(self.design.matrix[rows], shares)
        constant = covariates.to_params @ covariates.constant
        shift = np.log(prior / (1 - prior)) - slope * means.mean()
        return replace(solution, coef=slope * solution.coef, params=slope * solution.params + shift * constant)


def _image_scorer(responses: Responses, design: np.ndarray, error: Callable) -> Callable[[Solution], float]:
    """The mean error over rows and voxels, by way of a summary of the images wherever the loss has one."""
    size = responses.matrix.shape[1]
    if responses.loss.is_quadratic:
        # Squared error is that of these rows' own least-squares fit, plus a distance from that fit.
        covariates = Covariates(design, responses.weights)
        own = responses.project(covariates.basis).T
        least, frame = responses.mean_error(design, covariates.to_params @ own), covariates.weighted @ design
        return lambda fit: least + float(np.sum((frame @ fit.coef - own) ** 2)) / size
    pooled, pooled_design = responses.pooled(design)

    def error_at_one_half(part: Responses) -> float:
        level, zeros = np.full((1, size), part.loss.predictor(np.array([0.5]))[0]), np.zeros(len(part.rows))
        return replace(part, offset=zeros).mean_error(zeros[:, None] + 1, level)

    # What pooling takes from the deviance is the same at any mean.
    constant = 0.0 if pooled is responses else error_at_one_half(responses) - error_at_one_half(pooled)
    return lambda fit: constant + pooled.mean_error(pooled_design, fit.coef, error)


def held_out_design(design: Design, weights: np.ndarray, train: np.ndarray, test: np.ndarray) -> np.ndarray:
    """The design of ``test``, where a level that ``train`` lacks takes the training mean of its term."""
    matrix = design.matrix[test]
    for term in design.terms:
        if (new := new_levels(term, train, test)).any():
            columns = design.matrix[np.ix_(train, np.array(term.columns))]
            matrix[np.ix_(new, np.array(term.columns))] = np.average(columns, axis=0, weights=weights[train])
    return matrix


def new_levels(term: Term, train: np.ndarray, test: np.ndarray) -> np.ndarray:
    """Which of the ``test`` rows have a level of the term that no ``train`` row has."""
    if term.cells is None:
        return np.zeros(len(test), bool)
    return np.bincount(term.cells[train], minlength=term.cells.max() + 1)[term.cells[test]] == 0
