"""Tasks that share each pass over the images.

Each task runs in a thread of its own, and stops whenever it asks for something that takes a pass. Once all have
stopped, one pass answers them all. So what shares a pass depends on the tasks alone, and never on timing.
"""

import contextlib
import functools
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from funcreg.parallel import Runner, single_threaded_blas

_BAR_SHARE = 0.6  # of what is left of a task, which a progress bar inside it stands for
_here = threading.local()


class Request(ABC):
    """Something that takes a pass. Those of one ``kind`` can share it."""

    @property
    def kind(self) -> Hashable:
        return id(self)

    @classmethod
    @abstractmethod
    def serve(cls, requests: Sequence[Self]) -> list[Any]:
        """The answer to each."""

    def answer(self) -> Any:
        task = getattr(_here, "task", None)
        if task is not None:
            return task.crew.wait_for(self, task)
        with single_threaded_blas():
            return self.serve([self])[0]


def cores_served() -> int:
    """Those of the tasks whose pass this thread is running."""
    return int(getattr(_here, "cores", 1))


class _Abandoned(BaseException):
    """Ends a task whose answer is no longer wanted."""


@dataclass(eq=False)
class _Task:
    """``place`` orders it among all tasks. ``advance`` moves a progress bar, of which it has ``share`` left to move."""

    crew: "_Crew"
    place: tuple[int, ...]
    stops: tuple[threading.Event, ...]
    advance: Callable[[float], None]
    share: float
    woken: threading.Semaphore = field(default_factory=lambda: threading.Semaphore(0))
    outcome: Any = None

    def check(self) -> None:
        if any(stop.is_set() for stop in self.stops):
            raise _Abandoned

    def spend(self, part: float) -> float:
        spent = part * self.share
        self.share -= spent
        return spent


class _Crew:
    """The tasks under one call of `together`, at any depth. No more than ``cores`` of them work at once."""

    def __init__(self, cores: int) -> None:
        self.size = cores
        self.cores = threading.Semaphore(cores)
        self._changed = threading.Condition()
        self._working = 0
        self._waiting: list[tuple[_Task, Request]] = []

    def count(self, change: int) -> None:
        with self._changed:
            self._working += change
            self._changed.notify()

    def wait_for(self, request: Request, task: _Task) -> Any:
        with self._changed:
            task.check()
            self._waiting.append((task, request))
            self.count(-1)
        self.cores.release()
        task.woken.acquire()
        self.cores.acquire()
        task.check()
        outcome, task.outcome = task.outcome, None
        return outcome

    def serve(self, stop: threading.Event) -> None:
        """Until no task is left. Passes run in the caller's thread, which alone knows its joblib backend."""
        outer, _here.cores = cores_served(), self.size
        try:
            while self._serve_round():
                pass
        finally:
            _here.cores = outer
            with self._changed:
                stop.set()
                self._wake()

    def _serve_round(self) -> bool:
        with self._changed:
            while self._working:
                self._changed.wait(1)  # without a limit, Windows would not notice Ctrl-C
        kinds: dict[Hashable, list[tuple[_Task, Request]]] = {}
        for task, request in sorted(self._waiting, key=lambda pair: pair[0].place):
            kinds.setdefault((type(request), request.kind), []).append((task, request))
        for pairs in kinds.values():
            requests = [request for _, request in pairs]
            for (task, _), answer in zip(pairs, requests[0].serve(requests), strict=True):
                task.outcome = answer
        with self._changed:
            self._wake()
        return bool(kinds)

    def _wake(self) -> None:
        self._working += len(self._waiting)
        for task, _ in self._waiting:
            task.woken.release()
        self._waiting = []


class _Team:
    """The calls of one `together`, which a few threads take in order."""

    def __init__(self, calls: Sequence[Callable[[], Any]], parent: _Task, threads: int, share: float) -> None:
        self.results: list[Any] = [None] * len(calls)
        self.errors: dict[int, BaseException] = {}
        self.stop = threading.Event()
        self._queue = list(enumerate(calls))[::-1]
        self._parent = parent
        self._share = share / len(calls)
        self._lock = threading.Lock()
        self._threads = threads
        parent.crew.count(threads)
        for _ in range(threads):
            threading.Thread(target=self._work, daemon=True).start()

    def _work(self) -> None:
        parent = self._parent
        with parent.crew.cores:
            while (found := self._next()) is not None:
                number, call = found
                stops = (*parent.stops, self.stop)
                _here.task = task = _Task(parent.crew, (*parent.place, number), stops, parent.advance, self._share)
                try:
                    task.check()
                    self.results[number] = call()
                    task.advance(task.spend(1))
                except _Abandoned:
                    pass
                except BaseException as error:
                    self.errors[number] = error
                    self.stop.set()
        with self._lock:
            self._threads -= 1
            is_last = not self._threads
        if is_last and parent.place:  # the parent takes this thread's place among those at work
            parent.woken.release()
        else:
            parent.crew.count(-1)

    def _next(self) -> tuple[int, Callable[[], Any]] | None:
        with self._lock:
            return self._queue.pop() if self._queue else None


def together(calls: Sequence[Callable[[], Any]], cores: int = 1, most: int | None = None, bar: Any = None) -> list[Any]:
    """The result of each call, with up to ``most`` of them under way at once. They move a ``bar`` of 100 steps."""
    if not calls:
        return []
    threads = min(len(calls), max(most or len(calls), 1))
    parent = getattr(_here, "task", None)
    if parent is None:
        stop = threading.Event()
        crew = _Crew(max(cores, cores_served()))
        with single_threaded_blas():
            team = _Team(calls, _Task(crew, (), (stop,), _advancer(bar), 100), threads, 100)
            crew.serve(stop)
    else:
        team = _Team(calls, parent, threads, 0 if bar is None else bar.share)
        parent.crew.count(-1)
        parent.crew.cores.release()
        parent.woken.acquire()
        parent.crew.cores.acquire()
        parent.check()
    if team.errors:
        raise team.errors[min(team.errors)]
    return team.results


def _advancer(bar: Any) -> Callable[[float], None]:
    lock = threading.Lock()
    done = 0.0

    def advance(steps: float) -> None:
        nonlocal done
        with lock:
            before, done = done, done + steps
            if bar is not None and int(done + 1e-6) > int(before + 1e-6):
                bar.update(int(done + 1e-6) - int(before + 1e-6))

    return advance


@dataclass(frozen=True)
class _InnerBar:
    """A bar inside a task, which moves the outermost one."""

    advance: Callable[[float], None]
    share: float
    total: int

    def update(self, steps: int = 1) -> None:
        self.advance(self.share * steps / self.total)


@dataclass(frozen=True)
class PassRunner(Runner):
    """Runs tasks `together`, up to ``most`` at once. They stay in this process, and the passes go to the images."""

    most: int | None = None

    def bar(self, label: str, total: int) -> Any:
        task = getattr(_here, "task", None)
        if task is None:
            return super().bar(label, total)
        return contextlib.nullcontext(_InnerBar(task.advance, task.spend(_BAR_SHARE), total))

    def map(
        self, function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any], label: str, prefer: Any = None
    ) -> Generator[Any, None, None]:
        with self.bar(label, 100) as bar:
            results = together(
                [functools.partial(function, shared, item) for item in items], self.cores, self.most, bar
            )
        yield from results


@dataclass(frozen=True)
class PassPool:
    """As a `Pool`, for tasks that run `together`."""

    shared: Any
    shares_memory = True

    def map(self, function: Callable[[Any, Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        return iter(together([functools.partial(function, self.shared, item) for item in items]))
