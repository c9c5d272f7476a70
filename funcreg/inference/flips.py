"""Sign flips by independent unit, which need neither equal variances nor units of equal size."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from funcreg.matrix import ImageMatrix, Residuals

FEW_UNITS = 20
ENOUGH_UNITS = 7  # to flip as wholes, and reach p = 0.02
_FULL_LEVERAGE = 1 - 1e-8


@dataclass(frozen=True, eq=False)
class SignFlips:
    """Independent units, each of whose rows change sign together.

    Attributes
    ----------
    units : ndarray
        Each row's, numbered from 0.
    description : str
        Completes the sentence "Signs were flipped ...".
    strata : ndarray or None
        Each row's block, whose mean stays as it is.
    """

    units: np.ndarray
    description: str
    strata: np.ndarray | None = None

    @property
    def count(self) -> int:
        return int(self.units.max()) + 1

    @property
    def size(self) -> int:
        return len(self.units)

    @property
    def is_by_row(self) -> bool:
        return self.count == self.size

    @property
    def fixed_strata(self) -> np.ndarray | None:
        return self.strata

    def check(self, n_draws: int) -> tuple[str, ...]:
        """A warning if there are few units. Reversing every sign changes nothing, which halves the arrangements."""
        if self.count >= FEW_UNITS:
            return ()
        least = max(math.ldexp(1, 1 - self.count), 1 / (n_draws + 1))
        return (
            f"Signs are flipped for only {self.count} independent units, so the test is approximate, has little "
            f"power, and cannot be expected to give p below {least:.2g}. Only more units would mend that.",
        )

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Each row's sign."""
        return rng.choice((-1.0, 1.0), self.count)[self.units]

    def draws(self, residuals: np.ndarray, basis: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
        """Null versions, (draws, columns, rows), of residuals on the orthonormal columns of ``basis``."""
        signs = np.where(rng.random((count, self.count)) < 0.5, -1.0, 1.0)[:, self.units]
        return signs[:, None] * self.restorer(basis)(residuals).T

    def split(self, images: ImageMatrix, basis: np.ndarray, rough: bool) -> Residuals:
        return images.residuals(basis, rough, self.restorer(basis))

    def images(self, residuals: Residuals, draw: np.ndarray) -> ImageMatrix:
        return residuals.flipped(draw)

    def restorer(self, basis: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """What gives residuals back the variance that the regression took: (I - H)^(-1/2) within each unit.

        This is the correction of Bell and McCaffrey (2002). Where a leverage is 1, nothing is left to restore.
        """
        if self.is_by_row:
            leverage = np.sum(basis**2, axis=1)
            gain = np.where(leverage < _FULL_LEVERAGE, 1 / np.sqrt(np.maximum(1 - leverage, 1e-300)), 0)
            return lambda residuals: gain[:, None] * residuals
        sizes = np.bincount(self.units)
        order = np.argsort(self.units, kind="stable")
        parts = []
        for size in np.unique(sizes):
            rows = order[sizes[self.units[order]] == size].reshape(-1, size)
            directions, lengths, _ = np.linalg.svd(basis[rows], full_matrices=False)
            leverage = lengths**2
            gain = np.where(leverage < _FULL_LEVERAGE, 1 / np.sqrt(np.maximum(1 - leverage, 1e-300)), 0) - 1
            parts.append((rows, directions * gain[:, None], directions.swapaxes(1, 2)))

        def restore(residuals: np.ndarray) -> np.ndarray:
            out = np.array(residuals, float)
            for rows, left, right in parts:
                out[rows] += left @ (right @ out[rows])
            return out

        return restore
