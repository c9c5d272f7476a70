"""Python's values as an rds file, which the R package's ``decode`` finishes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from funcreg.data.tables.cells import label


def write_reply(path: Path, reply: Mapping[str, Any]) -> None:
    import rdata

    rdata.write_rds(path, _to_r(reply), compression=None)


def _to_r(value: Any) -> Any:
    if value is None:
        return None
    if isinstance(value, pd.DataFrame):
        columns = [_column(column) for _, column in value.items()]
        return {"kind": "table", "names": _texts(value.columns), "rows": _texts(value.index), "value": columns}
    if isinstance(value, pd.Series):
        return {"kind": "named", "names": _texts(value.index), "value": _column(value)}
    if isinstance(value, Mapping):
        return {"kind": "list", "names": _texts(value), "value": [_to_r(item) for item in value.values()]}
    if isinstance(value, list | tuple) and not value:
        return _texts(value)
    return _vector(np.atleast_1d(value))


def _texts(values: Any) -> np.ndarray:
    """A file's name may hold bytes that are not UTF-8."""
    texts = [None if pd.isna(one) else label(one).encode(errors="replace").decode() for one in values]
    return np.array(texts, object)


def _vector(values: np.ndarray) -> np.ndarray:
    if values.dtype == bool:
        return values
    return values.astype(float, copy=False) if values.dtype.kind in "iuf" else _texts(values)


def _column(column: pd.Series) -> np.ndarray:
    """The places of peaks become a matrix that counts from 1, with which R can index a map."""
    if column.name == "peak_index" and len(column):
        return np.array(column.tolist(), float) + 1
    column = column.infer_objects()
    if pd.api.types.is_numeric_dtype(column) and column.dtype != bool:
        return column.to_numpy(float, na_value=np.nan)
    return column.to_numpy() if column.dtype == bool else _texts(column)
