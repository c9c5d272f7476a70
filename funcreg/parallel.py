"""Running tasks through joblib, with progress, and without oversubscribing the cores."""

import contextlib
import functools
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal

from funcreg.errors import InputError

_ATTEMPTS = 4


@dataclass(frozen=True)
class Runner:
    """How work is run: the number of workers, and whether progress is shown.

    ``progress=None`` shows a bar in a terminal or a notebook and none in a log.
    """

    n_jobs: int = 1
    progress: bool | None = False

    def __post_init__(self) -> None:
        if not isinstance(self.n_jobs, Integral) or self.n_jobs == 0:
            raise InputError(f"n_jobs is {self.n_jobs!r}. Give a number of workers, or -1 for every core.")

    @staticmethod
    def has_chosen_backend() -> bool:
        """Whether the user set a joblib backend: one that was not set follows either preference."""
        from joblib.parallel import get_active_backend

        return type(get_active_backend(prefer="threads")[0]) is type(get_active_backend(prefer="processes")[0])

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

    def __init__(self, n_jobs: int, shared: Any, prefer: str = "threads") -> None:
        self._shared, self._n_jobs = shared, n_jobs
        self._options = {"backend": "threading"} if prefer == "local threads" else {"prefer": prefer}
        self._client: Any = None
        self._handle = shared
        self.serial = n_jobs == 1
        self.shares_memory = True
        if not self.serial:
            from joblib import Parallel
            from joblib.parallel import get_active_backend

            backend = None if prefer == "local threads" else get_active_backend(prefer=prefer)[0]
            self._client = getattr(backend, "client", None)
            self.shares_memory = backend is None or getattr(backend, "supports_sharedmem", False)
            self._parallel = functools.partial(Parallel, n_jobs=n_jobs, **self._options)

    def __enter__(self) -> "Pool":
        self._limit = single_threaded_blas()
        self._limit.__enter__()
        self._send()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._handle = None
        self._limit.__exit__(*exception)

    def _send(self) -> None:
        if self._client is not None:
            self._handle = self._client.scatter([self._shared], broadcast=True, hash=False)[0]

    def map(self, function: Callable[[Any, Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        """Yield ``function(shared, item)`` in order, resubmitting what a dead Dask worker took along."""
        if self.serial or (len(items) == 1 and self._client is None):
            yield from (function(self._shared, item) for item in items)
            return
        from joblib import delayed

        task = function if self.shares_memory else functools.partial(_in_worker, function)
        done = failures = 0
        while done < len(items):
            calls = [delayed(task)(self._handle, item) for item in items[done:]]
            try:
                for result in self._parallel(return_as="generator")(calls):
                    done += 1
                    yield result
            except CancelledError:
                failures += 1
                if self._client is None or failures == _ATTEMPTS:
                    raise
                self._client.wait_for_workers(1)
                self._send()


def _in_worker(function: Callable[[Any, Any], Any], shared: Any, item: Any) -> Any:
    with single_threaded_blas():
        return function(shared, item)


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (loads the BLAS that compiled code calls, so that it is found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread: the cores go to our workers, and sums round alike whatever ``n_jobs`` is."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield
