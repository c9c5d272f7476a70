"""Running many permutations: in parallel, in order, resumably, and to a p-value."""

import hashlib
import json
import os
import time
from collections.abc import Callable, Iterable
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from funcreg._version import __version__
from funcreg.data.limits import require_memory
from funcreg.errors import InputError
from funcreg.files import atomic_write
from funcreg.matrix import ImageMatrix, MemoryMatrix
from funcreg.parallel import Runner, single_threaded_blas

TIE = 1e-7  # statistics that differ by less than this share count as equal
_WORTH_PROCESSES = 4.0  # seconds of work; worker processes take about half of that to start
_SAVE_EVERY = 2.0  # seconds


def run(
    statistic: Callable[[Any, int], Any],
    shared: Any,
    count: int,
    runner: Runner,
    label: str,
    checkpoint: "Checkpoint | None" = None,
    enough: Callable[[list[Any]], bool] | None = None,
) -> list[Any]:
    """``statistic(shared, number)`` for each permutation in order, until ``count`` or until ``enough``."""
    values: list[Any] = []
    saved = [] if checkpoint is None else checkpoint.load()

    def finished() -> bool:
        return len(values) >= count or (enough is not None and enough(values))

    while len(values) < len(saved) and not finished():
        values.append(saved[len(values)])
    if finished():
        return values
    start = last_save = time.monotonic()
    with single_threaded_blas():
        values.append(statistic(shared, len(values)))
    remaining = (time.monotonic() - start) * (count - len(values))
    workers = runner if remaining > _WORTH_PROCESSES or runner.has_chosen_backend() else Runner(1, runner.progress)
    results = workers.map(statistic, shared, range(len(values), count), label, prefer="processes")
    try:
        while not finished():
            values.append(next(results))
            if checkpoint is not None and time.monotonic() - last_save > _SAVE_EVERY:
                checkpoint.save(values)
                last_save = time.monotonic()
    finally:
        results.close()
        if checkpoint is not None:
            checkpoint.save(values)
    return values


def for_refits(images: ImageMatrix) -> ImageMatrix:
    """In memory, where each draw's copy of them will be."""
    if not images.is_streamed:
        return images
    remedy = "Give statistic='score', which reads them where they lie and refits nothing."
    require_memory(12 * len(images) * images.shape[1], "Refitting to each draw of the images", remedy)
    return MemoryMatrix(images.dense())


def pvalue_interval(pvalue: float, hits: int, count: int, stopped: bool) -> tuple[float, float]:
    """The exact 95% interval for the p-value that unlimited permutations would give."""
    from scipy.special import betaincinv

    low = betaincinv(hits, count - hits + 1, 0.025) if hits else 0.0
    # A run that stops at a hit is negative binomial, so its last draw says nothing about the upper end.
    high = betaincinv(hits + (not stopped), count - hits, 0.975) if hits < count else 1.0
    return float(min(low, pvalue)), float(max(high, pvalue))


class Checkpoint:
    """A JSON file of the statistics so far, tied by a digest to the data and settings that gave them."""

    def __init__(self, path: str | os.PathLike[str], identity: Iterable[Any]) -> None:
        self._path = Path(path)
        digest = hashlib.sha256(__version__.encode())
        _feed(digest, list(identity))
        self._digest = digest.hexdigest()

    def load(self) -> list[Any]:
        if not self._path.exists():
            self.save([])  # finds an unwritable path before the work
            return []
        try:
            content = json.loads(self._path.read_text())
            digest = content["funcreg checkpoint"]
            values = [np.array(value, float).tolist() for value in content["values"]]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self._path} is not a funcreg checkpoint. Give another path.") from error
        if digest != self._digest or not isinstance(content["values"], list):
            raise InputError(
                f"The checkpoint {self._path} was made from other data or settings, or by another version. "
                "Repeat the original call, or give another path."
            )
        return values

    def save(self, values: list[Any]) -> None:
        with atomic_write(self._path, overwrite=True) as temporary:
            temporary.write_text(json.dumps({"funcreg checkpoint": self._digest, "values": values}))


def _feed(digest: Any, value: Any) -> None:
    if isinstance(value, np.ndarray) and value.dtype != object:
        digest.update(f"{value.shape}{value.dtype}".encode())
        for run in np.array_split(value, value.size // 2**24 + 1) if value.ndim else [value]:
            digest.update(np.ascontiguousarray(run).data)
    elif isinstance(value, ImageMatrix):
        for _, block in value.row_blocks():
            _feed(digest, block)
    elif isinstance(value, list | tuple):
        digest.update(f"[{len(value)}".encode())
        for item in value:
            _feed(digest, item)
    elif isinstance(value, dict):
        _feed(digest, list(value.items()))
    elif is_dataclass(value):
        _feed(digest, [type(value).__name__, *(getattr(value, field.name) for field in fields(value))])
    elif isinstance(value, str | int | float | slice | np.generic | None):
        digest.update(repr(value).encode())
    else:
        _feed(digest, [type(value).__name__, vars(value)])
