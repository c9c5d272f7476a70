"""The values that the R package's ``encode`` wrote, as Python's. They are data, and are never run."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import funcreg
from funcreg.cli import values
from funcreg.data.messages import suggestion
from funcreg.errors import InputError
from funcreg.methods import METHODS

_OBJECTS = (
    *(method.__name__ for method in METHODS.values()),
    *("CV", "Columns", "Connectome", "Surface", "Huber", "HuberizedHinge", "OptimalScoring"),
)


def from_r(node: dict[str, Any]) -> Any:
    """R has no scalars, and its lists serve as dicts too, so each value comes with its ``kind``."""
    kind = node["kind"][0]
    value = node.get("value")
    if kind == "null":
        return None
    if value is None:
        raise InputError("An argument could not be read from R. Give plain vectors, arrays, factors and lists.")
    if kind == "array":
        return value
    if kind == "scalar":
        return _scalar(value[0])
    if kind == "texts":
        return value.tolist()
    items = [from_r(item) for item in value.values()]
    if kind == "list":
        return items
    if kind == "table":
        table = pd.DataFrame(dict(enumerate(items)), index=pd.Index(node["rows"]))
        return table.set_axis(list(node["names"]), axis="columns")
    named = dict(zip(node["names"], items, strict=True))
    return named if kind == "dict" else _object(node["name"][0], named)


def _scalar(value: Any) -> Any:
    if pd.isna(value):
        return np.nan
    value = value.item() if isinstance(value, np.generic) else value
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value


def _object(name: str, keywords: dict[str, Any]) -> Any:
    if name not in _OBJECTS:
        raise InputError(f"funcreg_object() does not know {name!r}. {suggestion(name, _OBJECTS)}")
    return checked_call(name, getattr(funcreg, name), **keywords)


def checked_call(name: str, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """A misspelt argument is the user's slip, and not a fault of ours."""
    signature = inspect.signature(function)
    known = [key for key, one in signature.parameters.items() if one.kind is not one.VAR_KEYWORD]
    if len(known) == len(signature.parameters):
        for key in keywords.keys() - known:
            raise InputError(f"{name} has no argument {key!r}. {suggestion(key, known)}")
    try:
        signature.bind(*arguments, **keywords)
    except TypeError as error:
        raise InputError(f"{name}: {error}. It takes {', '.join(known)}.") from error
    return function(*arguments, **keywords)


def model_arguments(given: dict[str, Any]) -> dict[str, Any]:
    """Methods and families may be text, as on the command line. An R family object comes as its name and link."""
    arguments = dict(given)
    if isinstance(family := given.get("family"), str):
        arguments["family"] = values.family(family, None, None)
    elif isinstance(family, dict):
        arguments["family"] = values.family(family["name"], family["link"], None)
    if (method := given.get("method")) is not None:
        methods = method if isinstance(method, list) else [method]
        arguments["method"] = [values.method(one) if isinstance(one, str) else one for one in methods]
    return arguments
