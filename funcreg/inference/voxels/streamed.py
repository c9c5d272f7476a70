"""The sandwich statistic of streamed images, whose draws are products that share each pass."""

import numpy as np

from funcreg.inference.voxels.sandwich import NullModel, SandwichStatistic
from funcreg.matrix.base import MOSTLY_EXPLAINED


class StreamedSandwich(SandwichStatistic):
    """For images without gaps. What no flip changes is found once, and kept for each voxel."""

    def _observe(self, model: NullModel, rows: np.ndarray, voxels: np.ndarray) -> None:
        responses = self._responses
        if model.is_by_row:
            self._observe_by_rows(model)
        else:  # a unit's rows may lie anywhere, so whole voxels are read
            found = []
            for part, values in self._blocks(rows, voxels):
                residuals, lengths = model.residuals(values)
                self._observed[part] = model.observed(residuals)
                found.append((lengths, model.unchanged(residuals)))
            self._lengths, self._unchanged = map(np.hstack, zip(*found, strict=True))
        variance = responses.images.moments(responses.weights).variance
        is_resolved = (self._lengths**2 >= MOSTLY_EXPLAINED * variance).all()
        self._images = responses.images.rough() if is_resolved else responses.images

    def _observe_by_rows(self, model: NullModel) -> None:
        responses = self._responses
        tested, others, weights, restored = model.row_parts()
        design = np.hstack([tested, others])
        coef, width = responses.project(design.T).T, tested.shape[1]
        left = responses.residual_squares(others, coef[width:], np.column_stack([responses.weights, restored]))
        self._lengths = model.lengths(left[0], left[0] + np.sum(coef[width:] ** 2, axis=0))
        self._unchanged = left[1:] / self._lengths**2
        entries = responses.residual_squares(design, coef, weights) / self._lengths**2
        self._observed[:] = model.observed_from(coef[:width] / self._lengths, entries)

    def _flip(self, model: NullModel, rows: np.ndarray, voxels: np.ndarray, signs: np.ndarray, out: np.ndarray) -> None:
        frames = model.frames
        scale = 1 / self._lengths
        step = max(1, self._images.vectors_at_once // (frames.shape[0] * frames.shape[1]))
        for some in (slice(start, start + step) for start in range(0, len(signs), step)):
            moved = frames[:, :, None] * signs[some]
            vectors = model.pulled_back(moved.reshape(-1, len(rows)).T).T
            products = self._images.products(vectors, np.zeros(len(scale)), scale)
            if self._responses.offset.any():
                products -= np.outer(vectors @ self._responses.offset, scale)
            out[some] = model.flipped_from(products.reshape(*moved.shape[:3], -1), self._unchanged)
