"""The time and memory of one call."""

import contextlib
import ctypes
import gc
import threading
import time
from dataclasses import dataclass
from typing import Any

import psutil


@dataclass
class Measured:
    value: Any
    seconds: float
    megabytes: float = float("nan")


def measure(call, repeats=1, clock=time.perf_counter):
    """The best time of ``repeats`` calls, and the most that this process's resident memory grew."""
    gc.collect()
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)  # else memory freed earlier is reused without showing
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch():
        while not done.wait(0.02):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    times = []
    for _ in range(repeats):
        value, start = None, clock()
        value = call()
        times.append(clock() - start)
    done.set()
    watcher.join()
    return Measured(value, min(times), (max(*sizes, process.memory_info().rss) - sizes[0]) / 2**20)
