"""A schema's saved form: plain JSON values and arrays, trusted in nothing when they come back."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any, get_args

import numpy as np
import pandas as pd

from funcreg.data.cells import label
from funcreg.data.columns import Factor
from funcreg.data.design import make_design
from funcreg.data.evaluate import Scope
from funcreg.data.formula import Formula, parse_formula
from funcreg.data.geometry import block_factors, is_usable_affine
from funcreg.data.grid import Domain, Grid
from funcreg.data.messages import Findings
from funcreg.data.study import Support
from funcreg.errors import InputError

Check = Callable[[Any], bool]


def _list_of(check: Check) -> Check:
    return lambda value: isinstance(value, list) and all(map(check, value))


def _dict_of(check: Check) -> Check:
    return lambda value: isinstance(value, dict) and all(map(check, value.values()))


def _is_text(value: Any) -> bool:
    return isinstance(value, str)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) <= np.finfo(float).max.item()


def _are_distinct(values: Any) -> bool:
    plain = _list_of(lambda value: isinstance(value, str | bool) or _is_number(value))
    return plain(values) and len(set(map(label, values))) == len(values) >= 2


_FIELDS: dict[str, Check] = {
    "formula": _is_text,
    "columns": _list_of(_is_text),
    "classes": lambda value: value is None or (_are_distinct(value) and len(value) == 2),
    "weighting": lambda value: value is None or _is_text(value),
    "support": lambda value: _is_text(value) and value in get_args(Support),
    "levels": _dict_of(lambda value: _list_of(_is_text)(value) and _are_distinct(value)),
    "learned": _dict_of(_list_of(_list_of(_is_number))),
}


def encode_state(fields: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    state = {
        key: list(fields[key]) if isinstance(fields[key], tuple) else copy.deepcopy(fields[key]) for key in _FIELDS
    }
    state["domains"] = []
    arrays: dict[str, np.ndarray] = {}
    for i, domain in enumerate(fields["domains"]):
        state["domains"].append({"name": domain.name, "grid": _encode(domain.grid), "native": _encode(domain.native)})
        arrays |= {f"mask_{i}": domain.mask, f"mean_{i}": domain.mean}
    return state, arrays


def _encode(grid: Grid) -> dict[str, Any]:
    return {
        "shape": [int(n) for n in grid.shape],
        "affine": None if grid.affine is None else grid.affine.tolist(),
    }


def _require(condition: Any, part: str) -> None:
    if not condition:
        raise InputError(f"The saved model is damaged or was edited, in its {part}. Use another copy, or fit it again.")


def decode_state(state: Any, arrays: Any) -> dict[str, Any]:
    _require(isinstance(state, Mapping) and isinstance(arrays, Mapping), "description of the data")
    for key, check in _FIELDS.items():
        _require(key in state and check(state[key]), key)
    fields = {key: copy.deepcopy(state[key]) for key in _FIELDS}
    try:
        formula = parse_formula(fields["formula"])
        columns = _dry_run(formula, fields)
    except InputError as error:
        raise InputError(f"The saved model's formula is damaged or was edited. {error}") from error
    _require(list(columns) == fields["columns"], "formula or columns")
    _require(fields["classes"] is None or formula.outcome is not None, "classes")
    domains = state.get("domains")
    _require(_list_of(lambda domain: isinstance(domain, dict))(domains), "images")
    _require([domain.get("name") for domain in domains] == list(formula.images), "formula or images")
    return fields | {
        "columns": columns,
        "classes": None if fields["classes"] is None else tuple(fields["classes"]),
        "domains": tuple(_domain(d, arrays.get(f"mask_{i}"), arrays.get(f"mean_{i}")) for i, d in enumerate(domains)),
    }


def _dry_run(formula: Formula, fields: dict[str, Any]) -> tuple[str, ...]:
    """Evaluate the formula on no rows, which tries every learned value against its transform."""
    rows = np.empty(0, dtype=np.intp)
    values = {name: Factor(name, rows, ()) for name in formula.columns(True)}
    scope = Scope(pd.DataFrame(), rows, values, fields["learned"], False, Findings())
    for expression in (*formula.offsets, *([formula.outcome] if formula.outcome else [])):
        scope.evaluate(expression)
    return make_design(formula, scope, fields["levels"]).columns


def _grid(state: Any) -> Grid:
    _require(isinstance(state, dict) and "affine" in state, "grid")
    shape, affine = state.get("shape"), state["affine"]
    _require(_list_of(lambda n: type(n) is int and 0 < n < 2**40)(shape) and 1 <= len(shape) <= 4, "grid")
    if affine is not None:
        _require(_list_of(lambda row: _list_of(_is_number)(row) and len(row) == 4)(affine), "affine")
        affine = np.array(affine, dtype=float)
        _require(is_usable_affine(affine) and np.array_equal(affine[3], [0, 0, 0, 1]), "affine")
    return Grid(tuple(shape), affine)


def _domain(state: dict[str, Any], mask: Any, mean: Any) -> Domain:
    grid, native = _grid(state.get("grid")), _grid(state.get("native"))
    _require((grid.affine is None) == (native.affine is None), "affine")
    factors = block_factors(native, grid)
    _require(all(1 <= f <= n for f, n in zip(factors, native.shape, strict=False)), "resolution")
    blocks = tuple(math.ceil(n / f) for n, f in zip(native.shape, factors, strict=False))
    _require(blocks + native.shape[3:] == grid.shape, "grid")
    _require(
        isinstance(mask, np.ndarray) and mask.dtype == bool and mask.shape == grid.shape and mask.any(),
        "mask",
    )
    _require(isinstance(mean, np.ndarray) and mean.dtype.kind == "f" and mean.shape == (mask.sum(),), "mean image")
    _require(np.isfinite(mean).all(), "mean image")
    return Domain(state["name"], grid, native, mask, mean)
