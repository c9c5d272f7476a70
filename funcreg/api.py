"""``fit``: wires the layers together."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from funcreg.arguments import as_number, as_tolerance
from funcreg.data import Study, build_study, parse_formula
from funcreg.data.repeats import people_columns
from funcreg.errors import ConvergenceWarning, InputError, warn
from funcreg.families import resolve_family
from funcreg.methods import check_geometries, for_model, resolve_methods
from funcreg.models import kind_of
from funcreg.parallel import Runner
from funcreg.results import make_result
from funcreg.tuning import CV, Folding, Plan
from funcreg.tuning.folds import as_cv


def fit(
    formula: str,
    data: Any,
    *,
    images: Mapping[str, Any] | None = None,
    mask: Any = None,
    resolution: float | None = None,
    geometry: Any = None,
    coverage: float = 1.0,
    missing_value: float | None = None,
    store: str | os.PathLike[str] | None = None,
    method: Any = None,
    family: Any = "gaussian",
    positive: Any = None,
    weights: Any = None,
    groups: Any = None,
    unpenalized: Sequence[str] = ("Intercept",),
    cv: Any = 5,
    tol: float = 1e-5,
    seed: int = 0,
    n_jobs: int | None = -1,
    progress: bool | None = None,
) -> Any:
    """Regress a scalar on images, or an image on scalars.

    Parameters
    ----------
    formula : str
        In R's syntax, with ``img(name)`` on the right (one or several) or on the left.
    data : DataFrame, dict of columns, or path
        One row per image.
    images : dict, optional
        By name: an array with subjects first, a 4D NIfTI with subjects last, a list, or a path pattern
        with ``{column}`` fields and wildcards. Also surface, CIFTI and matrix files; a dict of sources by mesh;
        or `Columns`. A memory map, a Zarr or a Dask array is used where it lies.
        A name that is not here is a column of ``data``.
    mask : array, image, path or dict of these, optional
        By default, the voxels that are finite in every kept row and not constant.
    resolution : float, optional
        Average the images down to about this many mm while loading.
    geometry : Surface, Connectome, "fsaverage5" or dict of these, optional
        Where an image's values lie, if its files do not say.
    coverage : float
        Keep the voxels that at least this share of the rows have. A voxel of a response image is fitted to the
        rows that have it. For a scalar outcome, the mean of each fold's training rows fills the gaps.
    missing_value : float, optional
        A value, such as 0, that marks a voxel as missing, as NaN always does.
    store : path, optional
        A folder in which the masked images are kept instead of in memory. A later fit reads only the files that are
        new or have changed.
    method : method, str or list, optional
        A method such as ``FSGL()``, its name in lower case, or a list to tune among. By default
        `WaveletNet`; or when the image is the response, `SCAD2TV`, and `Voxelwise` if there is a random
        intercept or nothing to penalise. For surfaces, CIFTI, connectomes and columns it is "auto", or `Voxelwise`.
    family : str, statsmodels family, Huber, HuberizedHinge or OptimalScoring
        Also "multinomial" and "ordinal". ``Surv(time, event)`` on the left of the formula gives a Cox model.
    positive : optional
        The class that is modelled as 1. By default the later level, as in R.
    weights : str, array or "balanced", optional
        A column, a value for each row, or equal total weight for the classes.
    groups : str, array or False, optional
        The column of independent units, such as people who were scanned several times, or families. Folds,
        tests and intervals all respect it. False says that the rows are independent, though an ID repeats.
    unpenalized : sequence of str
        For a response image, the terms or columns whose maps are not penalised.
    cv : int, array, splitter, pairs or CV
        A number of folds, a fold label for each row, whatever scikit-learn takes as ``cv``, or a `CV`.
    tol : float
        The final fit's relative distance from optimality, by its KKT residual.
    seed : int
        The same seed gives the same answer, whatever ``n_jobs`` or the joblib backend.
    n_jobs : int
        The number of workers; -1 is one for each core.
    progress : bool, optional
        Show progress bars. By default they appear in a terminal or notebook, and not in a log.

    Returns
    -------
    ScalarOnImageResult or ImageOnScalarResult

    Raises
    ------
    InputError
        For input that cannot be used as it is.
    """
    families = resolve_family(family)
    random_intercept = parse_formula(formula).random_intercept
    cv = _with_groups(as_cv(cv), groups, random_intercept)
    runner = Runner(n_jobs, progress)
    tol = as_tolerance(tol)
    seed = as_number("seed", seed, whole=True)
    methods = resolve_methods(method)
    study = build_study(
        formula,
        data,
        images=images,
        mask=mask,
        resolution=resolution,
        geometry=geometry,
        coverage=coverage,
        missing_value=missing_value,
        store=store,
        support=families[0].support,
        positive=positive,
        weights=weights,
        labels=cv.labels() | {"The random intercept": random_intercept},
        runner=runner,
    )
    kind = kind_of(study.schema.parsed)
    free = kind.unpenalized([unpenalized] if isinstance(unpenalized, str) else unpenalized, study.design)
    methods = for_model(methods or resolve_methods(kind.default_method(study.schema, free)), kind)
    check_geometries(methods, study.domains, kind)
    plan = Plan(methods, families, Folding.of(cv, study), tol, seed, free)
    checked = plan.problem(study, families[0]).check(study.schema.response)
    if cv.groups is None and groups is not False:
        checked += _about_repeats(study)
    tuned = plan.tune(study, runner)
    warnings = checked + tuned.warnings
    for message in warnings:
        warn(message)
    if not tuned.solution.converged:
        warnings += (
            f"The fit did not converge to tol={tol:g}, so its map is approximate. "
            "A stronger penalty or a larger tol is easier to reach.",
        )
        warn(warnings[-1], ConvergenceWarning)
    return make_result(study, plan, replace(tuned, warnings=warnings), runner)


def _with_groups(cv: CV, groups: Any, random_intercept: str | None) -> CV:
    """The column of a random intercept is the groups, unless others are given."""
    if groups is False and random_intercept is not None:
        raise InputError(
            f"groups=False says that the rows are independent, and (1 | {random_intercept}) that they are not. "
            "Leave one of them out."
        )
    cv = cv.with_groups(None if groups is False else groups)
    return cv.with_groups(random_intercept) if cv.groups is None else cv


def _about_repeats(study: Study) -> tuple[str, ...]:
    return tuple(
        f"Column {name!r} has {people.max() + 1:,} values in {len(people):,} rows, so some people seem to have several "
        "rows. Taken as independent, those make accuracy and tests look far better than they are. "
        f"Give groups={name!r} (--groups on the command line), or groups=False if the rows are independent."
        for name, people in people_columns(study.table, study.kept).items()
    )
