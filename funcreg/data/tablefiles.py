"""The rows of cells in a delimited text file or a workbook."""

import bz2
import codecs
import csv
import datetime
import gzip
import io
import itertools
import lzma
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from funcreg.data import limits
from funcreg.data.cells import Row, clean, label
from funcreg.data.messages import listing
from funcreg.errors import InputError, warn

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_DELIMITERS = "\t;,|"
_BYTES_PER_CHARACTER = 25  # Each cell becomes a Python string before it becomes a number.
_TOO_LARGE = "Keep only the columns that the model needs, and give images as image or .npy files."


def _require_room(size: int, path: Path) -> None:
    limits.require_memory(size, f"Reading {path}", _TOO_LARGE)


def read_bytes(path: Path, growth: int) -> bytes:
    """A file's content, unpacked if need be, so long as ``growth`` times its size fits in memory."""
    _require_room(growth * path.stat().st_size, path)
    chunks: list[bytes] = []
    with path.open("rb") as file:
        unpack = next((opener for magic, opener in _PACKED.items() if file.peek().startswith(magic)), None)
        stream = file if unpack is None else unpack(file)
        while chunk := stream.read(2**24):
            chunks.append(chunk)
            _require_room(growth * sum(map(len, chunks)), path)
    return b"".join(chunks)


def read_text(path: Path) -> str:
    """A text file's characters, whatever its encoding."""
    text = _decode(read_bytes(path, _BYTES_PER_CHARACTER), path).lstrip("\ufeff").rstrip("\x1a")
    text = re.sub('(?<!\0)\0+(?=[\t;,|"\r\n]|$)', "", text)  # The padding of fixed-width exports.
    if re.search("[\0-\x08]", text):
        raise InputError(f"{path} is not a text table. Save it as CSV, TSV, xlsx, RData or rds.")
    return text


def _decode(raw: bytes, path: Path) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    even, odd = raw[0:2000:2], raw[1:2000:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 3 * high.count(0) > len(high) and 10 * low.count(0) < len(low):
            return raw.decode(encoding)
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        # Byte by byte, since a UTF-8 file is often added to by a program that knows no better.
        text = raw.decode("utf-8", "surrogateescape").translate(_WESTERN)
    # Western text has its accented letters in ones and twos; other code pages give runs or symbols.
    if odd_text := re.search(r"[^\x00-\x7f]{3,}|[a-z][\x81-\x9f¡-¿ŠŽŒŸƒ†‡ˆ‰‹›˜][a-z]", text):
        warn(
            f"{path} is not UTF-8, and as Windows-1252 it holds {odd_text[0][:20]!r}. Numbers are not "
            "affected. If names or levels look wrong, save the file as UTF-8."
        )
    return text


def delimited_rows(path: Path) -> tuple[list[Row], str]:
    """A text file's rows, and the delimiter that was found."""
    text = re.sub(r"\r*\n|\r", "\n", read_text(path))
    if declared := re.match(r'"?sep=([\t;,| ])"?[\t;,]*\n', text):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = _find_delimiter(text)
    rows = list(_split(text, delimiter))
    # An unclosed quote swallows the rows below it into one cell.
    width = max((len(cells) for _, cells in rows), default=0)
    for line, cells in rows:
        swallowed = [part for cell in cells if "\n" in cell for part in cell.split("\n")[1:]]
        if any(part.count(delimiter) >= width - 1 for part in swallowed) and (width > 2 or text.count('"') % 2):
            raise InputError(
                f"A quote near line {line} of {path} is not closed, and runs over the rows below it. Close "
                "or remove it."
            )
    return rows, delimiter


def _split(text: str, delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        text = "\n".join(line.replace("\t", " ").strip() for line in text.split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    for cells in reader:
        # ="007" is how people keep a spreadsheet from dropping the zeros.
        yield line, [c[2:-1] if c.startswith('="') and c.endswith('"') else c for c in map(clean, cells)]
        line = reader.line_num + 1


def _find_delimiter(text: str) -> str:
    """The delimiter that splits the most lines alike. Decimal commas split all lines but the header."""

    def agreement(delimiter: str) -> float:
        try:
            rows = [cells for _, cells in itertools.islice(_split(text[: 2**20], delimiter), 200) if any(cells)]
        except csv.Error:
            return 0
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        if delimiter == " ":
            alike = len(rows) > 1 and {len(cells) for cells in rows[1:]} in (
                {len(rows[0])},
                {len(rows[0]) + 1},
            )
            return 0.5 * (alike and len(rows[0]) > 1)
        if not widths or 2 * widths.total() <= len(rows):
            return 0
        if delimiter == ",":
            whole = [",".join(cells) for cells in rows]
            if len(rows[0]) == 1 and all(re.fullmatch(r"-?[0-9]+(,[0-9]+)?", line) for line in whole[1:]):
                return 0
        # Tabs and semicolons seldom stand in most lines by chance, so rows may be ragged.
        return (max(widths.values()) if delimiter in ",|" else widths.total()) / len(rows)

    scores = {delimiter: agreement(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else " " if agreement(" ") else "\t"


def workbook_rows(path: Path) -> list[Row]:
    """The rows of the visible sheet that holds the table."""
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        _require_room(5 * sum(member.file_size for member in archive.infolist()), path)
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which hold no values.
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {s.title: _sheet_rows(s, path) for s in book.worksheets if s.sheet_state == "visible"}
    sizes = {name: sum(sum(map(bool, cells)) > 1 for _, cells in rows) for name, rows in sheets.items()}
    if not any(sizes.values()):
        sizes = {name: len(rows) for name, rows in sheets.items()}
    # A cover sheet or a legend is much shorter than the table.
    chosen = next(name for name, size in sizes.items() if 2 * size >= max(sizes.values()))
    if others := [name for name, size in sizes.items() if size > 1 and name != chosen]:
        warn(
            f"{path} has several sheets. {chosen!r} was read, and not {listing(others)}. For another, "
            "save that sheet as a file of its own."
        )
    return sheets[chosen]


def _sheet_rows(sheet: Any, path: Path) -> list[Row]:
    sheet.reset_dimensions()  # Many programs write a wrong extent.
    rows, size = [], 0
    for line, cells in enumerate(sheet.iter_rows(), start=1):
        size += len(cells) + 1
        if size > limits.TABLE_CELLS:
            raise InputError(f"{path} has over {limits.TABLE_CELLS:,} cells. {_TOO_LARGE}")
        if any(texts := [_cell_text(cell) for cell in cells]):
            rows.append((line, texts))
    return rows


def _cell_text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    text = clean(label(value))
    if type(value) in (int, float) and text.isdigit() and re.fullmatch("00+", cell.number_format or ""):
        return text.zfill(len(cell.number_format))
    return text
