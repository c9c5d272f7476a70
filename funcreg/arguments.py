"""Checks of the numbers and choices that functions and methods take as arguments."""

import math
import re
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from funcreg.errors import InputError

MAX_CANDIDATES = 100_000


def as_number(
    name: str,
    value: Any,
    *,
    least: float = 0,
    above: float | None = None,
    most: float = math.inf,
    whole: bool = False,
) -> Any:
    """``value`` as a plain float, or int if ``whole``, once it is known to be in range."""
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        number = float(value)
        if (number >= least if above is None else number > above) and number <= most:
            if not whole:
                return number
            if number.is_integer():
                return int(value)  # type: ignore[call-overload]
    lower = f"of at least {least:g}" if above is None else f"above {above:g}"
    upper = "" if most == math.inf else f" and at most {most:,.10g}"
    raise InputError(f"{name} is {value!r}. Give a {'whole ' if whole else ''}number {lower}{upper}.")


def as_tolerance(tol: Any) -> float:
    return float(as_number("tol", tol, above=0, most=0.1))


def squashed(name: str) -> str:
    """A name without the case and separators in which its spellings differ."""
    return re.sub(r"[-_. ]", "", name.lower())


def as_grid(name: str, value: Any, *, optional: bool = True, **limits: Any) -> Any:
    """A tuning parameter as None, a number, or a tuple of distinct numbers."""
    if value is None and optional:
        return None
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, str) or not isinstance(value, Iterable):
        return as_number(name, value, **limits)
    values = value if isinstance(value, Sequence) else list(value)
    if not 0 < len(values) <= MAX_CANDIDATES:
        raise InputError(f"The grid of {name} has {len(values):,} values. Give from 1 to {MAX_CANDIDATES:,}.")
    return tuple(dict.fromkeys(as_number(name, v, **limits) for v in values))


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if not isinstance(value, str | bool | np.bool_) or value not in choices:
        raise InputError(f"{name} is {value!r}. Give one of {', '.join(map(repr, choices))}.")
