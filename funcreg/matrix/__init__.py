"""The image matrix: a row for each subject and a column for each voxel, wherever its values are kept."""

from funcreg.matrix.base import ImageMatrix, LinearMap, Moments, Residuals
from funcreg.matrix.gaps import GappedMatrix
from funcreg.matrix.memory import MemoryMatrix
from funcreg.matrix.streamed import as_large, held

__all__ = ["GappedMatrix", "ImageMatrix", "LinearMap", "MemoryMatrix", "Moments", "Residuals", "as_large", "held"]
