"""The arrays of a response image, and the fits that need no method."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from funcreg.errors import InputError
from funcreg.models.designs import held_out_design
from funcreg.models.image_on_scalar.objective import ResponseObjective
from funcreg.models.problem import Objective, Problem, Scaling, Solution, Tile
from funcreg.solvers.glm import Covariates
from funcreg.solvers.mixed import degrees_of_freedom
from funcreg.solvers.units import is_constant_within
from funcreg.solvers.voxel_glm import Responses, fit_voxels


@dataclass(frozen=True, eq=False)
class ResponseProblem(Problem):
    """A response image's problem.

    Attributes
    ----------
    unpenalized : ndarray of bool
        The design's columns whose maps bear no penalty.
    groups : ndarray or None
        Each row's independent unit.
    random_levels : ndarray or None
        Each row's level of the random intercept.
    """

    unpenalized: np.ndarray
    groups: np.ndarray | None = None
    random_levels: np.ndarray | None = None

    fills_gaps = False
    empty_warning = "Cross-validation prefers no effect anywhere: every penalised map is zero."

    @property
    def strata(self) -> np.ndarray:
        return np.zeros(len(self.weights))

    @property
    def observations(self) -> int:
        return int(self.images.present().sum()) if self.images.has_gaps else math.prod(self.images.shape)

    def responses(self, rows: np.ndarray) -> Responses:
        return Responses(self.family, self.images.take(rows), self.offset[rows], self.shares(rows))

    def voxelwise(self) -> Solution:
        """The unpenalised fit at each voxel."""
        covariates = Covariates(self.design.matrix, self.shares())
        coef, converged = fit_voxels(self.responses(self.rows), covariates)
        return self.around(covariates.to_params @ coef.T, bool(converged.all()))

    def check(self, response: str) -> tuple[str, ...]:
        self.family.check_response_image()
        if self.random_levels is not None:
            self._check_random_intercept(self.random_levels)
        return ()

    def _check_random_intercept(self, levels: np.ndarray) -> None:
        if not self.family.has_additive_errors:
            raise InputError(
                f"A random intercept needs the Gaussian family with the identity link, not {self.family.label}. "
                "Leave it out and give its column as groups, which tests and standard errors then respect."
            )
        if self.groups is not None and not is_constant_within(levels, self.groups):
            raise InputError(
                "Some level of the random intercept lies in several of the groups, which are then not independent. "
                "Leave groups out, or give a column that each level lies within, such as the family."
            )
        within, between = degrees_of_freedom(self.design.matrix, levels)
        if within < 1:
            raise InputError(
                "Too few levels of the random intercept have several rows to tell its variance from the residual "
                "one. Leave it out."
            )
        if between < 1:
            raise InputError(
                "The formula's other terms leave nothing between the levels of the random intercept, as when its "
                "column is also a fixed term. Keep one of the two."
            )

    def objective(self, rows: np.ndarray, scaling: Scaling, tiles: Sequence[Tile], method: str) -> Objective:
        if self.random_levels is not None:
            raise InputError(
                f"{method} has no random intercept. Use method='voxelwise'; or leave the random intercept out, and "
                "give its column as groups."
            )
        if self.unpenalized.all():
            raise InputError(
                f"Every term is in unpenalized, which leaves {method} nothing to penalise. "
                "Give unpenalized=(), or use method='voxelwise'."
            )
        return ResponseObjective(self.responses(rows), self.design.matrix[rows], ~self.unpenalized, scaling, tiles)

    def scorer(self, train: np.ndarray, test: np.ndarray) -> Callable[[Solution], float]:
        """The mean error over rows and voxels, by way of a summary of the images wherever the loss has one."""
        responses = self.responses(test)
        design = held_out_design(self.design, self.weights, train, test)
        if responses.is_quadratic:
            # Squared error is that of these rows' own least-squares fit, plus a distance from that fit.
            covariates = Covariates(design, responses.weights)
            own = responses.project(covariates.basis).T
            least = responses.mean_error(design, covariates.to_params @ own)
            frame = covariates.weighted @ design
            return lambda fit: least + float(np.sum((frame @ fit.coef - own) ** 2)) / responses.voxels
        error = partial(self.family.held_out_error, among_families=self.among_families)
        pooled, pooled_design = responses.pooled(design)
        # What pooling takes from the deviance is the same at any mean.
        constant = 0.0 if pooled is responses else _error_at_one_half(responses) - _error_at_one_half(pooled)
        return lambda fit: constant + pooled.mean_error(pooled_design, fit.coef, error)

    def around(self, coef: np.ndarray, converged: bool) -> Solution:
        return Solution(coef, np.empty(0), converged)

    def is_empty(self, solution: Solution) -> bool:
        return not solution.coef[~self.unpenalized].any()

    def deviances(self, solution: Solution) -> tuple[float, float]:
        responses = replace(self.responses(self.rows), family=self.family.scored_by)
        ones = np.ones((len(self.weights), 1))
        constant = Covariates(ones, responses.weights)
        intercepts = constant.to_params @ fit_voxels(responses, constant)[0].T
        return responses.mean_error(self.design.matrix, solution.coef), responses.mean_error(ones, intercepts)


def _error_at_one_half(responses: Responses) -> float:
    level = np.full((1, responses.voxels), responses.family.link.predictor(np.array([0.5]))[0])
    rows = len(responses.weights)
    return replace(responses, offset=np.zeros(rows)).mean_error(np.ones((rows, 1)), level)
