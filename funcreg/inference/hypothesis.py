"""The null hypothesis that an image adds nothing, as both statistics take it, and what a test of it gives."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from funcreg.data import Study
from funcreg.families import Family
from funcreg.inference.exchange import Exchange, image_residual_sizes, unequal_spread
from funcreg.inference.schemes import SIGN_FLIPS, Resampler, null_basis
from funcreg.inference.serial import about_series
from funcreg.models.scalar_on_image import ScalarProblem

MAX_PERMUTATIONS = 1_000_000
_FLIP = "Give scheme='sign-flips', which needs neither equal variances nor blocks of equal size."


@dataclass(frozen=True, eq=False, kw_only=True)
class PermutationRun:
    """The fields of `funcreg.results.permutation.PermutationTest`, which describes them."""

    pvalue: float
    statistic: float
    null: np.ndarray
    interval: tuple[float, float]
    scheme: str
    exchange: str
    stopped_early: bool
    seed: int
    warnings: tuple[str, ...]
    adjust: str = "formula"
    expanded: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """``study`` has the design that is adjusted for, and ``scheme`` is as the user gave it."""

    study: Study
    family: Family
    resampler: Resampler
    scheme: str | None
    count: int
    seed: int
    adjust: str
    expanded: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def check(self) -> tuple[str, ...]:
        """Refuse if nothing can be resampled; return warnings if little can, or if rows are not alike."""
        study = self.study
        warnings = about_series(study, self.resampler, np.asarray(study.outcome), study.design.matrix)
        if not isinstance(self.resampler, Exchange):
            return self.resampler.check(self.count) + warnings
        warnings = self.resampler.check(self.count, _FLIP) + warnings
        if all(term.cells is None for term in study.design.terms):
            return warnings
        basis = null_basis(study.design.matrix, np.ones(len(study.kept)), None)
        sizes = {"the images": image_residual_sizes(study.images, basis)}
        if self.family.support.is_quantity:
            fit = ScalarProblem.of(study, self.family).covariate_fit()
            sizes = {"the outcome": np.sqrt(np.abs(self.family.deviance(fit.loss.target, fit.eta)))} | sizes
        return warnings + unequal_spread(study, self.resampler, sizes, _FLIP)

    def described(self, resampler: Resampler, is_guarded: bool) -> dict[str, Any]:
        """The fields of a run that say how it was made; ``resampler`` is the one that gave its p-value."""
        permuting = self.scheme if self.scheme not in (None, SIGN_FLIPS) else "x-residuals"
        guarded = (
            "Both the images and the outcome are skewed, as with sparse lesions and a rare class. So signs were "
            "flipped and rows were permuted, and p is the larger of the two.",
        )
        return {
            "scheme": permuting if isinstance(resampler, Exchange) else SIGN_FLIPS,
            "exchange": resampler.description,
            "seed": self.seed,
            "adjust": self.adjust,
            "expanded": self.expanded,
            "notes": self.notes + guarded * is_guarded,
        }
