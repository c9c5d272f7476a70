"""A question that needs no refit: are some residuals related to these columns? And its null draws."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from funcreg.data.limits import require_memory
from funcreg.inference.schemes import Resampler, null_basis, safeguard
from funcreg.models.scalar_on_image import ScalarProblem
from funcreg.streams import Stream

_BATCH_VALUES = 1 << 22
SINGLE_TIE = 1e-5  # statistics in single precision that differ by less than this share count as equal


class Combined(NamedTuple):
    """A p-value, with the observed and null values of the statistic, and the resampler, that gave it."""

    pvalue: float
    statistics: np.ndarray
    resampler: Resampler


@dataclass(frozen=True, eq=False)
class Question:
    """Residuals of a null model, beside what they might have been if that model were true.

    Attributes
    ----------
    root : ndarray, (rows,)
        The root of each row's weight in the null model. The rest is on that scale.
    basis : ndarray, (rows, rank)
        Orthonormal columns that span the null model.
    residuals : ndarray, (rows, columns)
        Orthonormal, and outside that span. Each of the ``resamplers`` makes ``count`` draws of them.
    """

    root: np.ndarray
    basis: np.ndarray
    residuals: np.ndarray
    resamplers: tuple[Resampler, ...]
    count: int
    seed: int

    @classmethod
    def of_outcome(
        cls, problem: ScalarProblem, design: np.ndarray, resampler: Resampler, sample: np.ndarray, count: int, seed: int
    ) -> "Question":
        """The Pearson residuals of the outcome's model on ``design``, a column for each linear predictor.

        Where the curvature is no variance of a row's own, the residuals are taken as they are.
        """
        fit = problem.covariate_fit(design=design)
        _, slope, curvature = fit.loss.evaluate(fit.eta)
        root = np.sqrt(fit.loss.weights if problem.family.is_piecewise or problem.family.is_coupled else curvature)
        # A row that the covariates fit at infinity has no say.
        pearson = np.divide(-slope, root, out=np.zeros(slope.shape), where=root > 1e-6 * root.max())
        return cls.of(np.atleast_2d(pearson).T, root / root.max(), design, resampler, sample, count, seed)

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        root: np.ndarray,
        design: np.ndarray,
        resampler: Resampler,
        sample: np.ndarray,
        count: int,
        seed: int,
    ) -> "Question":
        """``sample`` holds some of the columns that will be asked about, which show whether signs may be flipped."""
        basis = null_basis(design, root, resampler.strata)
        residuals = _frame(values - basis @ (basis.T @ values), float(np.linalg.norm(values)))
        sample = root[:, None] * sample
        guard = safeguard(resampler, residuals, sample - basis @ (basis.T @ sample))
        resamplers = (resampler,) if guard is None else (resampler, guard)
        return cls(root, basis, residuals, resamplers, count, seed)

    @property
    def total(self) -> int:
        """The number of draws, with the residuals themselves."""
        return 1 + self.count * len(self.resamplers)

    def batches(self) -> Iterator[np.ndarray]:
        """The residuals and then each resampler's draws, (draws, columns, rows). All have a length of 1."""
        rng = Stream.SCORE_DRAWS.generator(self.seed)
        step = max(_BATCH_VALUES // self.residuals.size, 1)
        first = self.residuals.T[None]
        for resampler in self.resamplers:
            for start in range(0, self.count, step):
                draws = np.concatenate(
                    [first, resampler.draws(self.residuals, self.basis, rng, min(step, self.count - start))]
                )
                first = first[:0]
                # Like the real residuals, each draw lies outside the null model and has one length. Otherwise the
                # part that the model absorbs would add noise of its own, which outweighs that of many voxels.
                draws -= (draws @ self.basis) @ self.basis.T
                draws /= np.maximum(np.linalg.norm(draws, axis=(1, 2), keepdims=True), 1e-8)
                draws = draws.astype(np.float32)
                yield draws

    def draws(self) -> np.ndarray:
        """All `batches` at once."""
        require_memory(8 * self.total * self.residuals.size, f"{self.count:,} draws", "Ask for fewer.")
        return np.concatenate(list(self.batches()))

    def residuals_of(self, columns: np.ndarray) -> np.ndarray:
        """Columns on the null model's scale, less their regression on it."""
        weighted = self.root[:, None] * columns
        weighted -= self.basis @ (self.basis.T @ weighted)
        return weighted

    def nulls(self, statistics: np.ndarray) -> list[np.ndarray]:
        """For each resampler, the observed row of ``statistics`` followed by those of its draws."""
        starts = range(1, len(statistics), self.count)
        return [np.concatenate([statistics[:1], statistics[start : start + self.count]]) for start in starts]

    def explained(self, *sets: np.ndarray) -> np.ndarray:
        """The share that a regression on each set of columns explains, (1 + draws, sets)."""
        frames = []
        for columns in sets:
            centred = columns - columns.mean(axis=0)
            centred /= np.maximum(np.linalg.norm(self.root[:, None] * centred, axis=0), 1e-300)
            frames.append(_frame(self.residuals_of(centred), 1.0))
        shares = ([np.sum((draws @ frame) ** 2, axis=(1, 2)) for frame in frames] for draws in self.batches())
        return np.vstack([np.transpose(batch) for batch in shares])

    def combined(self, statistics: np.ndarray) -> Combined:
        """Judge by the most striking of the statistics, (1 + draws, statistics), and the least favourable null."""
        found = []
        for null, resampler in zip(self.nulls(statistics), self.resamplers, strict=True):
            logs = np.log(np.maximum(null.astype(float), 1e-30))
            spread = logs.std(axis=0)
            # A statistic that no draw changes, but for rounding, says nothing.
            striking = ((logs - logs.mean(axis=0)) / np.where(spread > 100 * SINGLE_TIE, spread, np.inf)).max(axis=1)
            found.append(Combined(float(np.mean(striking >= striking[0] - 100 * SINGLE_TIE)), striking, resampler))
        return max(found, key=lambda one: one.pvalue)


def _frame(residuals: np.ndarray, size: float) -> np.ndarray:
    """Orthonormal columns with the same span; a column of zeros if that is nothing but rounding."""
    if residuals.shape[1] == 1:
        length = np.linalg.norm(residuals)
        return residuals / length if length > 1e-9 * size else np.zeros_like(residuals)
    left, lengths, _ = np.linalg.svd(residuals, full_matrices=False)
    return left[:, lengths > 1e-9 * size] if lengths[0] > 1e-9 * size else np.zeros((len(left), 1))
