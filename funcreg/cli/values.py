"""From the text of options to the arguments of `fit`. The text is parsed, and never run."""

import argparse
import ast
import inspect
import os
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from funcreg.arguments import squashed
from funcreg.data.messages import shorten, suggestion
from funcreg.data.tables.frames import TableFile
from funcreg.errors import InputError
from funcreg.families.arguments import EXPONENTIAL, PLAIN, WITH_DELTA
from funcreg.families.links import LINKS
from funcreg.methods import METHODS, Auto
from funcreg.tuning import CV

_WORDS = {"none": None, "true": True, "false": False}
_LONGEST = 20_000


def _literal(node: ast.expr) -> Any:
    if isinstance(node, ast.Name):  # a bare word saves a second layer of quotes in the shell
        return _WORDS.get(node.id.lower(), node.id)
    if isinstance(node, ast.List | ast.Tuple):
        return tuple(map(_literal, node.elts))
    return ast.literal_eval(node)


def _call(option: str, text: str, known: Mapping[str, Any]) -> tuple[str, list[Any], dict[str, Any]]:
    """``name`` or ``name(value, key=value)``, as a key of ``known`` and literal arguments."""
    given, bracket, rest = text.strip().partition("(")
    name = next((name for name in known if squashed(name) == squashed(given)), None)
    if name is None:
        choices = [name.replace(" ", "_") for name in known]
        raise InputError(f"{option} {shorten(given)!r} is not known. {suggestion(given, choices)}")
    try:
        call = ast.parse(f"f({rest[:_LONGEST]}" if bracket else "f()", mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise ValueError("not one call")
        keywords = {str(keyword.arg): _literal(keyword.value) for keyword in call.keywords}
        if len(keywords) < len(call.keywords):
            raise ValueError("a repeated keyword")
        return name, list(map(_literal, call.args)), keywords
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError) as error:
        raise InputError(
            f"{option} {shorten(text)!r} cannot be read. Write {given}(name=value, ...), where a value is a number, "
            "a [list], a word, or a path in quotes."
        ) from error


def _make(option: str, name: str, kind: Callable[..., Any], values: Sequence[Any], keywords: dict[str, Any]) -> Any:
    signature = inspect.signature(kind)
    try:
        signature.bind(*values, **keywords)
    except TypeError as error:
        known = ", ".join(f"{one}=" for one in signature.parameters if one not in ("link", "check_link"))
        raise InputError(f"{option} {name}: {error}. It takes {known or 'no parameters'}.") from error
    return kind(*values, **keywords)


def method(text: str) -> Any:
    known: dict[str, Any] = {"auto": Auto, **METHODS}
    name, values, keywords = _call("--method", text, known)
    return _make("--method", name, known[name], values, keywords)


def family(text: str | None, link: str | None, delta: str | None) -> Any:
    if text is None:
        if link is not None or delta is not None:
            raise InputError("--link and --delta need --family. Give it too.")
        return None
    name, values, keywords = _call("--family", text, EXPONENTIAL | PLAIN | WITH_DELTA)
    if name in WITH_DELTA:
        if link is not None:
            raise InputError(f"--family {text} has no link. Leave out --link.")
        if delta is not None:
            keywords["delta"] = numbers("--delta", delta)
        if WITH_DELTA[name].needs_delta and not (values or keywords):
            raise InputError(f"--family {text} needs --delta, such as --delta 1 or --delta 0.5,1,2.")
        return _make("--family", name, WITH_DELTA[name], values, keywords)
    if delta is not None:
        raise InputError("--delta belongs to the families huber, huberized_hinge and optimal_scoring. Leave it out.")
    if link is None and not (values or keywords):
        return name
    if name in PLAIN:
        raise InputError(f"--family {name} takes no parameters and no --link. Leave them out.")
    from statsmodels.genmod import families

    parameter = EXPONENTIAL[name].parameter_name
    if parameter is None and (values or keywords):
        raise InputError(f"--family {name} has no parameters. Give a link with --link.")
    if parameter is not None:
        keywords = {parameter: _one_number(f"--family {name}", parameter, values, keywords)}
    return getattr(families, EXPONENTIAL[name].statsmodels)(link and _link(link), **keywords, check_link=False)


def _link(text: str) -> Any:
    from statsmodels.genmod.families import links

    known = {name: form.statsmodels for name, form in LINKS.items()}
    known |= {"inverse": "InversePower", "inverse squared": "InverseSquared", "sqrt": "Sqrt"}
    name, values, keywords = _call("--link", text, known)
    parameter = LINKS[name].parameter if name in LINKS else None
    if parameter is None and (values or keywords):
        raise InputError(f"--link {name} has no parameters.")
    arguments = [] if parameter is None else [_one_number(f"--link {name}", parameter, values, keywords)]
    return getattr(links, known[name])(*arguments)


def _one_number(option: str, name: str, values: Sequence[Any], keywords: Mapping[str, Any]) -> float:
    """The only parameter of a family or link, which is 1 in statsmodels unless it is given."""
    given = [*values, *keywords.values()]
    if len(given) > 1 or set(keywords) - {name}:
        raise InputError(f"{option} takes one parameter, {name}.")
    return _number(option, str(given[0])) if given else 1.0


def numbers(option: str, text: str) -> list[float]:
    return [_number(option, part) for part in text.split(",")]


def _number(option: str, text: str) -> float:
    try:
        return float(text)
    except ValueError as error:
        raise InputError(f"{option} has {shorten(text)!r} where a number belongs.") from error


def cv(options: argparse.Namespace) -> CV:
    folds, patience = (
        int(text) if re.fullmatch(r"-?[0-9]{1,9}", text) else text for text in (options.cv, options.patience)
    )
    rest = options.repeats, None, options.aggregate, options.rule, options.refit
    return CV(folds, *rest, patience=None if str(patience).lower() == "none" else patience)


def by_name(option: str, entries: Sequence[str] | None, names: Sequence[str]) -> dict[str, str] | None:
    """``NAME=SOURCE`` entries as a dict. One without a name serves every image that has no entry of its own."""
    found: dict[str | None, str] = {}
    for entry in entries or ():
        name = next((name for name in names if entry.startswith(f"{name}=")), None)
        given, equals, _ = entry.partition("=")
        if name is None and equals and given.isidentifier() and not os.path.exists(entry):
            raise InputError(
                f"{option} names {given!r}, which is not an image of the formula. {suggestion(given, names)}"
            )
        if name in found or (name is None and option == "--image" and len(names) > 1):
            raise InputError(f"Give {option} once for each image, as {option} NAME=FILE.")
        found[name] = entry if name is None else entry[len(name) + 1 :]
    return {name: found.get(name, found.get(None, "")) for name in names if name in found or None in found} or None


def table(path: str, missing: Sequence[str] | None) -> TableFile:
    """The ``data`` argument for a table's file."""
    return TableFile(path, _na_values(missing))


def _na_values(entries: Sequence[str] | None) -> Any:
    """A list of codes for every column, or a dict of them by column."""
    pairs = [entry.rpartition("=") for entry in entries or ()]
    named = [bool(column) and not column.endswith(("<", ">")) for column, _, _ in pairs]  # ">=90" is a code
    if not any(named):
        return entries
    if not all(named):
        raise InputError("Give every --na-values with its column, as COLUMN=VALUE, or give all of them without.")
    return {column: [code for other, _, code in pairs if other == column] for column, _, _ in pairs}


def groups(text: str | None) -> Any:
    """A column's name; "none" says that the rows are independent."""
    return False if text == "none" else text
