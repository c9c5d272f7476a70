"""A result as a named list of R's."""

import os
import tempfile
from typing import Any

import numpy as np
import pandas as pd

from funcreg.errors import InputError
from funcreg.files import atomic_write
from funcreg.r import session
from funcreg.results.base import Result


def write_rds(fit: Any, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a result as a named list that R's ``readRDS`` opens. This needs no R.

    The list holds ``formula``, ``method``, ``family``, ``classes``, ``maps``, ``masks``, ``affines``,
    ``params``, ``tuning``, ``cv_results``, ``nobs``, ``converged``, ``warnings`` and ``notes``. A fit
    that has its training data adds ``rows`` and ``excluded``, which count from 1, and for a scalar
    outcome ``fitted_values``. ``maps[name][i, j]`` here is ``maps[[name]][i + 1, j + 1]`` there.

    Parameters
    ----------
    fit : result of `funcreg.fit` or `funcreg.load`
    path : path
    overwrite : bool
        Whether a file that exists may be replaced.
    """
    import rdata

    contents = _contents(check_result(fit))
    with atomic_write(path, overwrite) as temporary:
        rdata.write_rds(temporary, contents, constructor_dict={pd.Series: _named_vector, pd.DataFrame: _data_frame})


def to_r(fit: Any) -> Any:
    """The named list that `write_rds` writes, as an rpy2 ``ListVector``.

    Raises
    ------
    ImportError
        If R or rpy2 is missing. The message says what to install.
    """
    r = session.start()
    from rpy2.robjects import ListVector

    with tempfile.TemporaryDirectory() as folder:
        write_rds(fit, path := os.path.join(folder, "fit.rds"))
        return ListVector(r.baseenv["readRDS"](path))


def check_result(fit: Any) -> Result:
    if not isinstance(fit, Result):
        raise InputError(f"fit is a {type(fit).__name__}. Give the result of funcreg.fit.")
    return fit


def _contents(fit: Any) -> dict[str, Any]:
    domains, classes = fit._schema.domains, fit._schema.classes
    contents = {
        "formula": fit.formula,
        "method": fit._model.record.method,
        "family": fit._loss.label,
        "classes": None if classes is None else _strings(classes),
        "maps": {name: np.asarray(values, float) for name, values in fit.maps.items()},
        "masks": {domain.name: domain.mask for domain in domains},
        "affines": {domain.name: domain.grid.affine for domain in domains},
        "params": fit.params,
        "tuning": dict(fit.tuning),
        "cv_results": fit.cv_results,
        "nobs": fit.nobs,
        "converged": fit.converged,
        "warnings": _strings(fit.warnings),
        "notes": _strings(fit.notes),
    }
    if fit._training is not None:
        excluded = fit.excluded
        contents |= {"rows": fit._training.study.kept + 1, "excluded": excluded.assign(row=excluded["row"] + 1)}
        if not fit._schema.image_response:
            contents["fitted_values"] = fit.fittedvalues.to_numpy()
    return contents


def _strings(values: Any) -> np.ndarray:
    return np.array([None if pd.isna(value) else str(value) for value in values], object)


def _with_attributes(values: Any, converter: Any, attributes: dict[str, Any]) -> Any:
    from rdata.conversion.to_r import build_r_object

    plain = converter.convert_to_r_object(values)
    return build_r_object(
        plain.info.type,
        value=plain.value,
        is_object="class" in attributes,
        attributes=converter.convert_to_r_attributes(attributes),
    )


def _named_vector(series: pd.Series, converter: Any) -> Any:
    return _with_attributes(series.to_numpy(float), converter, {"names": _strings(series.index)})


def _data_frame(table: pd.DataFrame, converter: Any) -> Any:
    """rdata's own conversion refuses pandas' string columns and most kinds of index."""
    columns = [
        column.to_numpy(float, na_value=np.nan) if pd.api.types.is_numeric_dtype(column) else _strings(column)
        for _, column in table.infer_objects().items()
    ]
    attributes = {"names": _strings(table.columns), "class": "data.frame", "row.names": np.arange(1, len(table) + 1)}
    return _with_attributes(columns, converter, attributes)
