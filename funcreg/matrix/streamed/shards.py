"""A run of rows, read into blocks of floating-point values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from funcreg.matrix.streamed.kernels import Route, decode
from funcreg.matrix.streamed.sources import ArraySource, RowSource


@dataclass(frozen=True, eq=False)
class Strip:
    """The ``columns`` of one image in some ``rows`` of a source. Values above ``most`` count as that."""

    source: RowSource
    rows: np.ndarray
    columns: np.ndarray
    most: float = np.inf

    def take(self, rows: slice | np.ndarray) -> "Strip":
        return replace(self, rows=self.rows[rows])

    def runs(self) -> list[slice]:
        """Of consecutive rows that lie in one run of the source."""
        ends = [*(np.flatnonzero(np.diff(self.rows // self.source.run)) + 1).tolist(), len(self.rows)]
        return [slice(start, stop) for start, stop in zip([0, *ends], ends, strict=False)]

    def loaded(self) -> "Strip":
        """A copy in memory, in the source's own type."""
        values = None
        for run in self.runs():
            array, rows = self.source.read(self.rows[run])
            if values is None:
                values = np.empty((len(self.rows), len(self.columns)), array.dtype)
            for at, row in enumerate(rows, run.start):
                values[at] = array[row].take(self.columns)
        assert values is not None
        return Strip(ArraySource(values), np.arange(len(values)), np.arange(len(self.columns)), self.most)


@dataclass(frozen=True, eq=False)
class Reading:
    """How values are read: less a ``centre``, and with ``fill`` in place of those that are not finite."""

    dtype: type
    centre: np.ndarray | None = None
    fill: np.ndarray | None = None
    columns: np.ndarray | None = None  # ascending; by default all


@dataclass(frozen=True, eq=False)
class Shard:
    """The same rows of each image."""

    strips: Sequence[Strip]

    def __len__(self) -> int:
        return len(self.strips[0].rows)

    @property
    def nbytes(self) -> int:
        """Once it is `loaded`."""
        return sum(len(strip.rows) * len(strip.columns) * strip.source.itemsize for strip in self.strips)

    @property
    def lies_elsewhere(self) -> bool:
        """Whether it is only the directions to its values."""
        return all(strip.source.can_travel for strip in self.strips)

    def __sizeof__(self) -> int:
        """What Dask counts against a worker's memory."""
        return sum(strip.columns.nbytes for strip in self.strips) + (0 if self.lies_elsewhere else self.nbytes)

    def loaded(self) -> "Shard":
        return Shard([strip.loaded() for strip in self.strips])

    def blocks(self, rows: np.ndarray, step: int, reading: Reading) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of up to ``step`` of some ascending rows, with their values. Each block takes the place of the last."""
        strips = self._narrowed(rows, reading.columns)
        ends = np.cumsum([len(strip.columns) for strip in strips])
        places = [slice(end - len(strip.columns), end) for end, strip in zip(ends, strips, strict=True)]
        centre = np.zeros(ends[-1], reading.dtype) if reading.centre is None else reading.centre.astype(reading.dtype)
        fill = None if reading.fill is None else (reading.fill - centre).astype(reading.dtype)
        out = np.empty((min(step, len(rows)), ends[-1]), reading.dtype)
        readers = [_StripReader(strip) for strip in strips]
        for start in range(0, len(rows), step):
            run = slice(start, min(start + step, len(rows)))
            block = out[: run.stop - start]
            for reader, place in zip(readers, places, strict=True):
                reader.read(run, centre[place], block, place.start)
            if fill is not None:
                np.copyto(block, fill, where=~np.isfinite(block))
            yield run, block

    def _narrowed(self, rows: np.ndarray, columns: np.ndarray | None) -> list[Strip]:
        strips = [strip.take(rows) for strip in self.strips]
        if columns is None:
            return strips
        narrowed = []
        start = 0
        for strip in strips:
            own = columns[(columns >= start) & (columns < start + len(strip.columns))] - start
            start += len(strip.columns)
            narrowed.append(replace(strip, columns=strip.columns[own]))
        return [strip for strip in narrowed if len(strip.columns)] or narrowed[:1]


class _StripReader:
    """Reads consecutive blocks of a strip, and each run of its source once."""

    def __init__(self, strip: Strip) -> None:
        self._strip = strip
        self._route = Route.of(strip.columns)
        self._runs = iter(strip.runs())
        self._run = slice(0, 0)

    def read(self, block: slice, centre: np.ndarray, out: np.ndarray, first: int) -> None:
        at = block.start
        while at < block.stop:
            if at == self._run.stop:
                self._run = next(self._runs)
                self._array, self._rows = self._strip.source.read(self._strip.rows[self._run])
            stop = min(block.stop, self._run.stop)
            rows = self._rows[at - self._run.start : stop - self._run.start]
            part = out[at - block.start : stop - block.start]
            if self._array.dtype in (np.float16, np.float32, np.float64):
                decode(self._array, rows, self._route, centre, part, first)
            else:
                part[:, first : first + len(centre)] = self._array[rows].take(self._strip.columns, axis=1) - centre
            at = stop
        if self._strip.most < np.inf:
            own = out[:, first : first + len(centre)]
            np.minimum(own, self._strip.most - centre, out=own, where=np.isfinite(own))
