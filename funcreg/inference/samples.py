"""A few hundred voxels that stand for all, when the images are checked before a test."""

import numpy as np

from funcreg.matrix import ImageMatrix

_SAMPLED = 500
_SAMPLED_VALUES = 1 << 22


def sampled(images: ImageMatrix) -> slice:
    """About 500 voxels from all over the images, or fewer of very many rows."""
    return slice(None, None, max(1, images.shape[1] // min(_SAMPLED, max(_SAMPLED_VALUES // len(images), 50))))


def sample_columns(images: ImageMatrix) -> np.ndarray:
    return images.columns(sampled(images))
