"""Formula, table and images into a study: the one that a model is fitted to, or new rows for it."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from funcreg.data.formula.design import Levels, check_design, make_design
from funcreg.data.formula.interpreter import Learned, constant_fact
from funcreg.data.formula.outcome import balanced_weights
from funcreg.data.formula.parsing import parse_formula
from funcreg.data.formula.responses import learn_outcome, read_outcome, support_of, with_strata
from funcreg.data.formula.terms import Design
from funcreg.data.images.coverage import Coverage
from funcreg.data.images.patterns import as_pattern
from funcreg.data.images.raw import side_by_side
from funcreg.data.images.sources import by_name, is_by_mesh
from funcreg.data.images.voxels import read_new, read_training, require_room
from funcreg.data.messages import count, suggestion
from funcreg.data.schema import Schema
from funcreg.data.selection import Selection
from funcreg.data.store import as_store, stored
from funcreg.data.study import Study
from funcreg.data.tables.cells import label
from funcreg.data.tables.columns import check_column, column_argument
from funcreg.data.tables.factors import Factor
from funcreg.data.tables.frames import describe_rows
from funcreg.data.tables.kinds import Expected
from funcreg.errors import InputError
from funcreg.families import Support
from funcreg.matrix import ImageMatrix, MemoryMatrix
from funcreg.parallel import Runner


def build_study(
    formula: str,
    data: Any,
    *,
    images: Any = None,
    mask: Any = None,
    resolution: Any = None,
    geometry: Any = None,
    coverage: Any = 1.0,
    missing_value: Any = None,
    store: Any = None,
    support: Support | str = Support.REAL,
    positive: Any = None,
    weights: Any = None,
    labels: Mapping[str, Any] | None = None,
    runner: Runner = Runner(),  # noqa: B008  (it is frozen)
) -> Study:
    """Check and align the inputs of a fit. Whatever can be checked without the images' values comes first.

    Parameters
    ----------
    formula, data, images, mask, resolution, geometry, coverage, missing_value, store, positive, weights
        As in :func:`funcreg.fit`.
    support : str
        The values that the family allows in the outcome, or in the voxels of a response image.
    labels : dict, optional
        Columns or arrays that later steps need, such as folds, by their argument's name. Rows where
        one is missing are left out.
    runner : Runner
        Reads the files.
    """
    parsed = parse_formula(formula)
    support = support_of(parsed, Support(support))
    given = by_name(images, parsed.images)
    masks = per_image(mask, "mask", parsed.images, given)
    resolutions = per_image(resolution, "resolution", parsed.images, given)
    store = as_store(store)
    coverage = Coverage.of(coverage, missing_value)
    geometries = per_image(geometry, "geometry", parsed.images, given)
    selection = Selection(data, parsed.columns(True), given, dict.fromkeys(parsed.images), {}, geometries=geometries)
    selection.exclude_gaps(parsed.possible_columns(True))
    balanced = isinstance(weights, str) and weights == "balanced"
    row_weights = np.ones(len(selection.table)) if weights is None or balanced else _weights(selection, weights)
    for argument, spec in (labels or {}).items():
        # An array of another length may be for the kept rows alone, which row_labels checks.
        if spec is not None and len(gaps := column_argument(selection.table, spec, argument).missing) == len(
            row_weights
        ):
            selection.exclude(gaps, f"{spec if isinstance(spec, str) else argument} is missing")
    findings = selection.findings
    kept = selection.kept
    total = len(selection.table)
    if len(kept) < 2:
        cause = f": {selection.account()}" if len(kept) < total else ""
        raise InputError(f"{len(kept)} of {count(total, 'row')} can be used{cause}. A fit needs more subjects.")

    learned: Learned = {}
    levels: Levels = {}
    scope = selection.scope(learned, training=True)
    classes = outcome = None
    if parsed.outcome is not None:
        support, classes = learn_outcome(parsed.outcome, scope, support, positive)
        outcome = read_outcome(parsed.outcome, scope, support, classes)
    elif positive is not None:
        raise InputError("positive names a class of a scalar outcome, but the response is an image. Leave it out.")
    design = make_design(parsed, scope, levels)
    check_design(design)
    offset = sum(map(scope.numbers, parsed.offsets), np.zeros(len(kept)))
    row_weights = balanced_weights(outcome, classes) if balanced else row_weights[kept]
    if balanced:
        findings.note("The classes are weighted equally, so probabilities assume that they are equally common.")

    readers = [selection.reader(name, coverage) for name in parsed.images]
    plans = [one.plan(masks.get(one.name), resolutions.get(one.name)) for one in readers]
    if store is None:
        require_room(plans)
    if len(kept) < total:
        findings.warn(f"{total - len(kept):,} of {total:,} rows were left out: {selection.account()}.")
    selection.warn_of_shared_files()
    voxel_support = parsed.voxel_support(support)
    regressors = design.matrix if parsed.outcome is None else None
    storing = None if store is None else partial(stored, store=store, runner=runner)
    read = [read_training(plan, voxel_support, regressors, runner, findings, storing) for plan in plans]
    domains, parts = zip(*read, strict=True)
    named = set(map(label, classes or ())).union(*levels.values())
    schema = Schema(
        formula=formula,
        domains=domains,
        columns=design.columns,
        classes=classes,
        weighting=_describe_weights(weights),
        support=support,
        levels=levels,
        learned=learned,
        kinds=selection.kinds(named, formula),
        coverage=coverage,
        patterns={name: pattern for name in parsed.images if (pattern := as_pattern(given.get(name)))},
    )
    has_gaps = any(domain.counts is not None for domain in domains)
    matrix = side_by_side(list(parts), np.concatenate([domain.mean for domain in domains]), has_gaps, runner)
    return _assemble(schema, selection, design, matrix, outcome, offset, row_weights)


def per_image(value: Any, argument: str, names: tuple[str, ...], given: dict[str, Any]) -> Mapping[str, Any]:
    if not isinstance(value, Mapping) or is_by_mesh(value, names):
        return dict.fromkeys(names, value)
    for name in value:
        if name not in names and name not in given:
            raise InputError(f"{argument} names {name!r}, which is not an image. {suggestion(str(name), names)}")
    return value


def _weights(selection: Selection, weights: Any) -> np.ndarray:
    table = selection.table
    column = column_argument(selection.table, weights, "weights")
    if len(column.missing) != len(table):
        raise InputError(
            f"weights has {count(len(column.missing), 'value')}, and the table has "
            f"{count(len(table), 'row')}. Give one for each row."
        )
    values = column.values.numbers() if isinstance(column.values, Factor) else column.values.astype(float)
    selection.exclude(column.missing, "the weight is missing")
    selection.exclude((values == 0) & ~column.missing, "the weight is zero")
    kept = selection.kept
    check_column(weights if isinstance(weights, str) else "weights", values[kept], table, kept, selection.findings)
    if len(negative := kept[values[kept] < 0]):
        raise InputError(f"The weight is negative in {describe_rows(table, negative)}. Give weights of zero or more.")
    return values


def _describe_weights(weights: Any) -> str | None:
    if isinstance(weights, str):
        return weights if weights == "balanced" else f"column {weights}"
    return None if weights is None else "given for each row"


def read_new_rows(
    schema: Schema,
    data: Any,
    images: Any = None,
    *,
    outcome: bool = False,
    runner: Runner = Runner(),  # noqa: B008  (it is frozen)
) -> Study:
    """Read new data as the training data were read.

    Rows that lack a covariate or an image are listed in ``excluded``. The outcome, or the
    response image, is needed and read only when ``outcome`` is true.
    """
    parsed = schema.parsed
    domains = {domain.name: domain for domain in schema.domains if domain.name in parsed.needed_images(outcome)}
    given = by_name(images, parsed.images)
    columns = parsed.columns(outcome)
    selection = Selection(data, columns, given, domains, schema.patterns, Expected(columns, kinds=schema.kinds))
    selection.exclude_gaps(
        [name for name in parsed.possible_columns(outcome) if constant_fact(name) not in schema.learned]
    )
    scope = selection.scope(schema.learned, training=False)
    findings = selection.findings
    rows, total = len(scope.rows), len(selection.table)
    if outcome and not rows:
        raise InputError(f"No row of the new data can be used: {selection.account()}. Fill in what is missing.")
    if rows < total:
        findings.warn(f"{total - rows:,} of {total:,} new rows cannot be used: {selection.account()}.")
    design = make_design(parsed, scope, schema.levels)
    if design.columns != schema.columns:
        raise InputError("The model's formula does not give the columns it was fitted with. Fit it again.")
    offset = sum(map(scope.numbers, parsed.offsets), np.zeros(rows))
    values = None
    if outcome and parsed.outcome is not None:
        values = read_outcome(parsed.outcome, scope, schema.support, schema.classes)
    if rows and domains:
        support = schema.voxel_support
        readers = [selection.reader(name, schema.coverage) for name in domains]
        read = [read_new(one, domains[one.name], support, runner, findings) for one in readers]
        mean = np.concatenate([domain.mean for domain in domains.values()])
        matrix = side_by_side([one.values for one in read], mean, any(one.has_gaps for one in read), runner)
    else:
        matrix = MemoryMatrix(np.empty((rows, sum(domain.size for domain in domains.values()))))
    matrix = matrix if schema.coverage.allows_gaps else matrix.filled()
    return _assemble(schema, selection, design, matrix, values, offset, np.ones(rows))


def _assemble(
    schema: Schema,
    selection: Selection,
    design: Design,
    images: ImageMatrix,
    outcome: np.ndarray | None,
    offset: np.ndarray,
    weights: np.ndarray,
) -> Study:
    notes, warnings = tuple(selection.findings.notes), tuple(selection.findings.warnings)
    table = selection.table
    kept = selection.kept
    excluded = selection.excluded
    outcome = with_strata(outcome, schema.support, design)
    return Study(schema, table, kept, excluded, design, images, outcome, offset, weights, notes, warnings)
