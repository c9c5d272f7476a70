"""The image matrix whose every answer takes a pass over its rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from funcreg.matrix.base import ImageMatrix, LinearMap, Moments, Residuals, block_columns, block_rows, most_vectors
from funcreg.matrix.gaps import from_values
from funcreg.matrix.memory import MemoryMatrix
from funcreg.matrix.passes import PassRunner, together
from funcreg.matrix.sharing import once
from funcreg.matrix.streamed.keeper import Keeper
from funcreg.matrix.streamed.requests import Cells, Powers, Products, Totals, Values
from funcreg.matrix.streamed.shards import Reading, Strip
from funcreg.matrix.streamed.sources import ArraySource
from funcreg.parallel import Runner

_PANEL_VALUES = 1 << 24  # of rows or columns that are fetched at a time
_MANY_ROWS = 2000


def is_large(shape: tuple[int, ...]) -> bool:
    """Whether a study of this shape is fitted by products alone. Where its images lie plays no part."""
    size = shape[0] * shape[1]
    return size > 2**29 or (shape[0] > _MANY_ROWS and size > 2**25)


def held(values: np.ndarray, mean: np.ndarray, runner: Runner, has_gaps: bool = False) -> ImageMatrix:
    """The matrix of an array in memory, whose columns have about this ``mean``. It stands in for any gaps."""
    if not is_large(values.shape):
        return from_values(values, mean) if has_gaps else MemoryMatrix(values)
    return _streamed(values, mean, runner, has_gaps)


def as_large(images: ImageMatrix, mean: np.ndarray) -> ImageMatrix:
    """A view for a solver that takes only products, so that its folds share their passes whatever the shape."""
    if images.is_large or images.has_gaps:
        return images
    whole, rows = images.origin()

    def view() -> StreamedMatrix:
        streamed = whole if isinstance(whole, StreamedMatrix) else _streamed(whole.dense(), mean, None, False)
        return replace(streamed, _counts_as_large=True, _origin=None)

    return once(whole, ("as large",), view).take(rows)


def _streamed(values: np.ndarray, mean: np.ndarray, runner: Runner | None, has_gaps: bool) -> "StreamedMatrix":
    strip = Strip(ArraySource(values), np.arange(len(values)), np.arange(values.shape[1]))
    return StreamedMatrix.of(Keeper([strip], runner), values.dtype.type, mean, has_gaps)


@dataclass(frozen=True, eq=False)
class StreamedMatrix(ImageMatrix):
    """Some rows of a keeper's images, perhaps under a linear map, which products apply to their vectors instead."""

    _values: Values
    _rows: np.ndarray
    _map: LinearMap | None = None
    _mapped_centre: np.ndarray | None = None
    _precision: type = np.float64
    _origin: "StreamedMatrix | None" = None
    _knows_gaps: bool = True
    _counts_as_large: bool = False

    is_streamed = True

    @classmethod
    def of(cls, keeper: Keeper, dtype: type, mean: np.ndarray, has_gaps: bool) -> "StreamedMatrix":
        """``dtype`` holds the values without loss. The ``mean`` stands in for any gaps."""
        centre = mean.astype(np.float32 if dtype == np.float32 else float).astype(float)
        fill = centre if has_gaps else None
        return cls(Values(keeper, centre, fill, dtype), np.arange(keeper.shape[0]))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._rows), self._values.keeper.shape[1] if self._map is None else self._map.width

    @property
    def has_gaps(self) -> bool:  # type: ignore[override]
        return self._values.fill is not None and self._map is None and self._knows_gaps

    @property
    def is_large(self) -> bool:  # type: ignore[override]
        return self._counts_as_large or is_large(self._values.keeper.shape)

    @property
    def vectors_at_once(self) -> int:
        most = max(super().vectors_at_once // self._thrift, 32)
        return min(most, most_vectors(self._values.keeper.shape))

    @property
    def solvers_at_once(self) -> int:
        return super().solvers_at_once // self._thrift

    @property
    def _thrift(self) -> int:
        """On a cluster passes are cheap, and this process may have little memory."""
        return 8 if self._values.keeper.is_remote else 1

    def take(self, rows: np.ndarray) -> "StreamedMatrix":
        return replace(self, _rows=self._rows[rows], _origin=self._origin or self)

    def origin(self) -> tuple[ImageMatrix, np.ndarray]:
        whole = self._origin
        if whole is None or len(whole) < self._values.keeper.shape[0] or np.any(np.diff(whole._rows) != 1):
            return super().origin()
        return whole, self._rows

    def filled(self) -> "StreamedMatrix":
        return replace(self, _knows_gaps=False, _origin=None)

    def mapped(self, linear_map: LinearMap) -> ImageMatrix:
        if self._map is not None:
            return MemoryMatrix(self.dense()).mapped(linear_map)
        if linear_map.transposed is None:
            return MemoryMatrix(replace(self, _map=linear_map).dense())
        centre = np.asarray(linear_map.apply(self._values.centre[None])[0], float)
        return replace(self, _map=linear_map, _mapped_centre=centre, _origin=None)

    def rough(self) -> "StreamedMatrix":
        return replace(self, _precision=np.float32, _origin=None) if self.is_large else self

    def runner(self, runner: Runner, most: int | None = None) -> Runner:
        return PassRunner(runner.n_jobs, runner.progress, most)

    def each(self, calls: Sequence[Callable[[], Any]], cores: int = 1) -> list[Any]:
        return together(calls, cores) if len(calls) > 1 else super().each(calls)

    def residuals(self, basis: np.ndarray, rough: bool, restore: Callable | None = None) -> Residuals:
        return MemoryMatrix(self.dense()).residuals(basis, rough, restore)

    def times(self, coef: np.ndarray) -> np.ndarray:
        return self.scores(coef[None])[0] if coef.any() else np.zeros(len(self))

    def product(self, values: np.ndarray, centre: np.ndarray, factor: np.ndarray) -> np.ndarray:
        return self.products(values[None], centre, factor)[0]

    def scores(self, coef: np.ndarray) -> np.ndarray:
        parts = [self._multiply(coef[some], None, None)[0] for some in self._batches(len(coef))]
        return np.vstack(parts) + (coef @ self._centre)[:, None]

    def products(self, values: np.ndarray, centre: np.ndarray, factor: np.ndarray) -> np.ndarray:
        out = np.empty((len(values), self.shape[1]))
        for some in self._batches(len(values)):
            out[some] = self._multiply(None, values[some], None)[1]
        for row, total in zip(out, values.sum(axis=1, dtype=float), strict=True):
            row += total * (self._centre - centre)
        out *= factor
        return out

    def there_and_back(
        self, coef: np.ndarray, gain: np.ndarray, given: np.ndarray, centre: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        away = self._centre - centre
        shift = coef @ away
        given = given + gain * shift
        scores, sums = self._multiply(coef[None], given[None], gain[None])
        return scores[0] + shift, sums[0] + (given.sum() + gain @ scores[0]) * away

    def gram_times(self, values: np.ndarray, centre: np.ndarray, factor: np.ndarray) -> np.ndarray:
        out = np.empty(values.shape)
        for some in self._batches(values.shape[1]):
            coef = self.products(values[:, some].T, centre, factor**2)
            out[:, some] = self._multiply(coef, None, None)[0].T + coef @ (self._centre - centre)
        return out

    def moments(self, shares: np.ndarray) -> Moments:
        first, second = self._powers(shares[None], np.float64)
        variance = second[0] - first[0] ** 2
        mean = first[0] + self._centre
        variance[(variance <= 1e-12 * second[0]) | (variance <= (1e-13 * mean) ** 2)] = 0
        return Moments(mean, variance)

    def squares(self, weights: np.ndarray, centre: np.ndarray) -> np.ndarray:
        first, second = self._powers(weights, self._precision)
        away = self._centre - centre
        return second + away * (2 * first + np.outer(weights.sum(axis=1), away))

    def summed(self, function: Callable[..., tuple], *arrays: np.ndarray) -> tuple:
        if self._map is not None:
            return super().summed(function, *arrays)
        values = self._values
        return Totals(values.keeper, Reading(np.float64, None, values.fill), self._rows, function, arrays).answer()

    def gather(self, columns: np.ndarray, centre: np.ndarray, factor: np.ndarray, out: np.ndarray) -> None:
        out[:] = ((self.columns(columns) - centre[columns]) * factor[columns]).T

    def columns(self, which: slice | np.ndarray) -> np.ndarray:
        columns = np.arange(self.shape[1])[which]
        if self._map is None:
            values = self._cells(columns).astype(float)
            if (fill := self._values.fill) is not None:
                np.copyto(values, fill[columns], where=~np.isfinite(values))
            return values
        if 4 * len(columns) < len(self):  # the map is applied to fewer vectors than there are images
            runs = (columns[some] for some in self._batches(len(columns)))
            units = (1.0 * (run[:, None] == np.arange(self.shape[1])) for run in runs)
            return np.vstack([np.empty((0, len(self))), *map(self.scores, units)]).T
        distinct, back = np.unique(columns, return_inverse=True)
        return Cells(self._values.keeper, self._values.fill, np.float64, self._rows, distinct, self._map).answer()[
            :, back
        ]

    def present(self, which: slice | np.ndarray = slice(None)) -> np.ndarray:
        if not self.has_gaps:
            return super().present(which)
        columns = np.arange(self.shape[1])[which]
        out = np.empty((len(self), len(columns)), bool)
        step = block_columns(len(self))
        for some in (slice(at, at + step) for at in range(0, len(columns), step)):
            out[:, some] = np.isfinite(self._cells(columns[some]))
        return out

    def refilled(self, rows: np.ndarray) -> "StreamedMatrix":
        if not self.has_gaps:
            return self
        values = self._values
        counts, sums = Totals(values.keeper, Reading(np.float64), self._rows[rows], finite_sums, ()).answer()
        fill = (sums / np.maximum(counts, 1)).astype(values.dtype).astype(float)
        return replace(self, _values=replace(values, fill=fill), _origin=None)

    def dense(self) -> np.ndarray:
        values = self._values
        dtype = values.dtype if self._map is None else np.float64
        if not len(self):
            return np.empty(self.shape, dtype)
        return Cells(values.keeper, values.fill, dtype, self._rows, None, self._map).answer()

    def row_blocks(self, step: int | None = None) -> Iterator[tuple[slice, np.ndarray]]:
        step = step or block_rows(self.shape[1])
        height = step * max(1, _PANEL_VALUES // 4 // (step * self.shape[1]))
        for top in range(0, len(self), height):
            panel = self[top : top + height]
            for start in range(0, len(panel), step):
                yield slice(top + start, top + start + step), panel[start : start + step]

    @property
    def _centre(self) -> np.ndarray:
        return self._values.centre if self._mapped_centre is None else self._mapped_centre

    def _batches(self, count: int) -> list[slice]:
        step = self.vectors_at_once
        return [slice(start, start + step) for start in range(0, count, step)]

    def _multiply(self, coef: Any, given: Any, gain: Any) -> tuple[np.ndarray, np.ndarray]:
        """As `Products`, in features. Vectors have a largest entry of 1, so that single precision holds any units."""
        scale = _largest(given if coef is None else coef)
        if coef is not None:
            coef = (coef if self._map is None else self._map.transposed(coef)) / scale  # type: ignore[misc]
        if given is not None:
            given = given / scale
        scores, sums = Products(self._values, self._precision, self._rows, coef, given, gain).answer()
        if given is not None:
            sums = scale * (sums if self._map is None else self._map.apply(sums))
        return scores if coef is None else scale * scores, sums

    def _powers(self, weights: np.ndarray, dtype: type) -> tuple[np.ndarray, np.ndarray]:
        return Powers(self._values, dtype, self._rows, weights, self._map).answer()

    def _cells(self, columns: np.ndarray) -> np.ndarray:
        """With their gaps. Neighbouring columns are usually asked for next, so a panel of them is read and kept."""
        keeper = self._values.keeper
        read = partial(Cells, keeper, None, self._values.dtype)
        width = _PANEL_VALUES // keeper.shape[0]
        if not len(columns):
            return np.empty((len(self), 0))
        first, last = int(columns.min()), int(columns.max())
        start, panel = keeper.panel or (0, np.empty((0, 0)))
        if not start <= first <= last < start + panel.shape[1]:
            if last - first >= min(width, 4 * len(columns)) or len(columns) < 8:
                distinct, back = np.unique(columns, return_inverse=True)
                return read(self._rows, distinct).answer()[:, back]
            start, keeper.panel = first, None
            panel = read(np.arange(keeper.shape[0]), np.arange(start, min(start + width, keeper.shape[1]))).answer()
            keeper.panel = start, panel
        return panel[:, first - start : last + 1 - start][self._rows][:, columns - first]


def _largest(vectors: np.ndarray) -> np.ndarray:
    largest = np.maximum(vectors.max(axis=1), -vectors.min(axis=1))[:, None]
    return np.where(largest > 0, largest, 1)


def finite_sums(block: np.ndarray, *_: Any) -> tuple[np.ndarray, np.ndarray]:
    """The number and the sum of each column's finite values."""
    finite = np.isfinite(block)
    return finite.sum(axis=0), np.sum(block, axis=0, where=finite, dtype=float)
