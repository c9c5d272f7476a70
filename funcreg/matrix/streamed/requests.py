"""What can be asked of a pass, and how several such questions become one. Rows are those of the `Keeper`."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from funcreg.matrix.base import LinearMap, most_vectors
from funcreg.matrix.passes import Request
from funcreg.matrix.streamed.keeper import Keeper, added
from funcreg.matrix.streamed.kernels import FEW_VECTORS, accumulate, score
from funcreg.matrix.streamed.shards import Reading, Shard

_BLOCK_VALUES = 1 << 22
_CACHED_VALUES = 1 << 18


@dataclass(frozen=True, eq=False)
class Values:
    """The kept images, less a ``centre`` that keeps their differences in single precision; ``fill`` is for gaps."""

    keeper: Keeper
    centre: np.ndarray
    fill: np.ndarray | None
    dtype: type  # that holds them without loss

    def reading(self, dtype: type) -> Reading:
        return Reading(dtype, self.centre.astype(dtype), self.fill)


def _union(requests: Sequence[Any]) -> np.ndarray:
    return np.flatnonzero(np.bincount(np.concatenate([request.rows for request in requests])))


def _spread(values: np.ndarray, at: np.ndarray, out: np.ndarray) -> None:
    """Add each column of ``values`` to column ``at`` of the zeros in ``out``."""
    if np.bincount(at).max(initial=0) > 1:
        np.add.at(out.T, at, values.T)
    else:
        out[:, at] = values


@dataclass(frozen=True, eq=False)
class Products(Request):
    """For centred rows X: the scores U = ``coef`` X', and the sums (``given`` + ``gain`` * U) X.

    Either ``coef`` or ``given`` is None unless there is a ``gain``.
    """

    values: Values
    dtype: type
    rows: np.ndarray
    coef: np.ndarray | None
    given: np.ndarray | None = None
    gain: np.ndarray | None = None

    @property
    def kind(self) -> Hashable:
        return id(self.values), self.dtype

    @property
    def count(self) -> int:
        return len(self.given if self.coef is None else self.coef)  # type: ignore[arg-type]

    @classmethod
    def serve(cls, requests: Sequence[Self]) -> list[Any]:
        most = most_vectors(requests[0].values.keeper.shape)
        answers: dict[Products, Any] = {}
        batch: list[Products] = []
        # Those that only score come first and those that only sum last, so that each kind of vector is one run.
        for request in sorted(requests, key=lambda one: (one.given is not None) + (one.coef is None)):
            if batch and sum(one.count for one in batch) + request.count > most:
                answers |= _multiply(batch)
                batch = []
            batch.append(request)
        answers |= _multiply(batch)
        return [answers[request] for request in requests]


def _multiply(batch: Sequence[Products]) -> dict[Products, tuple[np.ndarray, np.ndarray]]:
    values, dtype = batch[0].values, batch[0].dtype
    rows = _union(batch)
    ends = np.cumsum([one.count for one in batch])
    scored = sum(one.count for one in batch if one.coef is not None)
    first = sum(one.count for one in batch if one.given is None)
    coef: np.ndarray = np.empty((scored, values.keeper.shape[1]), dtype)
    given: np.ndarray = np.zeros((ends[-1] - first, len(rows)), dtype)
    gain: np.ndarray = np.zeros((scored - first, len(rows)), dtype)
    places = [np.searchsorted(rows, one.rows) for one in batch]
    for one, end, at in zip(batch, ends, places, strict=True):
        if one.coef is not None:
            coef[end - one.count : end] = one.coef
        for source, target in ((one.given, given), (one.gain, gain)):
            if source is not None:
                _spread(source, at, target[end - one.count - first : end - first])
    own = {
        number: (local, span.start, given[:, span], gain[:, span])
        for number, (local, span) in values.keeper.split(rows).items()
    }
    parts, sums = values.keeper.reduce(_products, (values.reading(dtype), coef), own, added)
    scores = np.hstack([parts[start] for start in sorted(parts)])
    return {
        one: (
            scores[end - one.count : end, at].astype(float),
            sums[max(end - one.count - first, 0) : max(end - first, 0)],
        )
        for one, end, at in zip(batch, ends, places, strict=True)
    }


def _products(shard: Shard, shared: tuple[Reading, np.ndarray], own: tuple) -> tuple[dict, np.ndarray]:
    reading, coef = shared
    rows, start, given, gain = own
    width = coef.shape[1]
    scores = np.empty((len(coef), len(rows)), coef.dtype)
    sums, more = np.zeros((2, len(given), width), coef.dtype)
    count = max(len(coef), len(given))
    is_few = count <= FEW_VECTORS
    step = max(16, _CACHED_VALUES // width) if is_few else min(max(32, _BLOCK_VALUES // width), 4 * count)
    for run, block in shard.blocks(rows, step, reading):
        if len(coef):
            scores[:, run] = score(block, coef) if is_few else (block @ coef.T).T
        weights = np.array(given[:, run])
        weights[: len(gain)] += gain[:, run] * scores[len(coef) - len(gain) :, run]
        if is_few:
            accumulate(block, weights, sums)
        elif len(given):
            sums += np.matmul(weights, block, out=more)
    return {start: scores}, sums


@dataclass(frozen=True, eq=False)
class Powers(Request):
    """The sums of the centred rows' features, and of their squares, under each row of ``weights``."""

    values: Values
    dtype: type
    rows: np.ndarray
    weights: np.ndarray
    linear_map: LinearMap | None

    @property
    def kind(self) -> Hashable:
        return id(self.values), self.dtype, id(self.linear_map)

    @classmethod
    def serve(cls, requests: Sequence[Self]) -> list[Any]:
        first = requests[0]
        rows = _union(requests)
        ends = np.cumsum([len(one.weights) for one in requests])
        weights = np.zeros((ends[-1], len(rows)))
        for one, end in zip(requests, ends, strict=True):
            _spread(one.weights, np.searchsorted(rows, one.rows), weights[end - len(one.weights) : end])
        keeper = first.values.keeper
        own = {number: (local, weights[:, span]) for number, (local, span) in keeper.split(rows).items()}
        shared = first.values.reading(first.dtype), first.linear_map
        sums = keeper.reduce(_powers, shared, own, added, "Variances")
        return list(zip(*(np.split(part, ends[:-1]) for part in sums), strict=True))


def _features(shard: Shard, rows: np.ndarray, reading: Reading, linear_map: LinearMap | None) -> Iterator[tuple]:
    width = sum(len(strip.columns) for strip in shard.strips)
    step = max(4, _CACHED_VALUES // width) if linear_map is None else linear_map.block_rows
    for run, block in shard.blocks(rows, step, reading):
        yield run, block if linear_map is None else linear_map.apply(block)


def _powers(shard: Shard, shared: tuple[Reading, LinearMap | None], own: tuple) -> tuple[np.ndarray, np.ndarray]:
    rows, weights = own
    first: Any = 0.0
    second: Any = 0.0
    for run, block in _features(shard, rows, *shared):
        some = weights[:, run].astype(block.dtype)
        first += np.asarray(some @ block, float)
        second += np.asarray(some @ np.square(block, out=block), float)
    return first, second


@dataclass(frozen=True, eq=False)
class Cells(Request):
    """The values themselves, of some rows and ascending columns; or of the rows' features, under a map."""

    keeper: Keeper
    fill: np.ndarray | None
    dtype: type
    rows: np.ndarray
    columns: np.ndarray | None = None
    linear_map: LinearMap | None = None

    @property
    def kind(self) -> Hashable:
        """Many rows of a few columns, as the folds ask for, are read together."""
        is_narrow = self.columns is not None and len(self.columns) * self.keeper.shape[0] < _CACHED_VALUES
        return (id(self.keeper), id(self.fill), self.dtype, id(self.linear_map)) if is_narrow else id(self)

    @classmethod
    def serve(cls, requests: Sequence[Self]) -> list[Any]:
        first = requests[0]
        rows = _union(requests)
        wanted = [one.columns for one in requests if one.columns is not None]
        columns: Any = np.unique(np.concatenate(wanted)) if wanted else None
        own = {number: (local, span.start) for number, (local, span) in first.keeper.split(rows).items()}
        shared: tuple
        if first.linear_map is None:
            fill = first.fill if first.fill is None or columns is None else first.fill[columns]
            shared = Reading(first.dtype, None, fill, columns), None, None
        else:
            shared = Reading(first.dtype, None, first.fill), first.linear_map, columns
        (parts,) = first.keeper.reduce(_cells, shared, own, added)
        values = np.empty((len(rows), next(iter(parts.values())).shape[1]), first.dtype)
        while parts:
            start, part = parts.popitem()
            values[start : start + len(part)] = part
        answers = []
        for one in requests:
            found = values if np.array_equal(one.rows, rows) else values[np.searchsorted(rows, one.rows)]
            if one.columns is not None and len(requests) > 1:
                found = found[:, np.searchsorted(columns, one.columns)]
            answers.append(found)
        return answers


def _cells(shard: Shard, shared: tuple, own: tuple[np.ndarray, int]) -> tuple[dict[int, np.ndarray]]:
    reading, linear_map, features = shared
    rows, start = own
    if linear_map is None:
        return ({start: next(shard.blocks(rows, len(rows), reading))[1]},)
    blocks = _features(shard, rows, reading, linear_map)
    return ({start: np.vstack([np.array(block if features is None else block[:, features]) for _, block in blocks])},)


@dataclass(frozen=True, eq=False)
class Totals(Request):
    """``function(block, *arrays)`` on blocks of rows, with those rows of the ``arrays``; and its results merged."""

    keeper: Keeper
    reading: Reading
    rows: np.ndarray
    function: Callable[..., tuple]
    arrays: Sequence[np.ndarray]
    merge: Callable[[Any, Any], Any] = added
    label: str = ""

    @classmethod
    def serve(cls, requests: Sequence[Self]) -> list[Any]:
        (one,) = requests
        order = np.argsort(one.rows, kind="stable")
        own = {
            number: (local, [array[order[span]] for array in one.arrays])
            for number, (local, span) in one.keeper.split(one.rows[order]).items()
        }
        return [one.keeper.reduce(_totals, (one.reading, one.function, one.merge), own, one.merge, one.label)]


def _totals(shard: Shard, shared: tuple, own: tuple) -> Any:
    reading, function, merge = shared
    rows, arrays = own
    total = None
    for run, block in _features(shard, rows, reading, None):
        total = merge(total, function(block, *(array[run] for array in arrays)))
    return total
