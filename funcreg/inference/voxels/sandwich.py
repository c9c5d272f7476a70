"""A Gaussian image's sandwich t or F, recomputed under each flip of the null model's residuals.

The sandwich is that of Bell and McCaffrey (2002): HC2 for single rows, and so Welch's t for two groups. Flipped
residuals are refitted without being formed. If Q is the design's basis, e the residuals, s the signs and
b = Q'(s e), an entry of the sandwich is its value at b = 0, which no flip changes, plus b'D'(s e) for a fixed D.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from funcreg.inference.flips import SignFlips
from funcreg.inference.schemes import SIGN_FLIPS
from funcreg.inference.voxels.effects import Effect, orthonormal
from funcreg.inference.voxels.statistic import Reference, VoxelStatistic, quadratic_form
from funcreg.matrix.base import block_columns
from funcreg.solvers.units import numbered, summing
from funcreg.solvers.voxel_glm import Responses

# A sandwich of more columns is too noisy to invert, so its trace takes its place (Brunner, Dette and Munk 1997).
MOST_INVERTED = 4
_PRODUCTS = 2**18  # values that stay in the cache


@dataclass(frozen=True, eq=False)
class WorkingCorrelation:
    """A random intercept whose variance is ``ratio`` times the residual one. It affects only the power."""

    levels: np.ndarray
    ratio: float

    def whitened(self, values: np.ndarray, root: np.ndarray) -> np.ndarray:
        """Columns that are multiplied by ``root``, the root of the rows' weights, without the intercepts' share."""
        totals = np.bincount(self.levels, root[:, 0] ** 2)
        shrinkage = (1 - (1 + self.ratio * totals) ** -0.5) / totals
        return values - root * (shrinkage[:, None] * (summing(self.levels) @ (root * values)))[self.levels]


class SandwichStatistic(VoxelStatistic):
    scheme = SIGN_FLIPS
    tie = 1e-4  # the draws are in single precision

    def __init__(
        self, responses: Responses, effect: Effect, flips: SignFlips, correlation: WorkingCorrelation | None
    ) -> None:
        self.resampler: SignFlips = flips
        self._responses = responses
        self._effect = effect
        self._correlation = correlation
        self._patterns = responses.images.patterns()
        self._observed = np.zeros(responses.voxels)
        freedom = np.ones(responses.voxels)
        for rows, voxels in self._patterns:
            if (model := self._model(rows)).is_testable:
                freedom[voxels] = model.freedom()
                self._observe(model, rows, voxels)
        self.reference = Reference(effect.width, freedom)

    def _observe(self, model: "NullModel", rows: np.ndarray, voxels: np.ndarray) -> None:
        for part, values in self._blocks(rows, voxels):
            self._observed[part] = model.observed(model.residuals(values)[0])

    def _flip(
        self, model: "NullModel", rows: np.ndarray, voxels: np.ndarray, signs: np.ndarray, out: np.ndarray
    ) -> None:
        for part, values in self._blocks(rows, voxels):
            out[:, part] = model.flipped(model.residuals(values)[0], signs)

    def observed(self) -> np.ndarray:
        return self._observed

    def resampled(self, draws: np.ndarray) -> np.ndarray:
        out = np.zeros((len(draws), self._responses.voxels), np.float32)
        for rows, voxels in self._patterns:
            if not (model := self._model(rows)).is_testable:
                continue
            signs = draws[:, rows].astype(np.float32)
            self._flip(model, rows, voxels, signs, out)
            # Signs that are all alike stand for the data themselves, and must tie with them.
            alike = np.flatnonzero(np.ptp(signs, axis=1) == 0)
            out[np.ix_(alike, voxels)] = self._observed[voxels] * (signs[alike, :1] if self._effect.width == 1 else 1)
        return out

    def _model(self, rows: np.ndarray) -> "NullModel":
        correlation = self._correlation
        if correlation is not None:
            correlation = WorkingCorrelation(numbered(correlation.levels[rows]), correlation.ratio)
        flips = SignFlips(numbered(self.resampler.units[rows]), "")
        effect = self._effect
        return NullModel(effect.tested[rows], effect.nuisance[rows], self._responses.weights[rows], flips, correlation)

    def _blocks(self, rows: np.ndarray, voxels: np.ndarray) -> Iterator[tuple[slice | np.ndarray, np.ndarray]]:
        images = self._responses.images
        offset = self._responses.offset[rows, None]
        step = block_columns(len(rows))
        for start in range(0, len(voxels), step):
            part = voxels[start : start + step] if images.has_gaps else slice(start, start + step)
            values = images.take(rows).columns(part)
            yield part, values - offset if offset.any() else values


class NullModel:
    """The regressions on one set of rows, which are whitened so that least squares serves."""

    def __init__(
        self,
        tested: np.ndarray,
        nuisance: np.ndarray,
        weights: np.ndarray,
        flips: SignFlips,
        correlation: WorkingCorrelation | None,
    ) -> None:
        self._root = np.sqrt(weights)[:, None]
        self._correlation = correlation
        self._flips = flips
        self._width = width = tested.shape[1]
        self._tested, self._others = orthonormal(self._whiten(tested), self._whiten(nuisance))
        basis = np.hstack([self._tested, self._others])
        self.is_testable = self._tested.shape[1] == width and basis.shape[1] < len(basis) and flips.count > 1
        if not self.is_testable:
            return
        self._restore = flips.restorer(self._others)
        self._reach = flips.restorer(basis)(self._tested)  # a unit's score is its sum of these times the residuals
        # What a unit's score loses for each coefficient that is refitted: (units, tested, basis).
        self._loadings = self._by_unit(self._reach[:, :, None] * basis[:, None])
        self._basis = basis
        self._pairs = np.array(np.triu_indices(width)).T if width <= MOST_INVERTED else None

    def _whiten(self, values: np.ndarray) -> np.ndarray:
        values = self._root * values
        return values if self._correlation is None else self._correlation.whitened(values, self._root)

    def _by_unit(self, values: np.ndarray) -> np.ndarray:
        """Sums over the first axis."""
        flat = values.reshape(len(values), -1)
        return (self._sums @ flat).reshape(-1, *values.shape[1:])

    @cached_property
    def _sums(self) -> sparse.csr_array:
        return summing(self._flips.units)

    def freedom(self) -> float:
        """Satterthwaite's degrees of freedom under equal variances, from the mean over the tested columns."""
        own = self._by_unit(self._reach**2)
        lost = np.sum(self._loadings**2, axis=2)
        by_column = self._loadings.swapaxes(0, 1)
        shared = np.sum((by_column.swapaxes(1, 2) @ by_column) ** 2, axis=(1, 2))
        squares = np.sum(own**2 - 2 * own * lost, axis=0) + shared
        freedom = float(np.mean(np.sum(own - lost, axis=0) ** 2 / np.maximum(squares, 1e-300)))
        freedom = freedom * self._width if self._pairs is None else freedom - self._width + 1
        return round(float(np.clip(freedom, 1, len(self._basis) - self._basis.shape[1])), 6)

    def residuals(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the model without the term, with unit length, and the `lengths` that they had."""
        values = self._whiten(values)
        whole = np.einsum("iv,iv->v", values, values)
        values -= self._others @ (self._others.T @ values)
        lengths = self.lengths(np.einsum("iv,iv->v", values, values), whole)
        values /= lengths
        return values, lengths

    @staticmethod
    def lengths(squares: np.ndarray, whole: np.ndarray) -> np.ndarray:
        """Of residuals; infinite where only rounding is left of the ``whole`` sum of squares."""
        return np.sqrt(np.where(squares > 1e-26 * whole, squares, np.inf))

    def observed(self, residuals: np.ndarray) -> np.ndarray:
        coef = self._tested.T @ residuals
        return self.observed_from(coef, self._entries(residuals - self._tested @ coef))

    def observed_from(self, coef: np.ndarray, entries: np.ndarray) -> np.ndarray:
        return self._statistic(coef, entries, np.full(self._width, 1e-14 / len(self._root)))

    def unchanged(self, residuals: np.ndarray) -> np.ndarray:
        """The part of the sandwich that no flip changes."""
        return self._entries(self._restore(residuals))

    def flipped(self, residuals: np.ndarray, signs: np.ndarray) -> np.ndarray:
        restored = self._restore(residuals)
        unchanged = self._entries(restored).astype(np.float32)
        restored = restored.astype(np.float32)
        frames = self.frames
        out = np.empty((len(signs), restored.shape[1]), np.float32)
        step = max(4, _PRODUCTS // (frames.shape[0] * frames.shape[1] * max(restored.shape)))
        for some in (slice(start, start + step) for start in range(0, len(signs), step)):
            moved = frames[:, :, None] * signs[some]
            products = (moved.reshape(-1, len(restored)) @ restored).reshape(*moved.shape[:3], -1)
            out[some] = self.flipped_from(products, unchanged)
        return out

    def flipped_from(self, products: np.ndarray, unchanged: np.ndarray) -> np.ndarray:
        """From the restored residuals' products with the flipped `frames`: (frames, coefficients, draws, voxels)."""
        # Below this, single precision has cancelled all that was left.
        floors = 1e-6 * unchanged.max(axis=0) + np.float32(1e-30)
        entries = np.einsum("ebdv,bdv->edv", products[1:], products[0])
        entries += unchanged[:, None]
        return self._statistic(products[0, : self._width], entries, [floors] * self._width)

    def pulled_back(self, vectors: np.ndarray) -> np.ndarray:
        """The columns whose products with a voxel's values are those of ``vectors`` with its restored residuals."""
        vectors = self._restore(vectors)
        vectors -= self._others @ (self._others.T @ vectors)
        return self._root * self._whiten(vectors / self._root)

    @property
    def is_by_row(self) -> bool:
        """Whether each row is a unit, and the sandwich is therefore a weighted sum of squared residuals."""
        return self._flips.is_by_row and self._correlation is None

    def row_parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """If it `is_by_row`: the tested and the other columns, unweighted; and two sets of weights, (rows, entries).

        The first weights are for the residuals of the whole model, and the second for the part that is `unchanged`.
        """
        weights = self._row_weights().T * self._root**2
        gain = self._restore(np.ones((len(weights), 1)))
        return self._tested / self._root, self._others / self._root, weights, weights * gain**2

    def _row_weights(self) -> np.ndarray:
        reach = self._reach.T
        return np.sum(reach**2, axis=0)[None] if self._pairs is None else np.prod(reach[self._pairs], axis=1)

    def _entries(self, residuals: np.ndarray) -> np.ndarray:
        """The sandwich's upper triangle, or else its trace, at residuals that are not refitted: (entries, voxels)."""
        if self._flips.is_by_row:
            return self._row_weights() @ residuals**2
        scores = [self._by_unit(column[:, None] * residuals) for column in self._reach.T]
        if self._pairs is None:
            return np.sum([np.einsum("gv,gv->v", one, one) for one in scores], axis=0)[None]
        return np.array([np.einsum("gv,gv->v", scores[first], scores[second]) for first, second in self._pairs])

    @cached_property
    def frames(self) -> np.ndarray:
        """Q, and then D for each entry: (1 + entries, coefficients, rows)."""
        width = self._width
        # Coefficients that no unit's score depends on, such as those of the units themselves, are left out.
        _, sizes, turn = np.linalg.svd(self._loadings[:, :, width:].reshape(self._flips.count * width, -1), False)
        kept = linalg.block_diag(np.eye(width), turn[sizes > 1e-9].T)
        basis = self._basis @ kept
        loadings = self._loadings @ kept

        def frame(first: int, second: int) -> np.ndarray:
            own = self._reach[:, first, None] * loadings[self._flips.units, second]
            return basis @ (loadings[:, first].T @ loadings[:, second]) - 2 * own

        if self._pairs is None:
            frames = [sum(frame(at, at) for at in range(width))]
        else:
            frames = [(frame(first, second) + frame(second, first)) / 2 for first, second in self._pairs]
        return np.ascontiguousarray(np.array([basis, *frames]).swapaxes(1, 2), np.float32)

    def _statistic(self, coef: np.ndarray, entries: np.ndarray, floors: Any) -> np.ndarray:
        if self._width == 1:
            return coef[0] / np.sqrt(np.maximum(entries[0], floors[0]))
        if self._pairs is None:
            return np.sum(coef**2, axis=0) / np.maximum(entries[0], floors[0])
        return quadratic_form(coef, entries, floors) / self._width
