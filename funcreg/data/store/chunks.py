"""One image's array in a store.

It is a Zarr array without compression, whose chunks hold whole rows and are never rewritten. A chunk counts once its
record exists: a JSON file under ``rows/`` with the chunk's checksum, and what each of its rows was read from.
"""

import contextlib
import json
import os
import shutil
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from funcreg.errors import InputError
from funcreg.matrix.streamed import RowSource

_FORMAT = 1
_CHUNK_BYTES = 1 << 26


class RowKey(NamedTuple):
    """What a row was read from, and the state that this was in."""

    origin: str
    state: str


class ChunkRecord(NamedTuple):
    checksum: int
    keys: list[RowKey]


class StoredRows(RowSource):
    """The chunks as they were when a fit began. Any other content is refused."""

    can_travel = True

    def __init__(self, folder: Path, run: int, width: int, dtype: np.dtype, checksums: dict[int, int]) -> None:
        self._folder = folder
        self._dtype = dtype
        self._checksums = checksums
        self._checked: dict[int, tuple[int, ...]] = {}
        self.run = run
        self.width = width
        self.itemsize = dtype.itemsize

    def __reduce__(self) -> tuple:
        return StoredRows, (self._folder, self.run, self.width, self._dtype, self._checksums)

    def read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        number = int(rows[0]) // self.run
        if (values := self.chunk(number)) is None:
            raise InputError(
                f"The store {self._folder} is no longer as this fit found it: it was damaged, removed, or refreshed "
                "by another fit. Fit the model again. Fits that differ in their mask need a store each."
            )
        return values, rows - number * self.run

    def chunk(self, number: int) -> np.ndarray | None:
        """Mapped; None if it is missing or has changed."""
        try:
            with open(_chunk_path(self._folder, number), "rb") as file:
                status = os.fstat(file.fileno())
                if status.st_size != self.run * self.width * self.itemsize:
                    return None
                values = np.asarray(np.memmap(file, self._dtype, "r", shape=(self.run, self.width)))
        except FileNotFoundError:
            return None
        except OSError as error:
            raise InputError(f"The store {self._folder} cannot be read: {error.strerror or error}.") from error
        stamp = status.st_ino, status.st_mtime_ns, status.st_ctime_ns
        if self._checked.get(number) != stamp and zlib.crc32(values.data) != self._checksums[number]:
            return None
        self._checked[number] = stamp
        return values


def _chunk_path(folder: Path, number: int) -> Path:
    return folder / "c" / str(number) / "0"


class StoredArray:
    """Open for writing. What was stored under other ``settings`` is removed."""

    def __init__(self, folder: Path, settings: str, rows: int, width: int, dtype: np.dtype) -> None:
        import zarr

        self.folder = folder
        self._dtype = dtype.newbyteorder("<")
        mark: dict[str, Any] = {"format": _FORMAT, "settings": settings}
        self._array: Any = self._existing()
        if self._array is None or self._array.attrs["funcreg"] != mark:
            for part in ("rows", "c"):  # the records first, so that an interruption leaves none without its chunk
                shutil.rmtree(folder / part, ignore_errors=True)
            most = max(_CHUNK_BYTES // (width * dtype.itemsize), 1)
            chunks = 1 << min(most.bit_length() - 1, max((rows // 8).bit_length() - 1, 4)), width
            self._array = zarr.create_array(
                folder,
                shape=(0, width),
                chunks=chunks,
                dtype=self._dtype,
                compressors=None,
                fill_value=np.nan,
                attributes={"funcreg": mark},
                zarr_format=3,
                overwrite=True,
            )
        if self._array.dtype != self._dtype or self._array.chunks[1:] != (width,):
            raise self._unusable()
        self.run: int = self._array.chunks[0]
        self.width = width
        (folder / "rows").mkdir(exist_ok=True)
        self.records: dict[int, ChunkRecord] = {}
        self.damaged: list[int] = []
        self._read_records()

    def _existing(self) -> Any:
        import zarr

        if not self.folder.exists() or all(path.suffix == ".partial" for path in self.folder.iterdir()):
            return None
        try:
            array = zarr.open_array(self.folder, mode="r+", zarr_format=3)
            version = array.attrs["funcreg"]["format"]  # type: ignore[call-overload, index]
        except (ValueError, KeyError, TypeError, FileNotFoundError) as error:
            raise self._unusable() from error
        if version != _FORMAT:
            raise InputError(f"The store {self.folder} was made by a later funcreg. Upgrade, or give another store.")
        return array

    def _unusable(self) -> InputError:
        return InputError(
            f"{self.folder} is a damaged store, or is not one of funcreg's. Give another store; or, if it holds "
            "nothing of yours, delete it and the images will be read again."
        )

    def _read_records(self) -> None:
        for path in (self.folder / "rows").glob("[0-9]*.json"):
            if not path.stem.isdecimal():
                continue
            try:
                content = json.loads(path.read_text())
                keys = [RowKey(*map(str, key)) for key in content["rows"]]
                if len(keys) > self.run:
                    raise ValueError
                self.records[int(path.stem)] = ChunkRecord(int(content["checksum"]), keys)
            except (ValueError, KeyError, TypeError):
                self.damaged.append(int(path.stem))

    @property
    def chunk_bytes(self) -> int:
        return self.run * self.width * self._dtype.itemsize

    def blank(self) -> np.ndarray:
        return np.full((self.run, self.width), np.nan, self._dtype)

    def reserve(self, count: int) -> list[int]:
        """The numbers of so many chunks that are not in use."""
        numbers = [at for at in range(len(self.records) + count) if at not in self.records][:count]
        if numbers and (rows := (numbers[-1] + 1) * self.run) > self._array.shape[0]:
            self._array.resize((rows, self.width))
        return numbers

    def write(self, number: int, values: np.ndarray, keys: list[RowKey]) -> None:
        record = ChunkRecord(zlib.crc32(values.data), keys)
        path = self._record_path(number)
        partial = path.with_suffix(".partial")
        try:
            shutil.rmtree(_chunk_path(self.folder, number).parent, ignore_errors=True)  # an interrupted write's
            self._array.with_config({"write_empty_chunks": True}).blocks[number, 0] = values
            partial.write_text(json.dumps({"checksum": record.checksum, "rows": keys}))
            partial.replace(path)
        except OSError:
            with contextlib.suppress(OSError):
                self.drop(number)
            raise
        self.records[number] = record

    def drop(self, number: int) -> None:
        self._record_path(number).unlink(missing_ok=True)
        shutil.rmtree(_chunk_path(self.folder, number).parent, ignore_errors=True)
        self.records.pop(number, None)

    def source(self) -> StoredRows:
        checksums = {number: record.checksum for number, record in self.records.items()}
        return StoredRows(self.folder, self.run, self.width, self._dtype, checksums)

    def _record_path(self, number: int) -> Path:
        return self.folder / "rows" / f"{number}.json"
