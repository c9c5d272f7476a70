"""Bringing a store up to date with a study's images."""

import hashlib
import os
import shutil
import threading
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from funcreg.data.images.plans import ImagePlan, RowReader
from funcreg.data.store.chunks import RowKey, StoredArray, StoredRows
from funcreg.errors import InputError, warn
from funcreg.matrix.streamed import Strip
from funcreg.parallel import Runner

# Formats whose header and values are two files.
_PAIRS = [(".hdr", ".img", ".mat"), (".head", ".brik"), (".par", ".rec")]
_PACKED = ("", ".gz", ".bz2", ".zst", ".Z")


def as_store(store: Any) -> Path | None:
    if store is None:
        return None
    if not isinstance(store, str | os.PathLike) or not os.fspath(store) or "\0" in os.fspath(store):
        raise InputError(f"store is {store!r}. Give the path of a folder.")
    folder = Path(store).expanduser().resolve()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"store is {store}, which is a file. Give the path of a folder.")
    return folder


def stored(plan: ImagePlan, mask: np.ndarray, store: Path, runner: Runner) -> Strip:
    """The voxels of the flat ``mask`` in the plan's rows. Only those that the store lacks are read."""
    import joblib
    from filelock import FileLock, Timeout

    reader = plan.reader
    name = quote(reader.name, safe="")
    dtype = np.dtype(np.float16) if reader.is_half and plan.geometry is plan.native else reader.dtype
    settings = joblib.hash((plan.native, plan.geometry, mask, reader.coverage.missing_value, dtype.str), "sha1")
    try:
        store.mkdir(parents=True, exist_ok=True)
        lock = FileLock(store / f"{name}.lock")
        try:
            lock.acquire(timeout=1)
        except Timeout:
            warn(f"Another process is filling the store {store}. Waiting for it.")
            lock.acquire()
        try:
            array = StoredArray(store / f"{name}.zarr", settings, len(reader.rows), int(mask.sum()), dtype)
            return _updated(array, reader, np.flatnonzero(mask), runner)
        finally:
            lock.release()
    except OSError as error:
        raise InputError(
            f"The store {store} cannot be written: {error.strerror or error}. Make room, or give a folder that you "
            "may write to, and repeat the call. What was stored so far is kept."
        ) from error


def _updated(array: StoredArray, reader: RowReader, columns: np.ndarray, runner: Runner) -> Strip:
    keys = _keys(reader, columns, runner)
    states = dict(keys)
    for number, record in list(array.records.items()):
        if all(states.get(origin, state) != state for origin, state in record.keys):
            array.drop(number)
    source = array.source()
    slots = _slots(array)
    _verify(array, source, sorted({slots[key] // array.run for key in keys if key in slots}), runner)
    missing = {key: position for position, key in reversed(list(enumerate(keys))) if key not in slots}
    if missing:
        positions = np.sort(list(missing.values()))
        _fill(array, reader.subset(positions), columns, [keys[at] for at in positions], runner)
        source = array.source()
        slots = _slots(array)
    return Strip(source, np.array([slots[key] for key in keys]), np.arange(len(columns)))


def _slots(array: StoredArray) -> dict[RowKey, int]:
    records = sorted(array.records.items())
    return {key: number * array.run + at for number, record in records for at, key in enumerate(record.keys)}


def _verify(array: StoredArray, source: StoredRows, numbers: list[int], runner: Runner) -> None:
    is_whole = runner.map(lambda _, at: source.chunk(at) is not None, None, numbers, "Checking", "local threads")
    if damaged := array.damaged + [number for number, whole in zip(numbers, is_whole, strict=True) if not whole]:
        for number in damaged:
            array.drop(number)
        raise InputError(
            f"The store {array.folder} is damaged: {len(damaged):,} of its chunks are missing or not as they were "
            "written. They have been set aside: repeat the call, and their images are read again."
        )


def _fill(array: StoredArray, reader: RowReader, columns: np.ndarray, keys: list[RowKey], runner: Runner) -> None:
    """Each chunk is written as soon as its last row has come."""
    count = -(-len(keys) // array.run)
    if (needed := count * array.chunk_bytes) > (free := shutil.disk_usage(array.folder).free):
        raise InputError(
            f"The store {array.folder} needs {needed / 1e9:,.2f} GB more, and its disk has {free / 1e9:,.2f} GB free. "
            "Make room, or give another store, a smaller mask or a coarser resolution."
        )
    numbers = array.reserve(count)
    owed = [len(keys[at * array.run : (at + 1) * array.run]) for at in range(count)]
    open_chunks: dict[int, np.ndarray] = {}
    lock = threading.Lock()

    def consume(positions: slice, values: np.ndarray) -> None:
        for position, row in enumerate(values, positions.start):
            at, place = divmod(position, array.run)
            with lock:
                if at not in open_chunks:
                    open_chunks[at] = array.blank()
                open_chunks[at][place] = row.take(columns)
                owed[at] -= 1
                if not owed[at]:
                    array.write(numbers[at], open_chunks.pop(at), keys[at * array.run : (at + 1) * array.run])

    reader.visit(consume, runner)


def _keys(reader: RowReader, columns: np.ndarray, runner: Runner) -> list[RowKey]:
    """Files are known by their size and times. An array has to be read to be known."""
    origins = [reader.files(position) for position in range(len(reader.rows))]
    if all(origins):
        states: dict[str, str] = {}
        for path, _ in {file for files in origins for file in files}:
            states[path] = states.get(path) or _state(path)
        return [
            RowKey(
                _digest([(os.path.abspath(path), part) for path, part in files]),
                _digest([states[path] for path, _ in files]),
            )
            for files in origins
        ]
    keys = [RowKey("", "")] * len(origins)

    def consume(positions: slice, values: np.ndarray) -> None:
        for position, row in enumerate(values, positions.start):
            content = np.ascontiguousarray(row.take(columns), reader.dtype)
            keys[position] = RowKey(f"row {reader.rows[position]}", hashlib.sha256(content.data).hexdigest()[:32])

    reader.visit(consume, runner)
    return keys


def _digest(value: Any) -> str:
    """The store is not to hold the files' names, which may name people."""
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:32]


def _state(path: str) -> str:
    stem, suffix = os.path.splitext(path)
    if suffix in _PACKED:
        stem, suffix = os.path.splitext(stem)
    others = next((pair for pair in _PAIRS if suffix.lower() in pair), ())
    names = [path, *(stem + case + end for one in others for case in (one, one.upper()) for end in _PACKED)]
    found = (os.stat(name) for name in names if os.path.exists(name))
    return str([(status.st_size, status.st_mtime_ns, status.st_ctime_ns) for status in found])
