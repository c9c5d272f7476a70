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
        responses, size = self.responses(test), self.images.shape[1]

        def direct(coef: np.ndarray, responses: Responses, design: np.ndarray) -> float:
            errors = (error(y, responses.offset[:, None] + design @ coef[:, at]) for at, y in responses.chunks())
            return float(sum((responses.weights @ values).sum() for values in errors)) / size

        if not self.loss.is_quadratic:
            pooled, constant = responses.pooled(design), []

            def through_pooled(fit: Solution) -> float:
                value = direct(fit.coef, *pooled)
                if not constant and np.isfinite(value):
                    constant.append(0.0 if pooled[0] is responses else direct(fit.coef, responses, design) - value)
                return value + sum(constant)

            return through_pooled
        # Squared error is that of the held-out rows' own least-squares fit, plus a distance from that fit.
        covariates = Covariates(design, shares)
        own = responses.project(covariates.basis).T
        least, frame = direct(covariates.to_params @ own, responses, design), covariates.weighted @ design
        return lambda fit: least + float(np.sum((frame @ fit.coef - own) ** 2)) / size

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


def held_out_design(design: Design, weights: np.ndarray, train: np.ndarray, test: np.ndarray) -> np.ndarray:
    """The design of ``test``, where a level that ``train`` lacks takes the training mean of its term."""
    matrix = design.matrix[test]
    for term in design.terms:
        if (new := new_levels(term, train, test)).any():
            columns = design.matrix[np.ix_(train, term.columns)]
            matrix[np.ix_(new, term.columns)] = np.average(columns, axis=0, weights=weights[train])
    return matrix


def new_levels(term: Term, train: np.ndarray, test: np.ndarray) -> np.ndarray:
    """Which of the ``test`` rows have a level of the term that no ``train`` row has."""
    if term.cells is None:
        return np.zeros(len(test), bool)
    return np.bincount(term.cells[train], minlength=term.cells.max() + 1)[term.cells[test]] == 0
