"""Tables and arrays from .RData and .rds files, without R."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from funcreg.data.messages import listing, reading, suggestion
from funcreg.data.tablefiles import read_bytes
from funcreg.errors import InputError

_R_PATH = re.compile(r"(.*\.(?:rdata|rda|rds))(?::([^/\\]+))?", re.I | re.S)

Objects = dict[tuple[str, ...], Any]  # By the names that lead to each, as in study$scans$left.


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
                table[name] = stack if stack.ndim == 1 else array_column(stack)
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


def _subjects_first(value: Any, rows: int) -> Any:
    if len(value) == rows:
        return value
    return np.moveaxis(value, -1, 0) if value.shape[-1] == rows else None


def _read_objects(path: str | os.PathLike[str]) -> Objects:
    from rdata.parser import parse_data

    match = _R_PATH.fullmatch(os.fspath(path))
    assert match is not None
    file, wanted = Path(match[1]).expanduser(), match[2]
    with reading(file, "Save it again from R with save() or saveRDS()."), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About the extension, which the content overrules.
        content = _convert(parse_data(read_bytes(file, growth=3), extension=file.suffix).object)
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
    """Data only: functions, environments and the like become None.

    rdata's own converter fails on a data frame with a matrix column.
    """
    kind = node.info.type.name
    if kind == "LIST":
        return _pairs(node)
    if kind not in ("VEC", "STR", "INT", "REAL", "LGL"):
        return None
    attributes = _pairs(node.attributes)
    classes = list(attributes.get("class", ()))
    if kind == "VEC":
        return _list([_convert(item) for item in node.value], attributes, "data.frame" in classes)
    if kind == "STR":
        values = np.array([_text(item) for item in node.value], dtype=object)
    elif "factor" in classes:
        levels = np.array([*attributes["levels"], None], dtype=object)[np.ma.filled(node.value, 0) - 1]
        return pd.Categorical(levels, [level for level in attributes["levels"] if level is not None])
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
    if "Date" in classes or "POSIXct" in classes:
        return pd.to_datetime(values, unit="D" if "Date" in classes else "s").to_numpy()
    return values.reshape(attributes["dim"], order="F") if "dim" in attributes else values


def _list(items: list[Any], attributes: dict[str, Any], is_frame: bool) -> Any:
    names = [name or str(i + 1) for i, name in enumerate(attributes.get("names", [None] * len(items)))]
    if is_frame:
        columns = []
        for name, item in zip(names, items, strict=True):
            if isinstance(item, dict):
                item = array_column(list(item.values()))
            if isinstance(item, pd.DataFrame):
                columns += [column.rename(f"{name}.{inner}") for inner, column in item.reset_index(drop=True).items()]
            elif item is not None:
                if item.ndim == 2 and item.shape[1] == 1:  # What scale() leaves in a data frame.
                    item = item[:, 0]
                columns.append(pd.Series(item if item.ndim == 1 else array_column(item), name=name))
        table = pd.concat(columns, axis="columns") if columns else pd.DataFrame()
        row_names = attributes.get("row.names")
        if row_names is not None and row_names.dtype == object and len(row_names) == len(table):
            table.index = pd.Index(row_names)
        return table
    if "names" not in attributes and len(items) > 1 and all(isinstance(item, np.ndarray) for item in items):
        return array_column(items)
    return dict(zip(names, items, strict=True))
