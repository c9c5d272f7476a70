"""Tasks that share passes: what is served together, and what an error does."""

import threading
from dataclasses import dataclass
from functools import partial

import pytest

from funcreg.matrix.passes import PassRunner, Request, together


@dataclass(eq=False)
class Echo(Request):
    value: object
    log: list

    kind = None

    @classmethod
    def serve(cls, requests):
        requests[0].log.append([one.value for one in requests])
        if any(one.value == "bad" for one in requests):
            raise OSError("the pass failed")
        return [one.value for one in requests]


def ask(log, *values):
    return [Echo(value, log).answer() for value in values]


@pytest.mark.parametrize("cores", [1, 3])
def test_each_pass_serves_the_next_request_of_every_task_at_any_depth(cores):
    log = []

    def parent():
        return together([partial(ask, log, "b1", "b2"), partial(ask, log, "c1")]), ask(log, "p")

    found = together([partial(ask, log, "a1", "a2", "a3", "a4"), parent, list], cores)
    assert found == [["a1", "a2", "a3", "a4"], ([["b1", "b2"], ["c1"]], ["p"]), []]
    assert log == [["a1", "b1", "c1"], ["a2", "b2"], ["a3", "p"], ["a4"]]


def test_only_so_many_tasks_are_under_way():
    log = []
    together([partial(ask, log, *[name] * count) for name, count in zip("abcd", (3, 1, 1, 2), strict=True)], 2, most=2)
    assert log == [["a", "b"], ["a", "c"], ["a", "d"], ["d"]]


@pytest.mark.parametrize("where", ["task", "pass"])
def test_an_error_reaches_the_caller_and_ends_the_other_tasks(where):
    log, threads = [], []

    def endless():
        threads.append(threading.current_thread())
        while True:
            ask(log, "more")

    def failing():
        ask(log, "fine", "bad" if where == "pass" else "fine")
        raise OSError("the task failed")

    with pytest.raises(OSError, match=f"the {where} failed"):
        together([partial(together, [endless, endless]), failing], 2)
    for thread in threads:
        thread.join()
    assert len(threads) == 2 and len(log) <= 3


def test_bars_inside_tasks_move_the_one_that_is_shown(monkeypatch):
    from tqdm import tqdm

    steps = []
    monkeypatch.setattr(tqdm, "update", lambda self, count=1: steps.append((self.desc, count)))

    def task(log, _):
        with PassRunner().bar("inner", 4) as bar:
            for _ in range(4):
                ask(log, 0)
                bar.update()

    list(PassRunner(1, True).map(task, [], range(2), "outer"))
    assert {name for name, _ in steps} == {"outer"} and len(steps) > 8 and sum(count for _, count in steps) == 100
