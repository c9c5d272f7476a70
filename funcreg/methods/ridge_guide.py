"""What makes `SmoothRidge` converge in few passes: the strongest directions of each image's features."""

from collections.abc import Callable

import numpy as np

from funcreg.geometry import Domain
from funcreg.matrix import ImageMatrix
from funcreg.matrix.sharing import once
from funcreg.solvers.products.sketch import covariance_times, nystrom, principal
from funcreg.streams import Stream

_MOST_DIRECTIONS = 480
_VOXELS_FOR_ONE = 40  # about so many make one direction of an image smoothed by two voxels
_MOST_VALUES = 1 << 25
_SHARP_DIRECTIONS = 32  # unsmoothed images have a few strong directions, and then very many that are alike
_WIDTH = 3.0  # voxels; noise that is smoothed so much spans what smoothed images vary in most


class Guide:
    """The leading eigenvectors of the covariance of one image's features, which ``forward`` makes of its ``voxels``.

    They come from one sketch of all rows that the ``images`` were taken from, which every fold and smoothness shares.
    """

    def __init__(
        self,
        images: ImageMatrix,
        domain: Domain,
        voxels: slice,
        setting: dict,
        forward: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        whole = images.origin()[0]
        sketch = once(whole, ("sketch", domain, voxels.start), lambda: _sketch(whole, domain, voxels))
        count = len(sketch) if setting["smoothness"] > 1 else _SHARP_DIRECTIONS
        key = ("guide", domain, voxels.start, *setting.values())
        self._values, self._vectors = once(whole, key, lambda: _leading(sketch, forward, count))

    def solved(self, gradient: np.ndarray, multiple: float, ridge: float) -> np.ndarray:
        """About the inverse of ``multiple`` times the covariance, plus a ridge, times the gradient."""
        values = multiple * self._values
        rest = ridge + (values[-1] if len(values) else 0.0)
        vectors = self._vectors[: np.count_nonzero(values > 0.1 * rest)]
        size = np.abs(gradient).max() or 1.0
        along = (vectors @ (gradient / size).astype(np.float32)) * (1 - rest / (values[: len(vectors)] + ridge))
        return (gradient - size * (along.astype(np.float32) @ vectors)) / rest


def _sketch(images: ImageMatrix, domain: Domain, voxels: slice) -> np.ndarray:
    count = min(_MOST_DIRECTIONS, max(_MOST_VALUES // domain.size, _SHARP_DIRECTIONS))
    count = min(count, max(domain.size // _VOXELS_FOR_ONE, _SHARP_DIRECTIONS), domain.size)
    smoother = domain.smoother(_WIDTH)
    rng = Stream.MODES.generator(0)
    vectors = np.zeros((count, images.shape[1]), np.float32)
    for some in (vectors[start : start + 16] for start in range(0, count, 16)):
        some[:, voxels] = smoother(rng.standard_normal((len(some), domain.size), np.float32))
    vectors = principal(vectors)[1]
    centre = np.zeros(images.shape[1])
    centre[voxels] = domain.mean
    return nystrom(vectors[:, voxels], covariance_times(images, centre, vectors)[:, voxels])


def _leading(
    sketch: np.ndarray, forward: Callable[[np.ndarray], np.ndarray], count: int
) -> tuple[np.ndarray, np.ndarray]:
    features = np.empty(sketch.shape, np.float32)
    for some in (slice(start, start + 16) for start in range(0, len(sketch), 16)):
        features[some] = forward(sketch[some])
    values, vectors = principal(features, 1e-10)
    return values[:count], vectors if count >= len(vectors) else vectors[:count].copy()
