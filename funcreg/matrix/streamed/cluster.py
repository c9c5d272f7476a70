"""Shards on the workers of a Dask cluster. Each is read once, and again only when the workers change."""

import math
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import replace
from typing import Any

from funcreg.dask_workers import ATTEMPTS, LOST_WORK, WorkerWatch, active_backend
from funcreg.errors import InputError
from funcreg.matrix.streamed.shards import Shard, Strip
from funcreg.parallel import single_threaded_blas

_FETCH_SECONDS = 5
_PATIENCE = 10  # seconds to wait for a first worker, as joblib does
_THRESHOLDS = "target", "spill"  # Dask's shares of a worker's memory: for its data, and for its whole process
_WORKING_BYTES = 4 * 10**8  # a worker's libraries, and the blocks and vectors of a pass


def client_for(strips: Sequence[Strip]) -> tuple[Any, float] | None:
    """The client of joblib's Dask backend, or the default one for a Dask array; and how long to wait for workers."""
    if "distributed" not in sys.modules or _is_on_a_worker():
        return None
    if (backend := active_backend()) is not None:
        return backend.client, backend.wait_for_workers_timeout or 0
    if any(getattr(strip.source, "is_dask", False) for strip in strips):
        from distributed import default_client

        try:
            return default_client(), _PATIENCE
        except ValueError:
            return None
    return None


def _is_on_a_worker() -> bool:
    from distributed.worker import thread_state

    return hasattr(thread_state, "execution_state")


class HeldShards:
    """Unless they ``keep`` them and have the room, the workers hold only the directions to their shards."""

    def __init__(self, client: Any, patience: float, shards: Sequence[Shard], keep: bool) -> None:
        self._client = client
        self._watch = WorkerWatch(client, patience)
        self._shards = shards
        self._keep = keep
        self._can_read = shards[0].lies_elsewhere
        self._futures: dict[int, Any] = {}

    @property
    def is_open(self) -> bool:
        return bool(self._client.status == "running")

    def results(
        self, task: Callable, shared: Any, own: dict[int, Any], merge: Callable[[Any, Any], Any]
    ) -> Iterator[tuple[int, Any]]:
        """The merged results of a few shards at a time, with their number. Each shard counts once."""
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        left = dict(own)
        failures = 0
        while left:
            before = len(left)
            try:
                for numbers, result in self._attempt(task, shared, left, merge):
                    for number in numbers:
                        del left[number]
                    yield len(numbers), result
            except Exception as error:
                if not self.is_open:
                    raise ConnectionError(LOST_WORK) from error
                if not isinstance(error, CancelledError | CommClosedError | KilledWorker):
                    raise
            failures = 0 if len(left) < before else failures + 1
            if failures == ATTEMPTS:
                raise ConnectionError(LOST_WORK)
            time.sleep(2 * failures)  # the scheduler may not know yet that a worker has gone

    def _attempt(
        self, task: Callable, shared: Any, own: dict[int, Any], merge: Callable[[Any, Any], Any]
    ) -> Iterator[tuple[list[int], Any]]:
        """Tasks are tied to the worker that has their shards, since any other would have to fetch them all."""
        holders = self._holders(list(own))
        threads = self._client.nthreads()
        running = []
        for worker in set(holders.values()) & set(threads):
            mine = [number for number, holder in holders.items() if holder == worker]
            count = min(threads[worker], len(mine))
            for numbers in (mine[start::count] for start in range(count)):
                call = _Call(task, shared, [own[number] for number in numbers], merge)
                try:  # Dask's logs keep the last thousand tasks, so the vectors must not be part of one
                    (sent,) = self._client.scatter([call], workers=[worker], hash=False, timeout=_FETCH_SECONDS)
                except OSError:  # the worker has just gone
                    break
                futures = [self._futures[number] for number in numbers]
                future = self._client.submit(_Call.run, sent, *futures, workers=[worker], pure=False)
                running.append((worker, numbers, future))
        running.sort(key=lambda one: one[1][0], reverse=True)
        while running:  # Dask drops the tasks whose futures are gone
            worker, numbers, future = running.pop()
            if (found := self._fetch(future, worker)) is not None:
                yield numbers, found

    def _fetch(self, future: Any, worker: str) -> Any:
        """None if the worker is lost, which it may be even once the task is done."""
        seconds = _FETCH_SECONDS
        while self._watch.wait(future, worker):
            try:
                return future.result(seconds)
            except TimeoutError:
                if future.status == "error":
                    raise
                seconds *= 2
        return None

    def _holders(self, numbers: list[int]) -> dict[int, str]:
        """The worker that has each shard, once the missing ones have been placed and newcomers have their share."""
        from distributed import KilledWorker

        holders = self._whereabouts()
        for at in self._surplus(holders):
            del holders[at]
        if missing := [at for at in range(len(self._shards)) if at not in holders]:
            self._watch.wait_for_any()
            try:
                self._place(missing, Counter(holders.values()))
            except (FileNotFoundError, PermissionError, InputError):
                if not self._can_read or not self.is_open or not self._client.nthreads():
                    raise
                self._can_read = False  # they do not see these files, or else reading them here will say why
                self._place(missing, Counter(holders.values()))
            except KilledWorker as error:
                raise ConnectionError(LOST_WORK) from error
            holders = self._whereabouts()
        return {at: holders[at] for at in numbers if at in holders}

    def _whereabouts(self) -> dict[int, str]:
        where = self._client.who_has(list(self._futures.values())) if self._futures else {}
        return {at: where[one.key][0] for at, one in self._futures.items() if where.get(one.key)}

    def _surplus(self, holders: dict[int, str]) -> list[int]:
        """The shards beyond each worker's share. It gives up first those that it had no room to keep."""
        share = math.ceil(len(self._shards) / max(len(self._client.nthreads()), 1))
        crowded = [worker for worker, load in Counter(holders.values()).items() if load > share]
        if not crowded:
            return []
        sizes = self._client.nbytes(summary=False)
        largest_first = sorted(holders, key=lambda at: -sizes.get(self._futures[at].key, 0))
        return [at for worker in crowded for at in [at for at in largest_first if holders[at] == worker][share:]]

    def _place(self, numbers: list[int], loads: Counter) -> None:
        workers = sorted(self._client.nthreads())
        if not workers:
            raise CancelledError
        for number in numbers:
            self._futures.pop(number, None)
        for number in numbers:
            worker = min(workers, key=loads.__getitem__)
            loads[worker] += 1
            self._futures[number] = self._send(self._shards[number], worker)
        for number in numbers:
            self._watch.wait(self._futures[number])
            if self._futures[number].status == "error":
                raise self._futures[number].exception()
        self._watch.has_started = True

    def _send(self, shard: Shard, worker: str) -> Any:
        if not self._can_read:
            return self._client.scatter([shard.loaded()], workers=[worker], hash=False)[0]
        import dask

        sources, rows = zip(*(strip.source.for_worker(strip.rows) for strip in shard.strips), strict=True)
        strips = [replace(strip, source=None, rows=own) for strip, own in zip(shard.strips, rows, strict=True)]  # type: ignore[arg-type]
        load = _Load(strips, self._keep)
        if any(map(dask.is_dask_collection, sources)):
            return self._client.compute(dask.delayed(load)(*sources), workers=[worker], allow_other_workers=True)
        return self._client.submit(load, *sources, workers=[worker], allow_other_workers=True, pure=False)


class _Load:
    """Dask looks inside plain arguments, and leaves a callable alone."""

    def __init__(self, strips: Sequence[Strip], keep: bool) -> None:
        self._strips = strips
        self._keep = keep

    def __call__(self, *sources: Any) -> Shard:
        shard = Shard([replace(strip, source=source) for strip, source in zip(self._strips, sources, strict=True)])
        if self._keep and (not shard.lies_elsewhere or _has_room(shard.nbytes)):
            return shard.loaded()
        for strip in shard.strips:
            strip.source.read(strip.rows[:1])  # fails now if this worker cannot see them
        return shard


def _has_room(size: int) -> bool:
    """Whether this worker can hold a shard for each of its threads, and stay below where Dask spills to disk."""
    import dask
    from distributed import get_worker

    worker = get_worker()
    if not (limit := worker.memory_manager.memory_limit):
        return True
    for_data, in_all = (limit * (dask.config.get(f"distributed.worker.memory.{key}") or 0.7) for key in _THRESHOLDS)
    return bool(worker.state.nbytes + worker.state.nthreads * size <= min(for_data, in_all - _WORKING_BYTES))


class _Call:
    def __init__(self, task: Callable, shared: Any, own: list[Any], merge: Callable[[Any, Any], Any]) -> None:
        self._task = task
        self._shared = shared
        self._own = own
        self._merge = merge

    def run(self, *shards: Shard) -> Any:
        total = None
        with single_threaded_blas():
            for shard, own in zip(shards, self._own, strict=True):
                total = self._merge(total, self._task(shard, self._shared, own))
        return total
