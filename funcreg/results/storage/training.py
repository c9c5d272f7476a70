"""A fit's data and settings, to the form that is saved and back."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from funcreg.data import Study
from funcreg.data.messages import listing
from funcreg.errors import InputError, warn
from funcreg.matrix import GappedMatrix, held
from funcreg.parallel import Runner
from funcreg.results.model import FittedModel
from funcreg.results.storage.checks import check_training
from funcreg.results.storage.hints import conforms
from funcreg.results.storage.packing import MissingClassError, Packed, UnpackableError, pack, unpack
from funcreg.results.storage.records import checked_instance, field_values, forms
from funcreg.results.storage.tables import lost_columns
from funcreg.results.training import Training
from funcreg.saved import require
from funcreg.tuning import Folding
from funcreg.tuning.given_splits import SplitPairs

TRAINING = "training"  # the folder of the model file that holds it


def pack_training(training: Training) -> Packed:
    study = training.study
    runner = training.runner
    content = {
        "study": {name: value for name, value in field_values(study).items() if name != "schema"},
        "present": np.ascontiguousarray(study.images.present()) if study.images.has_gaps else None,
        "domains": study.domains,
        "patterns": study.schema.patterns,
        "plan": replace(training.plan, folding=_self_contained(training.plan.folding, study)),
        "tuned": training.tuned,
        "runner": Runner(runner.n_jobs, None if runner.progress is None else bool(runner.progress)),
    }
    try:
        packed = pack(content, forms(study.domains))
    except UnpackableError as error:
        raise InputError(
            f"The fit's settings cannot be saved with its data: {error}. Give the method parameters that are "
            "numbers, text, arrays, or lists and dicts of these; or save without data=True."
        ) from error
    # A column that is an image is kept as one.
    if lost := [name for name in lost_columns(study.table) if name not in study.schema.parsed.images]:
        warn(f"The saved table lacks {listing(lost)}: a column of arrays, lists or images cannot be kept.")
    return packed


def _self_contained(folding: Folding, study: Study) -> Folding:
    """With the splits and groups that the user's objects gave: a splitter is code, and may not give them twice."""
    cv = folding.cv
    if folding.given is not None and not isinstance(cv.folds, str):
        cv = replace(cv, folds=SplitPairs([(study.kept[train], study.kept[test]) for train, test in folding.given]))
    if cv.groups is not None and not isinstance(cv.groups, str):
        cv = replace(cv, groups=folding.groups)
    return replace(folding, cv=cv)


def unpack_training(packed: Packed, model: FittedModel) -> tuple[FittedModel, Training | None]:
    """The model with its path patterns, and its training; or with the reason why there is none."""
    try:
        content = unpack(packed, forms(), "training data")
    except MissingClassError as error:
        return replace(model, obstacle=str(error)), None
    try:
        training = _training(content, model)
        check_training(training, model)
    except InputError:
        raise
    except Exception:  # The parts are sound, but are not those of a fit.
        require(False, "training data")
    return replace(model, schema=replace(model.schema, patterns=training.study.schema.patterns)), training


def _training(content: dict[str, Any], model: FittedModel) -> Training:
    require(conforms(content["patterns"], dict[str, str | dict[str, str]]), "path patterns")
    schema = replace(model.schema, domains=tuple(content["domains"]), patterns=content["patterns"])
    images = content["study"]["images"]
    require(images.ndim == 2 and images.dtype in (np.float32, np.float64) and images.flags.c_contiguous, "images")
    present = content.get("present")
    require(present is None or (present.dtype == bool and present.shape == images.shape), "images")
    runner = content["runner"]
    if runner.n_jobs is not None:  # The fit may have had a larger machine.
        runner = replace(runner, n_jobs=min(runner.n_jobs, os.cpu_count() or 1))
    mean = np.concatenate([domain.mean for domain in schema.domains])
    require(images.shape[1] == len(mean), "images")
    matrix = held(images, mean, runner) if present is None else GappedMatrix(images, present)
    study = checked_instance(Study, content["study"] | {"schema": schema, "images": matrix})
    return checked_instance(
        Training, {"study": study, "plan": content["plan"], "tuned": content["tuned"], "runner": runner}
    )
