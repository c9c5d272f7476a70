"""The arrays of a scalar outcome, and the fits that need no method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from funcreg.data import Study
from funcreg.errors import InputError
from funcreg.families import Family, settle
from funcreg.models.designs import held_out_design
from funcreg.models.problem import Objective, Problem, Scaling, Solution, Split, Tile
from funcreg.models.scalar_on_image.floor import floor_share
from funcreg.models.scalar_on_image.objective import ProductObjective, ScalarObjective
from funcreg.models.scalar_on_image.training import TrainingRows
from funcreg.models.space import Space
from funcreg.solvers.coupled.unpenalised import fit_unpenalised
from funcreg.solvers.glm import Covariates, GLMFit, RowLoss
from funcreg.solvers.maps import each_map

_NO_LOSS = 1e-6


@dataclass(frozen=True, eq=False)
class ScalarProblem(Problem):
    """``outcome`` numbers classes from 0."""

    outcome: np.ndarray

    empty_warning = "Cross-validation prefers no image term: the map is zero, and the fit uses the covariates alone."

    @classmethod
    def of(cls, study: Study, family: Family, among_families: bool = False) -> "ScalarProblem":
        arrays = study.images, study.design, study.offset, study.weights
        family = settle(family, study.schema.support, study.schema.class_names)
        return cls(family, Space(study.domains), *arrays, among_families, np.asarray(study.outcome))

    @cached_property
    def target(self) -> np.ndarray:
        return self.family.target(self.outcome, self.weights)

    @property
    def strata(self) -> np.ndarray:
        return self.family.strata(self.outcome)

    @property
    def observations(self) -> int:
        return len(self.outcome)

    def covariate_fit(self, rows: np.ndarray | slice = slice(None), design: np.ndarray | None = None) -> GLMFit:
        """The fit without the image, to some rows: of the covariates, or of another ``design`` of all rows."""
        loss = RowLoss(self.family, self.target[rows], self.offset[..., rows], self.shares(rows))
        return fit_unpenalised(loss, (self.design.matrix if design is None else design)[rows])

    def without_image(self) -> Solution:
        fit = self.covariate_fit()
        return self.finish(
            Solution(np.zeros((*fit.params.shape[:-1], self.images.shape[1])), fit.params, fit.converged)
        )

    def null_predictor(self, with_offset: bool = True) -> np.ndarray:
        """That of an intercept alone, in the family that scores a finished fit."""
        scored = replace(self, family=self.family.scored_by, offset=self.offset * with_offset)
        return scored.covariate_fit(design=np.ones((len(self.outcome), 1))).eta

    @cached_property
    def floor_shares(self) -> tuple[float, ...]:
        """The `floor_share` of each image."""
        variance = self.images.moments(self.shares()).variance
        return tuple(floor_share(variance[features]) for features in self.space.slices)

    def training(self, rows: np.ndarray, standardize: bool | str, floor: bool = False) -> TrainingRows:
        null = self.covariate_fit(rows)
        floors = self.floor_shares if floor and standardize not in (False, "pooled") else ()
        return TrainingRows(self.space, self.images.take(rows), self.design.matrix[rows], null, standardize, floors)

    def objective(self, rows: np.ndarray, scaling: Scaling, tiles: Sequence[Tile], method: str) -> Objective:
        training = self.training(rows, scaling.standardize, scaling.floor)
        return ProductObjective(training, self.images, rows) if self.images.is_large else ScalarObjective(training)

    def check(self, response: str) -> tuple[str, ...]:
        """Fit the covariates alone, and refuse where that leaves nothing for an image to explain."""
        has_constant = Covariates(self.design.matrix, self.shares()).has_constant
        if self.family.has_baseline:
            has_constant = "Intercept" in self.design.columns
        self.family.check_covariates(has_constant, bool(self.offset.any()))
        fit = self.covariate_fit()
        if fit.separated and (fit.value < _NO_LOSS if self.family.is_coupled else fit.separated == len(self.outcome)):
            raise InputError(
                f"The covariates alone separate {response} perfectly, so their coefficients are infinite and no image "
                "can add to them. Remove the covariate that encodes the outcome."
            )
        if fit.value == 0 or (self.family.is_quadratic and fit.value <= 1e-24 * (self.shares() @ self.target**2)):
            raise InputError(
                f"The covariates alone fit {response} exactly, so no image can add to them. "
                "Check that the outcome varies, and remove any covariate that encodes it."
            )
        if not fit.separated:
            return ()
        sizes = np.abs(np.atleast_2d(fit.params)).max(axis=0) * self.design.matrix.std(axis=0)
        suspect = next(term.name for term in self.design.terms if sizes.argmax() in term.columns)
        if self.family.is_coupled:
            return (
                f"The covariates partly separate {response}, as when one level of a factor lacks a class or has no "
                f"event; see {suspect}. Some of its coefficients are infinite, so their size is arbitrary. "
                "Merge or drop such levels.",
            )
        return (
            f"The covariates separate {response} perfectly in {fit.separated} rows, as when every row of one level has "
            f"the same outcome; see {suspect}. Its coefficients are arbitrary, and those rows do not inform the map. "
            "Merge or drop such levels.",
        )

    def check_folds(self, splits: Sequence[Split]) -> None:
        for train, _ in splits:
            if lack := self.family.lack(self.outcome[train]):
                raise InputError(
                    f"The training rows of a fold have {lack}, so the model cannot be fitted there. Give a number of "
                    "folds, which are stratified, or folds that share those rows out; or merge rare classes."
                )
        if not all(self.family.support.varies(self.outcome[train]) for train, _ in splits):
            raise InputError(
                "The outcome has a single value in the training rows of a fold, so nothing can be learned there. "
                "Give folds that leave each class on the training side, or fix the tuning parameters."
            )

    def fold_warnings(self, splits: Sequence[Split]) -> tuple[str, ...]:
        return self.family.held_out_warnings([self.outcome[test] for _, test in splits])

    def scorer(self, train: np.ndarray, test: np.ndarray) -> Callable[[Solution], float]:
        leading = train if self.family.has_baseline else train[:0]
        rows = np.concatenate([leading, test])
        design = np.vstack([self.design.matrix[leading], held_out_design(self.design, self.weights, train, test)])
        images = self.images.take(rows).rough()
        offset = self.offset[rows]
        loss = self.family.held_out_loss(self.target[rows], self.weights[rows], len(leading), self.among_families)

        def scores(fit: Solution) -> np.ndarray:
            if fit.known_scores is not None and np.isin(rows, fit.known_scores[0]).all():
                return fit.known_scores[1][..., np.searchsorted(fit.known_scores[0], rows)]
            return each_map(images.times, fit.coef)

        return lambda fit: loss(offset + fit.params @ design.T + scores(fit))

    def around(self, coef: np.ndarray, converged: bool) -> Solution:
        """The covariates are refitted beside the map."""
        covariates = Covariates(self.design.matrix, self.shares())
        score = each_map(self.images.times, coef).T
        fit = replace(self, offset=self.offset + covariates.residuals(score).T).covariate_fit()
        params = fit.params - (covariates.to_params @ (covariates.weighted @ score)).T
        return Solution(coef, params, converged and fit.converged)

    def finish(self, solution: Solution) -> Solution:
        if self.family.has_baseline:
            return self._with_baseline(solution)
        if self.family.ignores_common_map:
            return replace(solution, params=solution.params - solution.params.mean(axis=0))
        line = self.family.rescaling(self.outcome, lambda: self._fitted(solution), self.shares())
        if line is None:
            return solution
        slope, shift = line
        covariates = Covariates(self.design.matrix, self.shares())
        constant = covariates.to_params @ covariates.constant
        coef, params = (
            slope @ np.atleast_2d(values) if np.ndim(slope) else slope * values
            for values in (solution.coef, solution.params)
        )
        return replace(solution, coef=coef, params=params + np.multiply.outer(shift, constant))

    def _with_baseline(self, solution: Solution) -> Solution:
        """The baseline absorbs the intercept and the strata. The first is left to hold the family's origin."""
        params = solution.params.copy()
        params[[column for term in self.design.terms if not term.is_covariate for column in term.columns]] = 0
        eta = self._fitted(replace(solution, params=params))
        origin = self.family.origin(eta, self.shares())
        params[self.design.columns.index("Intercept")] = -origin
        return replace(solution, params=params, baseline=self.family.baseline(self.target, eta - origin, self.shares()))

    def is_empty(self, solution: Solution) -> bool:
        return not solution.coef.any()

    def deviances(self, solution: Solution) -> tuple[float, float]:
        family = self.family.scored_by
        target = family.target(self.outcome, self.weights)
        predictors = self._fitted(solution), self.null_predictor()
        model, null = (family.mean_deviance(target, eta, self.shares()) for eta in predictors)
        return model, null

    def _fitted(self, solution: Solution) -> np.ndarray:
        return self.offset + solution.params @ self.design.matrix.T + each_map(self.images.times, solution.coef)
