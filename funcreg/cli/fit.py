"""``funcreg fit``: the fit and its files, then each analysis, then the report."""

import argparse
import contextlib
from typing import Any

import pandas as pd

from funcreg.api import fit
from funcreg.cli import analyses, places, values
from funcreg.cli.cluster import on_cluster
from funcreg.cli.console import explain, quiet_workers, show, tell
from funcreg.cli.outputs import Folder
from funcreg.cli.rows import id_columns, identified
from funcreg.cli.sides import side_of
from funcreg.cli.steps import atlas
from funcreg.data.formula.parsing import parse_formula
from funcreg.models import kind_of
from funcreg.results import model_of, training_of

_AS_THEY_ARE = ("resolution", "coverage", "missing_value", "store", "positive", "weights", "tol", "seed", "n_jobs")


def run(options: argparse.Namespace) -> int:
    formula = parse_formula(options.formula)
    arguments = arguments_of(options, formula.images)
    analyses.check(options, side_of(kind_of(formula)))
    folder = Folder(options.out, options.overwrite)
    with on_cluster(options.scheduler):
        result = fit(options.formula, values.table(options.table, options.na_values), **arguments)
        folder.start()
        write_fit(result, folder, id_columns(arguments["images"]), options.save_data)
        show(result.summary())
        done = []
        failed = False
        for name, step in analyses.steps(result, options, folder, arguments["images"]):
            try:
                with contextlib.nullcontext() if options.traceback else quiet_workers():
                    done += step()
            except Exception as error:
                if options.traceback:
                    raise
                tell(f"error: {name} failed, and the other results are kept. {explain(error)}")
                failed = True
    with folder.file("report.html") as path:
        has_regions = any(isinstance(one, pd.DataFrame) for one in done)
        result.report(path, *done, atlas=atlas(options) if has_regions else None, overwrite=True)
    point_to(folder)
    return int(failed)


def point_to(folder: Folder) -> None:
    show(f"\nThe results are in {folder.path}. Open the report: {folder.path / 'report.html'}")


def arguments_of(options: argparse.Namespace, images: tuple[str, ...]) -> dict[str, Any]:
    unpenalized = options.unpenalized or ["Intercept"]
    return {
        "images": places.images(options, images),
        "mask": places.by_name_and_mesh("--mask", options.mask, images),
        "geometry": places.geometry(options, images),
        "method": options.method and [values.method(text) for text in options.method],
        "family": values.family(options.family, options.link, options.delta),
        "unpenalized": [] if unpenalized == ["none"] else unpenalized,
        "cv": values.cv(options),
        "groups": values.groups(options.groups),
    } | {name: getattr(options, name) for name in _AS_THEY_ARE}


def write_fit(result: Any, folder: Folder, ids: list[str], save_data: bool) -> None:
    with folder.file("model.funcreg") as path:
        result.save(path, overwrite=True, data=save_data)
    folder.text("summary.txt", result.summary())
    study = training_of(result, "excluded.tsv").study
    model = model_of(result)
    stems = folder.stems("map", result.maps)
    for kind, array in {"map": model.coef, **model.statistics}.items():
        for name, one in model.maps(array).items():
            folder.map(f"{kind}_{stems[name]}", model.domains()[name], one)
    for name, variance in model.variances.items():
        domain = model.schema.domains[0]
        folder.map(f"variance_{name}", domain, domain.unmask(variance))
    gapped = {domain.name: domain for domain in model.schema.domains if domain.counts is not None}
    for name, stem in folder.stems("nobs", gapped).items():
        folder.map(f"nobs_{stem}", gapped[name], result.nobs_maps[name])
    excluded = result.excluded
    folder.table(
        "excluded.tsv", identified(study.table, excluded["row"].to_numpy(), ids, {"reason": excluded["reason"]})
    )
    side_of(model.kind).write_fit(result, folder, ids)
    if not result.cv_results.empty:
        folder.table("cv_results.tsv", result.cv_results)
