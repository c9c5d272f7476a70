"""All rows of the images, in shards, and a pass over them."""

import ctypes
import functools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from funcreg.matrix.passes import cores_served
from funcreg.matrix.streamed.cluster import HeldShards, client_for
from funcreg.matrix.streamed.shards import Shard, Strip
from funcreg.parallel import Runner

# Sums over a shard may be in single precision, so its rows are chosen by the shape alone.
_SHARD_VALUES = 1 << 25
_LEAST_SHARDS = 8
_LEAST_ROWS = 64
_WORTH_THREADS = 1 << 18  # values
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h

# From a shard, what all shards are given and what this one is, to arrays that add up or a dict.
ShardTask = Callable[[Shard, Any, Any], Any]


class Keeper:
    """Runs a task on every shard: in threads, or on the workers of a cluster, which then ``keep`` their shards.

    Without a ``runner`` it stays in this process, and has as many threads as the tasks that it serves.
    """

    def __init__(self, strips: Sequence[Strip], runner: Runner | None, keep: bool = True) -> None:
        self.strips = strips
        self.runner = runner
        self.keep = keep
        self.shape = len(strips[0].rows), sum(len(strip.columns) for strip in strips)
        most = min(_SHARD_VALUES // max(self.shape[1], 1), self.shape[0] // _LEAST_SHARDS)
        self.step = 1 << (max(most, _LEAST_ROWS).bit_length() - 1)
        starts = range(0, self.shape[0], self.step)
        self._shards = [Shard([strip.take(slice(at, at + self.step)) for strip in strips]) for at in starts]
        self._held: HeldShards | None = None
        self.panel: tuple[int, np.ndarray] | None = None  # the run of columns that was last read, and its first

    def __reduce__(self) -> tuple:
        return Keeper, (self.strips, Runner(), self.keep)

    @property
    def is_remote(self) -> bool:
        return self._held is not None and self._held.is_open

    def split(self, rows: np.ndarray) -> dict[int, tuple[np.ndarray, slice]]:
        """For each shard that has some of the ascending ``rows``: which of its own they are, and where in ``rows``."""
        ends = np.searchsorted(rows, np.arange(len(self._shards) + 1) * self.step)
        spans = (slice(start, stop) for start, stop in zip(ends[:-1].tolist(), ends[1:].tolist(), strict=True))
        return {at: (rows[span] - at * self.step, span) for at, span in enumerate(spans) if span.stop > span.start}

    def reduce(
        self, task: ShardTask, shared: Any, own: dict[int, Any], merge: Callable[[Any, Any], Any], label: str = ""
    ) -> Any:
        """Merge the task's results on the shards that have something of their ``own``. ``merge`` starts from None."""
        total = None
        runner = self.runner if self.runner and label else Runner()
        with runner.bar(label, len(own)) as bar:
            for count, result in self._results(task, shared, own, merge):
                total = merge(total, result)
                bar.update(count)
        if self.shape[0] * self.shape[1] > _SHARD_VALUES:
            _trimmer()(0)
        return total

    def _results(
        self, task: ShardTask, shared: Any, own: dict[int, Any], merge: Callable[[Any, Any], Any]
    ) -> Iterator[tuple[int, Any]]:
        if not self.is_remote:
            client = None if self.runner is None or self.runner.n_jobs == 1 else client_for(self.strips)
            self._held = None if client is None else HeldShards(*client, self._shards, self.keep)
        cores = min(self.runner.cores if self.runner else cores_served(), len(own))
        if self._held is not None:
            yield from self._held.results(task, shared, own, merge)
        elif cores <= 1 or self.shape[0] * self.shape[1] < _WORTH_THREADS:
            yield from ((1, task(self._shards[at], shared, one)) for at, one in own.items())
        else:
            with ThreadPoolExecutor(cores) as pool:
                queued: deque[Future] = deque()
                for at, one in own.items():
                    queued.append(pool.submit(task, self._shards[at], shared, one))
                    if len(queued) > cores:  # results that wait take memory
                        yield 1, queued.popleft().result()
                while queued:
                    yield 1, queued.popleft().result()


@functools.cache
def _trimmer() -> Callable[[int], Any]:
    """Gives freed memory back. The GNU C library keeps up to 64 MB for each thread, and there are many."""
    try:
        library = ctypes.CDLL("libc.so.6")
        library.mallopt(_M_MMAP_THRESHOLD, 2**24)  # setting the other alone would leave this one at 128 kB
        library.mallopt(_M_TRIM_THRESHOLD, 2**22)
        return library.malloc_trim
    except (OSError, AttributeError):
        return int


def added(total: Any, result: Any) -> Any:
    """Merges tuples, whose arrays are summed in double precision and whose dicts are joined."""
    if total is None:
        return tuple(part if isinstance(part, dict) else np.array(part, float) for part in result)
    for whole, part in zip(total, result, strict=True):
        if isinstance(whole, dict):
            whole.update(part)
        else:
            whole += part
    return total
