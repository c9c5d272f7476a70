"""What reads an image term's rows, whatever their geometry, and what is known before it does."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from funcreg.data.images.coverage import Coverage
from funcreg.geometry import Domain, Geometry
from funcreg.matrix.streamed import RowSource
from funcreg.parallel import Runner

Consumer = Callable[[slice, np.ndarray], None]


class RowReader(ABC):
    """The images of some ``rows`` of the table. ``dtype`` holds their values without loss.

    So does half precision if the reader ``is_half``.
    """

    name: str
    rows: np.ndarray
    coverage: Coverage
    in_memory: bool
    dtype: np.dtype
    is_half = False

    @abstractmethod
    def plan(self, mask: Any, resolution: Any) -> "ImagePlan":
        """Get ready to read for a fit, given the user's arguments."""

    @abstractmethod
    def expect(self, domain: Domain) -> None:
        """Get ready to read new rows for a fitted model."""

    @abstractmethod
    def visit(self, consume: Consumer, runner: Runner) -> None:
        """Call ``consume(positions, values)`` for every row, each flat; files are read in several threads."""

    @abstractmethod
    def describe(self, position: int) -> str:
        """The row at a position among ``rows``, and its file."""

    @abstractmethod
    def in_place(self) -> RowSource | None:
        """The table's rows as `visit` would give them, if they are in an array that is best left where it lies."""

    @abstractmethod
    def files(self, position: int) -> list[tuple[str, Any]]:
        """The paths that a row is read from, each with its part in the row; none for an array."""

    def subset(self, positions: np.ndarray) -> Self:
        """A reader of some of these rows, as ready as this one is."""
        twin = copy.copy(self)
        twin.rows = self.rows[positions]
        return twin

    def measured(self, zeros: Callable[[], np.ndarray], wanted: np.ndarray) -> np.ndarray:
        """Those of the ``wanted`` columns that belong in a default mask. ``zeros`` counts those in each."""
        return wanted

    def remark_on(self, domain: Domain) -> None:  # noqa: B027  (most have nothing to say)
        """Note anything that shows only once the training images are read."""


@dataclass(frozen=True, eq=False)
class ImagePlan:
    """An image term as the headers and the user's mask describe it."""

    reader: RowReader
    native: Geometry
    geometry: Geometry
    mask: np.ndarray | None

    @property
    def bytes(self) -> int:
        """The memory to be sure of before reading. Arrays in memory are looked at before they are copied."""
        if self.mask is None and self.reader.in_memory:
            return 0
        size = math.prod(self.geometry.shape) if self.mask is None else int(self.mask.sum())
        return len(self.reader.rows) * size * self.reader.dtype.itemsize
