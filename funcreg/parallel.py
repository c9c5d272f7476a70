"""Running tasks through joblib, with progress, and without oversubscribing the cores."""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal

from funcreg.dask_workers import DaskWorkers, is_dask
from funcreg.errors import InputError

_TASKS_PER_WORKER = 8  # in one round of a backend that returns its results only all at once


@dataclass(frozen=True)
class Runner:
    """How work is run: the number of workers, and whether progress is shown.

    ``n_jobs=None`` follows ``joblib.parallel_config``.
    ``progress=None`` shows a bar in a terminal or a notebook and none in a log.
    """

    n_jobs: int | None = 1
    progress: bool | None = False

    def __post_init__(self) -> None:
        if not isinstance(self.n_jobs, Integral | None) or self.n_jobs == 0:
            raise InputError(f"n_jobs is {self.n_jobs!r}. Give a number of workers, or -1 for every core.")

    @property
    def cores(self) -> int:
        """The number of threads that ``n_jobs`` stands for on this machine."""
        count = configured_n_jobs() if self.n_jobs is None else self.n_jobs
        return int(count) if count > 0 else max(_cpu_count() + 1 + int(count), 1)

    @staticmethod
    def has_chosen_backend() -> bool:
        """Whether the user set a joblib backend: one that was not set follows either preference."""
        return type(_backend("threads")) is type(_backend("processes"))

    def bar(self, label: str, total: int) -> Any:
        """A tqdm progress bar, to be used as a context manager."""
        shown = self.progress
        if shown is None:
            shown = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        if shown and "ipywidgets" in sys.modules:
            from tqdm.auto import tqdm
        else:
            from tqdm import tqdm
        delay = 0 if self.progress else 1
        return tqdm(total=total, desc=label, disable=not shown, leave=False, delay=delay)

    def map(
        self,
        function: Callable[[Any, Any], Any],
        shared: Any,
        items: Sequence[Any],
        label: str,
        prefer: Literal["threads", "processes", "local threads"] = "threads",
    ) -> Generator[Any, None, None]:
        """Yield ``function(shared, item)`` for each item, in order."""
        with Pool(self.n_jobs, shared, prefer) as pool, self.bar(label, len(items)) as bar:
            for result in pool.map(function, items):
                bar.update()
                yield result


class Pool:
    """Workers that each receive one shared object, once.

    A backend set by ``joblib.parallel_config`` overrides ``prefer``, except for
    ``"local threads"``, whose tasks read local files or write into shared memory.
    """

    def __init__(self, n_jobs: int | None, shared: Any, prefer: str = "threads") -> None:
        self._shared = shared
        self._n_jobs = configured_n_jobs() if n_jobs is None else n_jobs
        self.serial = self._n_jobs == 1
        self._backend = None if self.serial else _backend(prefer)
        self._cluster = DaskWorkers(self._backend, shared) if is_dask(self._backend) else None
        self.shares_memory = self.serial or getattr(self._backend, "supports_sharedmem", False)

    def __enter__(self) -> "Pool":
        self._limit = single_threaded_blas()
        self._limit.__enter__()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._cluster = None  # frees the workers' copies of the shared object
        self._limit.__exit__(*exception)

    def map(self, function: Callable[[Any, Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        """Yield ``function(shared, item)`` in order."""
        task = function if self.shares_memory else functools.partial(_in_worker, function)
        if self._cluster is not None:
            yield from self._cluster.map(task, items)
        elif self.serial or len(items) <= 1:
            yield from (function(self._shared, item) for item in items)
        else:
            yield from self._through_joblib(task, items)

    def _through_joblib(self, task: Callable[[Any, Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        from joblib import Parallel, delayed

        backend: Any = self._backend
        calls = [delayed(task)(self._shared, item) for item in items]
        if backend.supports_return_generator:
            yield from Parallel(self._n_jobs, backend, return_as="generator")(calls)
            return
        # Rounds keep the progress bar, early stopping and checkpoints working.
        with Parallel(self._n_jobs, backend) as parallel:
            size = _TASKS_PER_WORKER * backend.effective_n_jobs(self._n_jobs)
            for start in range(0, len(calls), size):
                yield from parallel(calls[start : start + size])


@functools.cache
def _cpu_count() -> int:
    from joblib import cpu_count

    return int(cpu_count())


def _backend(prefer: str) -> Any:
    from joblib.parallel import ThreadingBackend, get_active_backend

    if prefer == "local threads":
        return ThreadingBackend()
    try:
        return get_active_backend(prefer=prefer)[0]
    except ValueError:  # joblib refuses a preference for processes when the user requires shared memory
        return get_active_backend(prefer="threads")[0]


def configured_n_jobs() -> int:
    """The number of workers that None stands for: that of ``joblib.parallel_config``, or else one."""
    from joblib.parallel import get_active_backend

    backend, n_jobs = get_active_backend()
    return backend.default_n_jobs if n_jobs is None else n_jobs


def _in_worker(function: Callable[[Any, Any], Any], shared: Any, item: Any) -> Any:
    with single_threaded_blas():
        return function(shared, item)


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (loads the BLAS that compiled code calls, so that it is found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _BlasLimit:
    """BLAS has one setting for the whole process, so the first thread in lowers it and the last out restores it."""

    def __init__(self) -> None:
        self._holders = 0
        self._limiter: Any = None
        self.renew_lock()

    def renew_lock(self) -> None:
        self._lock = threading.RLock()  # collecting an abandoned generator may release while this thread holds it

    def hold(self) -> None:
        with self._lock:
            if not self._holders:
                self._limiter = _thread_pools().limit(limits=1, user_api="blas")
            self._holders += 1

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limiter.restore_original_limits()


_BLAS_LIMIT = _BlasLimit()
if hasattr(os, "register_at_fork"):  # a forked worker would inherit the lock without the thread that holds it
    os.register_at_fork(after_in_child=_BLAS_LIMIT.renew_lock)


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread: the cores go to our workers, and sums round alike whatever ``n_jobs`` is."""
    _BLAS_LIMIT.hold()
    try:
        yield
    finally:
        _BLAS_LIMIT.release()
