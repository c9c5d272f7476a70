"""Running tasks on the cluster of joblib's Dask backend, whose workers may come late or die.

Tasks go straight to the Dask client, because joblib's own wait for a result has no end once no worker is left.
"""

import functools
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

from funcreg.errors import warn

ATTEMPTS = 4  # times in a row that the work may be lost
LOST_WORK = (
    "The Dask cluster keeps losing the work, or has closed. Check its logs and its workers' "
    "memory, and repeat the call; with a checkpoint it resumes."
)
_RESTART_FACTOR = 6  # a run that is under way is worth a longer wait for workers
_LOOK_EVERY = 0.5  # seconds
_TELL_AFTER = 10.0  # seconds without a worker
_SHORT_BATCH = 0.1  # seconds; the scheduler's cost shows in batches that are shorter
_LEAST_QUEUED = 32  # batches; an adaptive cluster grows only if it sees work waiting


def is_dask(backend: Any) -> bool:
    return hasattr(backend, "client") and hasattr(backend, "wait_for_workers_timeout")


def active_backend() -> Any:
    """The Dask backend that ``joblib.parallel_config`` has set in this thread, or None."""
    from joblib.parallel import get_active_backend

    backend = get_active_backend()[0]
    return backend if is_dask(backend) else None


class DaskWorkers:
    """The workers of a Dask backend, each holding one shared object."""

    def __init__(self, backend: Any, shared: Any) -> None:
        self._backend = backend
        self._client = backend.client
        self._shared = shared
        self._handle: Any = None
        self._watch = WorkerWatch(self._client, backend.wait_for_workers_timeout or 0)

    def map(self, function: Callable[[Any, Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        """Yield ``function(shared, item)`` in order, submitting again what a dead worker took along."""
        from distributed.comm import CommClosedError

        done = failures = 0
        while done < len(items):
            try:
                for result in self._attempt(function, items[done:]):
                    done += 1
                    failures = 0
                    yield result
            except Exception as error:
                is_closed = self._client.status != "running"  # a closing client raises errors of many kinds
                if not is_closed and not isinstance(error, CancelledError | CommClosedError):
                    raise
                self._handle = None
                failures += 1
                if failures == ATTEMPTS or is_closed:
                    raise ConnectionError(LOST_WORK) from error

    def _attempt(self, function: Callable[[Any, Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        if self._handle is None:
            self._send()
        threads = max(sum(self._watch.threads().values()), 1)
        queued: deque[Any] = deque()
        sent = 0
        size = 1
        try:
            while queued or sent < len(items):
                while sent < len(items) and len(queued) < max(_LEAST_QUEUED, 4 * threads):
                    queued.append(self._submit(functools.partial(_run_batch, function, items[sent : sent + size])))
                    sent += size
                self._wait(queued[0])
                results, seconds = queued.popleft().result()
                if seconds < _SHORT_BATCH and len(results) == size:
                    size *= 2
                if sent < len(items):
                    threads = sum(self._watch.threads().values())
                yield from results
        finally:
            queued.clear()  # Dask drops the tasks whose futures are gone

    def _send(self) -> None:
        with self._backend.retrieval_context():
            self._watch.wait_for_any()
        self._handle = self._client.scatter([self._shared], broadcast=True, hash=False)[0]
        self._watch.has_started = True

    def _submit(self, batch: Callable[[Any], Any]) -> Any:
        return self._client.submit(batch, self._handle, pure=False, **self._backend.submit_kwargs)

    def _wait(self, future: Any) -> None:
        if not future.done():
            with self._backend.retrieval_context():  # inside a worker, this frees its thread for the tasks
                self._watch.wait(future)


class WorkerWatch:
    """Waits on a cluster that may have no workers for ``patience`` seconds, or longer once the work ``has_started``."""

    def __init__(self, client: Any, patience: float) -> None:
        self._client = client
        self._patience = patience
        self.has_started = False

    def threads(self) -> dict[str, int]:
        """By worker."""
        if self._client.status != "running":
            raise CancelledError
        return dict(self._client.nthreads())

    def wait_for_any(self) -> None:
        # Data cannot be scattered to no workers, and only a task makes an adaptive cluster start one.
        while not self.threads():
            probe = self._client.submit(int, pure=False)
            self.wait(probe)

    def wait(self, future: Any, worker: str | None = None) -> bool:
        """Wait for as long as the cluster has a worker, and for a limited time while it has none.

        Returns whether the future is done, which it never will be if it is tied to a ``worker`` that has gone.
        """
        if future.done():
            return True
        done = threading.Event()
        future.add_done_callback(lambda _: done.set())
        limit = self._patience * (_RESTART_FACTOR if self.has_started else 1)
        last_seen = time.monotonic()
        told = False
        while not done.wait(_LOOK_EVERY):
            workers = self.threads()
            if worker is not None and worker not in workers:
                return False
            if workers:
                last_seen = time.monotonic()
                continue
            waited = time.monotonic() - last_seen
            if waited > limit:
                raise TimeoutError(
                    f"The Dask cluster has had no worker for {limit:g} seconds. Start workers and repeat the "
                    "call; with a checkpoint it resumes. To wait longer in Python, use "
                    "parallel_config(backend='dask', wait_for_workers_timeout=seconds)."
                )
            if waited > _TELL_AFTER and not told:
                warn(f"The Dask cluster has no workers. Waiting up to {limit:g} seconds for one.")
                told = True
        return True


def _run_batch(function: Callable[[Any, Any], Any], items: Sequence[Any], shared: Any) -> tuple[list[Any], float]:
    start = time.monotonic()
    return [function(shared, item) for item in items], time.monotonic() - start
