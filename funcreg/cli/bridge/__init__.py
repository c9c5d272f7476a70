"""``funcreg bridge``: one request of the R package in ``compat/funcreg``, from ``request.rds`` to ``reply.rds``.

Errors and warnings go into the reply, for R to raise. Models travel as files in the same folder.
"""

import argparse
import re
import traceback
import warnings
from pathlib import Path
from typing import Any

from funcreg._version import __version__
from funcreg.cli.bridge.actions import ACTIONS
from funcreg.cli.bridge.replies import write_reply
from funcreg.cli.bridge.requests import from_r
from funcreg.data.tables.rfiles import read_r_list
from funcreg.errors import ConvergenceWarning, FuncregWarning, InputError

# Raise it here and in the R package's python.R when either side could misread the other.
PROTOCOL = 1

_CLASSES = {ConvergenceWarning: "funcreg_convergence_warning", FuncregWarning: "funcreg_warning"}


def run(options: argparse.Namespace) -> int:
    folder = Path(options.folder)
    if not (folder / "request.rds").is_file():
        raise InputError(f"{folder} holds no request.rds. This command serves the R package; call funcreg() in R.")
    reply: dict[str, Any] = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FuncregWarning)
        try:
            reply["value"] = _answer(folder)
        except InputError as error:
            reply["error"] = {"message": str(error), "classes": ["funcreg_input_error"]}
        except Exception as error:
            if options.traceback:
                raise
            message = f"Python failed with {type(error).__name__}: {error}"
            reply["error"] = {"message": message, "classes": [], "traceback": traceback.format_exc()}
    categories = {str(one.message): one.category for one in caught}
    reply["warnings"] = {
        str(number): {"message": message, "classes": [name for kind, name in _CLASSES.items() if issubclass(own, kind)]}
        for number, (message, own) in enumerate(categories.items())
    }
    for condition in [*reply["warnings"].values(), reply.get("error", {"message": ""})]:
        condition["message"] = _in_words_of_r(condition["message"])
    write_reply(folder / "reply.rds", reply)
    return 0


def _answer(folder: Path) -> Any:
    request = read_r_list(folder / "request.rds")
    if request["protocol"][0] != PROTOCOL:
        raise InputError(
            f"The R package does not suit the Python package funcreg {__version__}. Install both from one release."
        )
    return ACTIONS[request["action"][0]](folder, **from_r(request["arguments"]))


def _in_words_of_r(message: str) -> str:
    """A row goes by its name in R, which is the table's index, and not by its position from 0."""
    message = re.sub(r"\brow [0-9]+ \(index ([^()]*)\)", r"row \1", message)
    return re.sub(r"=(True|False)\b", lambda found: f" = {found[1].upper()}", message)
