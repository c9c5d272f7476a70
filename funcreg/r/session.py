"""R inside this process, through rpy2: arrays in, arrays out."""

import contextlib
import functools
import os
import shutil
import warnings
from collections.abc import Iterator
from importlib import resources
from typing import Any

import numpy as np

_SOURCES = {
    "refund.wave": "Install version 0.1 from CRAN's archive, with glmnet and wavethresh.",
    "fsgl": "Install it from the folder R/fsgl of the repository jcbeer/fsgl on GitHub.",
}


class RError(RuntimeError):
    """R stopped with an error."""


@functools.cache
def start() -> Any:
    """rpy2's low-level interface, with R running. Raises an ImportError that says what to install."""
    if not (shutil.which("R") or os.environ.get("R_HOME")):
        raise ImportError("This needs R, which is not on PATH. Install R, then rpy2: pip install 'rpy2<3.6'.")
    try:
        with _keeping_library_path(), warnings.catch_warnings():
            from rpy2 import rinterface

            warnings.filterwarnings("ignore", "Environment variable .* redefined by R")
            rinterface.initr()
    except ModuleNotFoundError as error:
        raise ImportError("This needs rpy2. Install it with: pip install 'rpy2<3.6'.") from error
    except Exception as error:  # a mismatch shows as anything from OSError to an error of cffi
        raise ImportError(
            f"rpy2 does not load against this R ({error}). Install one that does; for R 4.2, pip install rpy2==3.5.17."
        ) from error
    return rinterface


@contextlib.contextmanager
def _keeping_library_path() -> Iterator[None]:
    """R puts the system's libraries first, and a worker that started later would then load the wrong libpython."""
    before = os.environ.get("LD_LIBRARY_PATH")
    try:
        yield
    finally:
        os.environ["LD_LIBRARY_PATH"] = before or ""  # R may have set it behind Python's back
        if before is None:
            del os.environ["LD_LIBRARY_PATH"]


def has_package(name: str) -> bool:
    return bool(call("function(name) list(found = nzchar(system.file(package = name)))", name=name)["found"][0])


def require(*packages: str) -> None:
    for name in packages:
        if not has_package(name):
            raise ImportError(f"This needs the R package {name}. {remedy(name)}")


def remedy(name: str) -> str:
    return _SOURCES.get(name, f'Run install.packages("{name}") in R, or on Debian install r-cran-{name}.')


def call(source: str, /, **arguments: Any) -> dict[str, np.ndarray]:
    """Call the R function that ``source`` evaluates to, which returns a named list of numbers.

    ``source`` may use the functions of refits.R, or be the name of one.
    The arguments go as data and never as code. What R prints is dropped, and its seed is kept.
    """
    r = start()
    given = r.ListSexpVector([_to_r(r, value) for value in arguments.values()])
    given.names = r.StrSexpVector(list(arguments))
    result = _evaluate(_QUIETLY)(_evaluate(source), given)
    if isinstance(result, r.StrSexpVector):
        raise RError(result[0])
    return {name: _to_numpy(r, value) for name, value in zip(result.names, result, strict=True)}


_QUIETLY = """function(f, arguments) tryCatch({
    seed <- get0(".Random.seed", globalenv())
    if (!is.null(seed)) on.exit(assign(".Random.seed", seed, globalenv()))
    utils::capture.output(result <- suppressMessages(suppressWarnings(do.call(f, arguments))))
    lapply(Filter(Negate(is.null), result), function(x) structure(as.double(x), dim = dim(x)))
}, error = conditionMessage)"""


@functools.cache
def _evaluate(source: str) -> Any:
    refits = resources.files(__package__).joinpath("refits.R").read_text()
    return start().evalr(f"local({{\n{refits}\n{source}\n}})")


def _to_r(r: Any, value: Any) -> Any:
    if value is None:
        return r.NULL
    if isinstance(value, str):
        return r.StrSexpVector([value])
    if isinstance(value, bool | np.bool_):
        return r.BoolSexpVector([bool(value)])
    array = np.asarray(value, float)
    vector = r.FloatSexpVector.from_memoryview(array.ravel(order="F").data)
    if array.ndim > 1:
        vector.do_slot_assign("dim", r.IntSexpVector(array.shape))
    return vector


def _to_numpy(r: Any, vector: Any) -> np.ndarray:
    shape = r.baseenv["dim"](vector)
    values = np.array(r.baseenv["as.vector"](vector).memoryview())
    return values if shape is r.NULL else values.reshape(tuple(shape), order="F")
