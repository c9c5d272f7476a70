"""Voxels that some rows lack: which of them are kept."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from funcreg.arguments import as_number
from funcreg.errors import InputError

_CHUNK_VALUES = 2**21


@dataclass(frozen=True)
class Coverage:
    """The ``coverage`` and ``missing_value`` arguments."""

    share: float = 1.0
    missing_value: float | None = None

    @classmethod
    def of(cls, share: Any, missing_value: Any) -> "Coverage":
        share = as_number("coverage", share, above=0, most=1)
        if missing_value is None or (isinstance(missing_value, float | np.floating) and math.isnan(missing_value)):
            return cls(share)
        try:
            return cls(share, as_number("missing_value", missing_value, least=-math.inf))
        except InputError as error:
            raise InputError(f"missing_value is {missing_value!r}. Give one number, such as 0.") from error

    @property
    def allows_gaps(self) -> bool:
        return self.share < 1

    def least_rows(self, rows: int) -> int:
        return max(math.ceil(self.share * rows - 1e-9), 2)

    def marked(self, stack: np.ndarray) -> np.ndarray:
        """With NaN in place of the missing value, as nearly as single precision or a scale factor can hold it."""
        if self.missing_value is None:
            return stack
        values = stack.astype(np.result_type(stack.dtype, np.float32))
        with np.errstate(invalid="ignore", over="ignore"):
            values[np.abs(values - self.missing_value) <= 2e-7 * abs(self.missing_value)] = np.nan
        return values


def determined(read: Callable[[np.ndarray], np.ndarray], columns: np.ndarray, design: np.ndarray) -> np.ndarray:
    """At which ``columns`` the rows with finite values fix every coefficient of the design, with a row to spare."""
    basis = np.linalg.qr(design / np.linalg.norm(design, axis=0))[0]
    width = basis.shape[1]
    pairs = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)
    found = np.empty(len(columns), bool)
    step = max(1, _CHUNK_VALUES // max(len(basis), width**2))
    for part in (slice(start, start + step) for start in range(0, len(columns), step)):
        present = np.isfinite(read(columns[part]))
        least = np.linalg.eigvalsh((present.T @ pairs).reshape(-1, width, width))[:, 0]
        found[part] = (least > 1e-9) & (present.sum(axis=0) > width)
    return found
