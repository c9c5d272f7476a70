"""``funcreg analyze``: the whole analysis, its short answer, and its files."""

import argparse

from funcreg.cli import analyses, fit, values
from funcreg.cli.cluster import on_cluster
from funcreg.cli.console import show
from funcreg.cli.outputs import Folder
from funcreg.cli.rows import id_columns
from funcreg.cli.sides import side_of
from funcreg.cli.steps import VOXEL_OPTIONS, atlas, given
from funcreg.data.formula.parsing import parse_formula
from funcreg.guided import analyze
from funcreg.models import kind_of


def run(options: argparse.Namespace) -> int:
    formula = parse_formula(options.formula)
    arguments = fit.arguments_of(options, formula.images)
    analyses.check_atlas(options)
    folder = Folder(options.out, options.overwrite)
    table = values.table(options.table, options.na_values)
    tests = given(options, VOXEL_OPTIONS) | {"n_permutations": options.permutations}
    with on_cluster(options.scheduler):
        answer = analyze(options.formula, table, atlas=atlas(options), **tests, **arguments)
    show(answer)
    folder.start()
    ids = id_columns(arguments["images"])
    folder.text("answer.txt", answer)
    fit.write_fit(answer.fit, folder, ids, options.save_data)
    with folder.file("report.html") as path:
        answer.report(path, overwrite=True)
    analyses.write_regions(answer.fit, folder, atlas(options), None)
    analyses.write_figure(answer.fit, folder)
    side_of(kind_of(formula)).write_answer(answer, folder, ids, atlas(options))
    fit.point_to(folder)
    return 0
