"""Results as dicts of arrays, tables and text: what R's objects hold."""

import dataclasses
import io
from pathlib import Path
from typing import Any

import numpy as np

from funcreg._version import __version__
from funcreg.data.formula.terms import names_strata
from funcreg.errors import InputError, warn
from funcreg.results import model_of, training_of
from funcreg.results.analysis import Analysis
from funcreg.results.permutation import VoxelTest
from funcreg.results.score import ScoreTest


def describe_fit(fit: Any, folder: Path, keep_data: bool) -> dict[str, Any]:
    """It also saves the model in the folder, without its data and perhaps with them."""
    model = model_of(fit)
    schema = model.schema
    study = training_of(fit, "The R package").study
    fit.save(folder / "model.funcreg")
    if keep_data:
        try:
            fit.save(folder / "training.funcreg", data=True)
        except InputError as error:
            warn(f"The fit does not keep its data, so it predicts and cannot be tested. {error}")
    is_scalar = schema.parsed.outcome is not None
    shown = [at for at, name in enumerate(schema.columns) if not names_strata(name)]
    return {
        "text": fit.summary().as_text(),
        "method": model.record.method,
        "family": model.family.label,
        "classes": schema.class_names or None,
        "coefficients": fit.params,
        "maps": fit.maps,
        "other_maps": {kind: model.maps(values) for kind, values in model.statistics.items()}
        | {"mask": {domain.name: domain.mask for domain in schema.domains}, "nobs": fit.nobs_maps}
        | ({"variance": fit.variance_maps} if model.variances else {}),
        "fitted.values": fit.fittedvalues if is_scalar else None,  # fitted images would be as large as the data
        "tuning": fit.tuning,
        "cv_results": fit.cv_results.reset_index(drop=True).rename(index=lambda at: at + 1),
        "nobs": fit.nobs,
        "converged": fit.converged,
        "rows": study.kept + 1,
        "excluded": fit.excluded.assign(row=fit.excluded["row"] + 1),
        "warnings": fit.warnings,
        "notes": fit.notes,
        "version": __version__,
        "path_patterns": schema.patterns,
        # R gives a coefficient its own name only if this column is one of its model matrix.
        "design": study.design.matrix[:, shown],
        "design_names": [schema.columns[at] for at in shown],
        "column_of": {name: column for column in schema.columns for name in model.family.map_names(column)},
    }


def describe_analysis(analysis: Analysis | None, atlas: Any) -> dict[str, Any] | None:
    """A test, an analysis of confounding or an evaluation: its public fields, its summary, and a test's regions."""
    if analysis is None:
        return None
    fields = dataclasses.fields(analysis)  # type: ignore[arg-type]
    found = {field.name: getattr(analysis, field.name) for field in fields if not field.name.startswith("_")}
    found = {name: describe_analysis(one, atlas) if isinstance(one, Analysis) else one for name, one in found.items()}
    if isinstance(analysis, ScoreTest):
        found["regions"] = {image: analysis.regions(atlas, image=image) for image in analysis.pvalue_maps}
    elif isinstance(analysis, VoxelTest):
        found["regions"] = analysis.regions(atlas)
    return found | {"text": analysis.summary().as_text()}


def pixels(figure: Any) -> np.ndarray:
    """A figure as rows by columns by red, green and blue, from 0 to 1."""
    from PIL import Image

    from funcreg.canvas import png

    return np.asarray(Image.open(io.BytesIO(png(figure))).convert("RGB")) / 255
