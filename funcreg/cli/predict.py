"""``funcreg predict``."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from funcreg.cli import values
from funcreg.cli.console import show
from funcreg.cli.outputs import write_table
from funcreg.cli.rows import id_columns, identified
from funcreg.data import to_nifti
from funcreg.data.messages import count
from funcreg.data.tables import as_table
from funcreg.errors import InputError
from funcreg.files import atomic_write
from funcreg.results import load


def run(options: argparse.Namespace) -> int:
    result: Any = load(options.model)
    schema = result._schema
    endings = (".nii.gz", ".nii", ".npy") if schema.image_response else (".tsv", ".csv")
    if not options.out.endswith(endings):
        raise InputError(f"--out is {options.out}. For this model, give a file that ends in {' or '.join(endings)}.")
    images = values.by_name("--image", options.image, [domain.name for domain in schema.domains])
    source = values.table(options.table, options.na_values)
    with atomic_write(options.out, options.overwrite) as path:
        predicted = result.predict(source, images, options.kind)
        if schema.image_response:
            _write_images(predicted, schema.domains[0].grid, path)
        else:
            table, ids = as_table(source, id_columns(images)), id_columns(images)
            assert table is not None
            column = {_heading(result, options.kind): predicted.convert_dtypes(convert_floating=False)}
            write_table(identified(table, np.arange(len(table)), ids, column), path)
    show(f"Wrote predictions for {count(len(predicted), 'row')} to {options.out}")
    return 0


def _heading(result: Any, kind: str) -> str:
    """What the column holds, so that a probability is not taken for that of the other class."""
    classes = result._schema.classes
    if kind == "link" or (kind == "response" and result._loss.family == "huberized hinge"):
        return "linear_predictor"
    is_probability = kind == "response" and classes is not None and result._loss.support in ("proportion", "classes")
    return f"probability_{classes[1]}" if is_probability else "prediction"


def _write_images(images: np.ndarray, grid: Any, path: Path) -> None:
    if path.suffix == ".npy":
        np.save(path, images)
        return
    # NIfTI keeps its first three axes for space, so the rows go after them.
    stack = np.moveaxis(images, 0, -1).reshape(*grid.shape, *(1,) * (3 - len(grid.shape)), len(images))
    to_nifti(stack, grid).to_filename(path)
