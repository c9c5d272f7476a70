"""Where an image's values lie: its grid, and the masked part of it that a model uses."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Grid:
    """An image's shape and, when it came from a file that has one, its voxel-to-mm affine."""

    shape: tuple[int, ...]
    affine: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Domain:
    """One image term of a model.

    Attributes
    ----------
    grid : Grid
        The grid of the model and its maps.
    native : Grid
        The grid of the user's images; it differs from ``grid`` only under ``resolution``.
    mask : ndarray of bool, in ``grid.shape``
    mean : ndarray
        The training mean of each voxel in the mask, in C order.
    """

    name: str
    grid: Grid
    native: Grid
    mask: np.ndarray
    mean: np.ndarray

    @property
    def size(self) -> int:
        """The number of voxels in the mask."""
        return len(self.mean)

    def unmask(self, values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        """Spread the last axis of ``values`` over the grid."""
        out = np.full((*values.shape[:-1], *self.grid.shape), fill, dtype=np.result_type(values, np.float32))
        out[..., self.mask] = values
        return out


def column_slices(domains: tuple[Domain, ...]) -> list[slice]:
    """The columns that each image takes when the masked images lie side by side."""
    ends = np.cumsum([domain.size for domain in domains])
    return [slice(int(end) - domain.size, int(end)) for domain, end in zip(domains, ends, strict=True)]
