"""What the rest of the package may ask of the images."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from funcreg.parallel import Runner

MOSTLY_EXPLAINED = 1e-2  # where a model leaves less of a voxel, `rough` products would not resolve the rest
_VECTOR_VALUES = 6 << 20
_BLOCK = 1 << 18  # values that are held in double precision at a time


class Moments(NamedTuple):
    """Each column's weighted mean and variance. A constant column has a variance of exactly zero."""

    mean: np.ndarray
    variance: np.ndarray


class LinearMap(NamedTuple):
    """A fixed linear map of each row.

    Attributes
    ----------
    apply : callable
        From a block of rows to their ``width`` features.
    block_rows : int
        How many rows ``apply`` should be given at a time.
    transposed : callable or None
        From a block of the features' coefficients to those of the rows. With it, the map may be applied to the
        vectors of each product and not to the images.
    """

    apply: Callable[[np.ndarray], np.ndarray]
    width: int
    block_rows: int
    transposed: Callable[[np.ndarray], np.ndarray] | None = None


class Residuals(ABC):
    """Images X split into their regression PX on some covariates, and the rest."""

    @abstractmethod
    def permuted(self, order: np.ndarray) -> "ImageMatrix":
        """PX + Π(I - P)X, where row i of Π picks row ``order[i]``."""

    @abstractmethod
    def flipped(self, signs: np.ndarray) -> "ImageMatrix":
        """PX + (I - P)SA(I - P)X, where S multiplies each row by its sign."""


class ImageMatrix(ABC):
    """Rows by columns of finite values, which never change. Results are in double precision unless stated.

    Where it ``has_gaps``, a mean of the column stands in for each value that is not `present`. Where it
    ``is_streamed``, every answer takes a pass over the images, so products are cheap beside columns and rows.
    Where it ``is_large`` as well, solvers ask for nothing but products.
    """

    has_gaps = False
    is_streamed = False
    is_large = False

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def take(self, rows: np.ndarray) -> "ImageMatrix":
        """A view of some rows, in that order."""

    @abstractmethod
    def mapped(self, linear_map: LinearMap) -> "ImageMatrix":
        """The features of each row."""

    @abstractmethod
    def residuals(self, basis: np.ndarray, rough: bool, restore: Callable | None = None) -> Residuals:
        """The split on the orthonormal columns of ``basis``.

        ``rough`` allows the images to be centred, and rounded to single precision. ``restore`` is the
        linear map A of a block of columns, for residuals that are to be flipped.
        """

    @abstractmethod
    def times(self, coef: np.ndarray) -> np.ndarray:
        """Each row's score. Sparse coefficients touch only their own columns."""

    @abstractmethod
    def product(self, values: np.ndarray, centre: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """The inner product with ``values`` of each column, less its ``centre`` and times its ``factor``."""

    @abstractmethod
    def moments(self, shares: np.ndarray) -> Moments:
        """Under weights that sum to 1."""

    @abstractmethod
    def gather(self, columns: np.ndarray, centre: np.ndarray, factor: np.ndarray, out: np.ndarray) -> None:
        """Write ``columns``, centred and scaled as in `product`, into the rows of ``out``."""

    @abstractmethod
    def columns(self, which: slice | np.ndarray) -> np.ndarray:
        """Some columns as a dense block, (rows, columns)."""

    @abstractmethod
    def dense(self) -> np.ndarray:
        """All values, in the precision in which they are kept and not to be written to. For few rows only."""

    def present(self, which: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Which values of some columns were observed, (rows, columns)."""
        return np.broadcast_to(True, (len(self), len(np.arange(self.shape[1])[which])))

    def refilled(self, rows: np.ndarray) -> "ImageMatrix":
        """With the mean of ``rows`` in each gap, so that the other rows lend those nothing."""
        return self

    def filled(self) -> "ImageMatrix":
        """With its stand-ins taken as observed."""
        return self

    def patterns(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each set of rows that some columns are present in, with those columns."""
        if not self.has_gaps:
            return [(np.arange(len(self)), np.arange(self.shape[1]))]
        packed = np.ascontiguousarray(np.packbits(self.present(), axis=0).T)
        _, first, pattern = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), True, True)
        columns = np.split(np.argsort(pattern, kind="stable"), np.cumsum(np.bincount(pattern))[:-1])
        return [(np.flatnonzero(np.unpackbits(packed[at])), some) for at, some in zip(first, columns, strict=True)]

    def origin(self) -> tuple["ImageMatrix", np.ndarray]:
        """The matrix that this one was taken from, which all of its views share, and these rows in it."""
        return self, np.arange(len(self))

    @property
    def vectors_at_once(self) -> int:
        """How many vectors are best given to one product: enough to pay for a pass, and no burden on memory."""
        return most_vectors(self.shape)

    @property
    def solvers_at_once(self) -> int:
        """How many solvers, each of which holds some vectors, are best made to share their passes."""
        return 40

    def rough(self) -> "ImageMatrix":
        """A view whose products may be taken in single precision."""
        return self

    def runner(self, runner: Runner, most: int | None = None) -> Runner:
        """How tasks on these images are best run. If they share passes, ``most`` of them do at a time."""
        return runner

    def each(self, calls: Sequence[Callable[[], Any]], cores: int = 1) -> list[Any]:
        """The result of each call. They share their passes over these images, if there are any."""
        return [call() for call in calls]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> np.ndarray:
        """Some rows as a dense block, as a user's own penalty may take them."""
        return self.take(np.arange(len(self))[rows]).dense()

    def products(self, values: np.ndarray, centre: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """`product` for each row of ``values``."""
        return np.array([self.product(row, centre, factor) for row in values])

    def scores(self, coef: np.ndarray) -> np.ndarray:
        """`times` for each row of ``coef``."""
        return np.array([self.times(row) for row in coef])

    def there_and_back(
        self, coef: np.ndarray, gain: np.ndarray, given: np.ndarray, centre: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For the columns less their ``centre``: the rows' scores, and the product with ``given + gain * scores``."""
        scores = self.times(coef) - coef @ centre
        return scores, self.product(given + gain * scores, centre, np.ones(len(centre)))

    def squares(self, weights: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Each column's sum of squares about its ``centre``, under each row of ``weights``."""
        return np.hstack([weights @ (block - centre[which]) ** 2 for which, block in self.column_blocks()])

    def summed(self, function: Callable[..., tuple], *arrays: np.ndarray) -> tuple:
        """The sum of ``function(block, *parts)`` over blocks of rows, where ``parts`` are those rows of ``arrays``."""
        total: Any = None
        for rows, block in self.row_blocks(max(8, block_rows(self.shape[1]))):
            found = function(np.asarray(block, float), *(array[rows] for array in arrays))
            total = found if total is None else tuple(map(np.add, total, found))
        return total

    def gram_times(self, values: np.ndarray, centre: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """ZZ' times ``values``, (rows, vectors), for the columns Z centred and scaled as in `product`."""
        through_gram = len(self) < 2 * values.shape[1]
        total = np.zeros((len(self), len(self)) if through_gram else values.shape)
        for which, block in self.column_blocks():
            block = (block - centre[which]) * factor[which]
            total += block @ (block.T if through_gram else block.T @ values)
        return total @ values if through_gram else total

    def column_blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """A run of columns at a time, so that memory stays bounded."""
        step = block_columns(len(self))
        for start in range(0, self.shape[1], step):
            which = slice(start, start + step)
            yield which, self.columns(which)

    def row_blocks(self, step: int | None = None) -> Iterator[tuple[slice, np.ndarray]]:
        """A run of rows at a time, as `dense` gives them."""
        step = step or block_rows(self.shape[1])
        for start in range(0, len(self), step):
            which = slice(start, start + step)
            yield which, self[which]


def block_columns(rows: int) -> int:
    """How many columns of this length make a block."""
    return max(64, _BLOCK // max(rows, 1))


def block_rows(columns: int) -> int:
    """How many rows of this length make a block."""
    return max(1, _BLOCK // max(columns, 1))


def most_vectors(shape: tuple[int, int]) -> int:
    """How many vectors one pass over images of this shape takes."""
    return max(32, _VECTOR_VALUES // max(shape))
