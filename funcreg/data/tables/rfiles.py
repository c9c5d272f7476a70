"""Tables and arrays from .RData and .rds files, without R."""

import os
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from funcreg.data.messages import listing, reading, suggestion
from funcreg.data.tables.kinds import SECONDS, UNITS
from funcreg.data.tables.textfiles import read_bytes
from funcreg.errors import InputError
from funcreg.quiet import ignoring_warnings

_R_PATH = re.compile(r"(.*\.(?:rdata|rda|rds))(?::([^/\\]+))?", re.I | re.S)

Objects = dict[tuple[str, ...], Any]  # By the names that lead to each, as in study$scans$left.


class _Difftime(np.ndarray):
    """The numbers of R's difftime, which are what R's models use, and their unit."""

    unit: str | None = None


def is_r_file(path: str | os.PathLike[str]) -> bool:
    """Whether this is an R file's path, perhaps followed by ``:name`` or ``:list$name``."""
    return _R_PATH.fullmatch(os.fspath(path)) is not None


def array_column(stack: Any) -> np.ndarray:
    """A table's column whose cells are views of the arrays in a stack."""
    return np.fromiter(iter(stack), dtype=object, count=len(stack))


def read_r_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """The outermost data frame, joined by the vectors and arrays that have an entry for each of its rows."""
    objects = _read_objects(path)
    frames = [key for key, value in objects.items() if isinstance(value, pd.DataFrame)]
    frames = [key for key in frames if len(key) == min(map(len, frames))]
    if len(frames) > 1:
        names = ["$".join(key) for key in frames]
        raise InputError(f"{path} holds several data frames: {listing(names)}. Name one: '{path}:{names[0]}'.")
    if frames:
        table = objects[frames[0]]
    else:
        lengths = Counter(len(value) for value in objects.values() if len(value) > 1).most_common(2)
        if not lengths or (len(lengths) == 2 and lengths[0][1] == lengths[1][1]):
            vectors = {len(value) for value in objects.values() if value.ndim == 1 and len(value) > 1}
            if len(vectors) != 1:
                raise InputError(f"{path} holds no data frame, nor vectors of one length. Save a data frame.")
            lengths = [(vectors.pop(), 1)]
        table = pd.DataFrame(index=range(lengths[0][0]))
    repeats = Counter(key[-1] for key in objects)
    for key, value in objects.items():
        if not isinstance(value, pd.DataFrame) and (stack := _subjects_first(value, len(table))) is not None:
            name = key[-1] if repeats[key[-1]] == 1 and key[-1] not in table else "$".join(key)
            if name not in table:
                column = np.asarray(stack) if isinstance(stack, _Difftime) else stack
                table[name] = column if column.ndim == 1 else array_column(column)
                if isinstance(value, _Difftime):
                    table.attrs.setdefault(UNITS, {})[name] = value.unit
    return table


def read_r_images(path: str | os.PathLike[str], name: str, rows: int | None) -> np.ndarray:
    """The array called ``name``, or the only one that fits the table, with subjects first."""
    found: Objects = {}
    for key, value in _read_objects(path).items():
        if isinstance(value, pd.DataFrame):
            found |= {(*key, str(column)): values.to_numpy() for column, values in value.items()}
        else:
            found[key] = value
    arrays = {
        key: value
        for key, value in found.items()
        if isinstance(value, np.ndarray) and (value.ndim > 1 or any(np.ndim(cell) for cell in value[:1]))
    }
    chosen = [key for key in arrays if key[-1] == name] or list(arrays)
    if len(chosen) > 1 and rows is not None:
        chosen = [key for key in chosen if _subjects_first(arrays[key], rows) is not None] or chosen
    if not chosen:
        raise InputError(f"{path} holds no matrix or array. Save the images as one, with subjects first.")
    if len(chosen) > 1:
        names = ["$".join(key) for key in chosen]
        raise InputError(f"{path} holds several arrays: {listing(names)}. Name one: '{path}:{names[0]}'.")
    stack = None if rows is None else _subjects_first(arrays[chosen[0]], rows)
    return arrays[chosen[0]] if stack is None else stack


def read_r_list(path: Path) -> Any:
    """An rds file's named lists as dicts, with its vectors and arrays inside them."""
    from funcreg.data.tables.rparser import parse_r

    return _convert(parse_r(read_bytes(path, growth=3), path.suffix))


def _subjects_first(value: Any, rows: int) -> Any:
    if len(value) == rows:
        return value
    return np.moveaxis(value, -1, 0) if value.shape[-1] == rows else None


def _read_objects(path: str | os.PathLike[str]) -> Objects:
    from funcreg.data.tables.rparser import parse_r

    match = _R_PATH.fullmatch(os.fspath(path))
    assert match is not None
    file = Path(match[1]).expanduser()
    wanted = match[2]
    with reading(file, "In R, save the data frame alone with saveRDS()."), ignoring_warnings():
        # About the extension, which the content overrules.
        content = _convert(parse_r(read_bytes(file, growth=3), file.suffix))
        objects = dict(_leaves(content, () if isinstance(content, dict) else (file.stem,)))
    if wanted is None:
        return objects
    chosen = {key: value for key, value in objects.items() if f"${wanted}$" in f"${'$'.join(key)}$"}
    if not chosen:
        raise InputError(f"{file} holds no {wanted!r}. {suggestion(wanted, map('$'.join, objects))}")
    return chosen


def _leaves(value: Any, key: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _leaves(item, (*key, name))
    elif value is not None:
        yield key, value


def _text(node: Any) -> str | None:
    if node.value is None:
        return None
    try:
        return node.value.decode("utf-8")
    except UnicodeDecodeError:
        return node.value.decode("latin-1")


def _pairs(node: Any) -> dict[str, Any]:
    pairs = {}
    while node is not None and node.info.type.name == "LIST":
        if node.tag is not None:
            pairs[str(_text((node.tag.referenced_object or node.tag).value))] = _convert(node.value[0])
        node = node.value[1]
    return pairs


def _convert(node: Any) -> Any:
    """Data only: functions, environments and objects that break their class's rules become None."""
    try:
        return _data(node)
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
        return None


def _data(node: Any) -> Any:
    """rdata's own converter fails on a data frame with a matrix column."""
    kind = node.info.type.name
    if kind == "LIST":
        return _pairs(node)
    if kind not in ("VEC", "STR", "INT", "REAL", "LGL"):
        return None
    attributes = _pairs(node.attributes)
    classes = list(attributes.get("class", ()))
    if kind == "VEC":
        items = [_convert(item) for item in node.value]
        if "POSIXlt" in classes:
            return _calendar_dates(items)
        return _frame(node.value, items, attributes) if "data.frame" in classes else _list(items, attributes)
    if kind == "STR":
        values = np.array([_text(item) for item in node.value], dtype=object)
    elif "factor" in classes:
        levels = np.array([*attributes["levels"], None], dtype=object)[np.ma.filled(node.value, 0) - 1]
        declared = [level for level in attributes["levels"] if level is not None]
        return pd.Categorical(levels, declared, ordered="ordered" in classes)
    elif "integer64" in classes:
        integers = np.asarray(node.value, dtype=np.float64).view(np.int64)
        return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)
    elif np.ma.is_masked(node.value):
        if kind == "LGL" and "dim" not in attributes:
            return pd.arrays.BooleanArray(np.array(node.value.data, dtype=bool), np.array(node.value.mask))
        values = node.value.astype(float).filled(np.nan)
    else:
        values = np.array(node.value)
    if kind == "REAL":
        values[np.isnan(values)] = np.nan  # R's NA is a signalling NaN, which makes numpy warn.
    if "haven_labelled_spss" in classes:
        values = _without_declared_missing(values, attributes)
    if "Date" in classes or "POSIXct" in classes:
        return _dates(values * (float(SECONDS["days"]) if "Date" in classes else 1.0))
    if "difftime" in classes and "dim" not in attributes and attributes["units"][0] in SECONDS:
        durations = values.view(_Difftime)
        durations.unit = attributes["units"][0]
        return durations
    return values.reshape(attributes["dim"], order="F") if "dim" in attributes else values


def _without_declared_missing(values: np.ndarray, attributes: dict[str, Any]) -> np.ndarray:
    """SPSS's codes for missing values, for which is.na() is true in R."""
    missing = np.isin(values, attributes.get("na_values", []))
    if "na_range" in attributes and values.dtype != object:
        missing |= (values >= attributes["na_range"][0]) & (values <= attributes["na_range"][1])
    return np.where(missing, np.nan, values)


def _dates(seconds: np.ndarray) -> np.ndarray:
    """Dates outside the years 1 to 9999, such as the Inf that min() of no dates gives, are missing."""
    valid = (seconds >= -62_135_596_800) & (seconds < 253_402_300_800)
    dates = np.round(np.where(valid, seconds, 0) * 1e6).astype(np.int64).view("datetime64[us]")
    dates[~valid] = np.datetime64("NaT", "us")
    return dates


def _calendar_dates(fields: list[Any]) -> np.ndarray:
    """POSIXlt, which strptime() gives, is a list of the clock's and the calendar's fields."""
    second, minute, hour, day, month, year = (np.asarray(field, dtype=float) for field in fields[:6])
    months = np.nan_to_num(12 * (year - 70) + month).astype(np.int64).view("datetime64[M]")
    days = months.astype("datetime64[D]").astype(float) + day - 1
    return _dates(((days * 24 + hour) * 60 + minute) * 60 + second)


def _names(attributes: dict[str, Any], length: int) -> list[str]:
    return [name or str(i + 1) for i, name in enumerate(attributes.get("names", [None] * length))]


def _frame(nodes: list[Any], items: list[Any], attributes: dict[str, Any]) -> pd.DataFrame:
    """A column that has no entry for each row is left out, since it would add rows or shift them."""
    row_names = attributes.get("row.names")
    if row_names is None:
        rows = max((len(item) for item in items if item is not None), default=0)
    elif len(row_names) == 2 and row_names.dtype.kind == "f" and np.isnan(row_names[0]):
        rows = int(abs(row_names[1]))  # R's short form of 1, 2, ..., n.
    else:
        rows = len(row_names)
    columns = []
    units: dict[str, str | None] = {}
    for name, node, item in zip(_names(attributes, len(items)), nodes, items, strict=True):
        if isinstance(item, dict) and node.info.type.name == "VEC":  # By position, as names may repeat.
            item = array_column([_convert(cell) for cell in node.value])
        if item is None or isinstance(item, dict) or len(item) != rows:
            continue
        if isinstance(item, pd.DataFrame):
            columns += [column.rename(f"{name}.{inner}") for inner, column in item.reset_index(drop=True).items()]
            units |= {f"{name}.{inner}": unit for inner, unit in item.attrs[UNITS].items()}
            continue
        if isinstance(item, _Difftime):
            units[name] = item.unit
            item = np.asarray(item)
        if item.ndim == 2 and item.shape[1] == 1:  # What scale() leaves in a data frame.
            item = item[:, 0]
        columns.append(pd.Series(item if item.ndim == 1 else array_column(item), name=name))
    table = pd.concat(columns, axis="columns") if columns else pd.DataFrame()
    if row_names is not None and row_names.dtype == object and len(row_names) == len(table):
        table.index = pd.Index(row_names)
    table.attrs[UNITS] = units
    return table


def _list(items: list[Any], attributes: dict[str, Any]) -> Any:
    if "names" not in attributes and len(items) > 1 and all(isinstance(item, np.ndarray) for item in items):
        return array_column(items)
    return dict(zip(_names(attributes, len(items)), items, strict=True))
