"""The commands and their options."""

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from funcreg._version import __version__
from funcreg.wording import printable

_EXAMPLE = """example:
  funcreg analyze "adhd ~ age + sex + img(falff)" participants.tsv \\
      --image "falff=maps/{participant_id}_falff.nii.gz" --out results/"""
_FIT_EXAMPLE = """example:
  funcreg fit "adhd ~ age + sex + img(falff)" participants.tsv \\
      --image "falff=maps/{participant_id}_falff.nii.gz" \\
      --family binomial --permutations 999 --out results/"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"funcreg: error: {printable(message)}. See '{self.prog} --help'.\n")


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    style: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    parser = _Parser(prog="funcreg", description="Regression with images.", epilog=_EXAMPLE, **style)
    parser.add_argument("--version", action="version", version=f"funcreg {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    analyze = commands.add_parser("analyze", help="run the whole analysis, with our choices", epilog=_EXAMPLE, **style)
    _add_fit(analyze, family=None)
    add = analyze.add_argument_group("analyses").add_argument
    add("--permutations", type=int, default=999, metavar="N", help="for each test (default 999)")
    _add_atlas(add)
    _add_voxel_tests(analyze)

    fit = commands.add_parser("fit", help="fit a model, and write its maps and report", epilog=_FIT_EXAMPLE, **style)
    _add_fit(fit, family="gaussian")
    _add_analyses(fit)
    _add_voxel_tests(fit)

    predict = commands.add_parser("predict", help="predict new rows from a saved model", **style)
    predict.add_argument("model", help="a model.funcreg file")
    _add_data(predict)
    predict.add_argument("--kind", choices=("response", "link", "class"), default="response", help="what to predict")
    predict.add_argument(
        "--times", metavar="T[,T...]", help="for a Cox model, give the survival at these times instead"
    )
    _add_output(predict, "a .tsv or .csv file; for a response image, its own format or .npy")

    migrate = commands.add_parser("migrate", help="convert an earlier version's pickle, which you trust", **style)
    migrate.add_argument("old", help="the pickle; opening it runs whatever code it holds")
    migrate.add_argument("new", help="a model file, or a pickle if it ends in .pkl, .pickle or .joblib")
    migrate.add_argument("--overwrite", action="store_true", help="replace an existing file")
    migrate.add_argument("--traceback", action="store_true", help="show where an error arose")

    demo = commands.add_parser("demo", help="simulate a study, and analyse it", **style)
    demo.add_argument("--permutations", type=int, default=39, metavar="N", help="for each test (default 39)")
    demo.add_argument("--effect", type=float, default=1.5, help="the image's own; 0 leaves only confounding")
    _add_running(demo, "the folder for the study and its results (default: demo)", "demo")

    bridge = commands.add_parser("bridge", help="answer one request of the R package, which runs this itself", **style)
    bridge.add_argument("folder", help="holds request.rds, and gets reply.rds")
    bridge.add_argument("--traceback", action="store_true", help="show where an error arose")
    return parser.parse_args(arguments)


def _add_fit(parser: argparse.ArgumentParser, family: str | None) -> None:
    parser.add_argument("formula", help="in R's syntax, with img(NAME) on the right or on the left")
    _add_data(parser)
    _add_model(parser, family)
    add = _add_running(parser, "the folder for the results")
    add("--save-data", action="store_true", help="keep the subjects' images and table in model.funcreg")


def _add_data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", help="a CSV, TSV, xlsx or R file with a row for each image")
    add = parser.add_argument
    add(
        "--image",
        action="append",
        metavar="NAME=SOURCE",
        help="a path pattern with {column} fields and wildcards, or one file of all rows; once for each image. "
        "Not needed when the table has a column of paths. For hemispheres: NAME.left=... and NAME.right=...",
    )
    add("--columns", action="append", metavar="[NAME=]PATTERN", help='an image made of columns, such as "*_thickness"')
    add("--ordered", action="store_true", help="those columns lie along a curve")
    add(
        "--na-values",
        action="append",
        metavar="[COLUMN=]VALUE",
        help="a code for a missing value, such as -999; may be repeated",
    )


def _add_model(parser: argparse.ArgumentParser, family: str | None) -> None:
    add = parser.add_argument_group("model").add_argument
    add("--mask", action="append", metavar="[NAME=]FILE", help="for all images, or for the one named")
    add("--geometry", action="append", metavar="[NAME=]KIND", help="fsaverage5 or connectome")
    add("--mesh", action="append", metavar="[MESH=]FILE", help="a surface; for hemispheres, left=FILE and right=FILE")
    add("--networks", action="append", metavar="[NAME=]FILE", help="of a connectome's nodes, one on each line")
    add("--resolution", type=float, metavar="MM", help="average the images down to about this many mm")
    add("--coverage", type=float, default=1.0, metavar="SHARE", help="keep voxels that this share of the rows have")
    add("--missing-value", type=float, metavar="VALUE", help="a value, such as 0, that marks a voxel as missing")
    add("--store", metavar="FOLDER", help="keep the masked images there, and not in memory; later fits reuse it")
    add("--scheduler", metavar="ADDRESS", help="run on a Dask cluster: its scheduler's address or JSON file")
    add("--method", action="append", help='such as fsgl or "fsgl(lam=0.1, fusion=[0.2, 0.8])"; repeat to tune among')
    add(
        "--family",
        default=family,
        help='gaussian, binomial, poisson, gamma, inverse_gaussian, "negative_binomial(alpha=1)", '
        '"tweedie(var_power=1.5)", multinomial, ordinal, huber, huberized_hinge or optimal_scoring; '
        f"Surv(time, event) in the formula gives a Cox model (default: {family or 'from the outcome'})",
    )
    add("--link", help='such as log, probit, identity or "power(0.5)"')
    add("--delta", metavar="D[,D...]", help="of huber, huberized_hinge or optimal_scoring; several are tuned among")
    add("--positive", metavar="CLASS", help="the class modelled as 1 (default: the later level)")
    add("--weights", metavar="COLUMN", help='a column, or "balanced"')
    add(
        "--unpenalized",
        action="append",
        metavar="TERM",
        help='a term of a response image to leave unpenalised; may be repeated (default Intercept; "none" for none)',
    )
    add("--tol", type=float, default=1e-5, help="the fit's distance from optimality (default 1e-5)")
    add = parser.add_argument_group("cross-validation").add_argument
    add("--cv", default="5", metavar="FOLDS", help="a number (default 5), or a column of fold labels")
    add(
        "--groups",
        metavar="COLUMN",
        help='people or families, whose rows are not independent; "none" if an ID repeats harmlessly',
    )
    add("--repeats", type=int, default=1, metavar="N", help="draw the folds this many times")
    add("--aggregate", choices=("mean", "median"), default="mean", help="of the folds' losses")
    add("--rule", choices=("min", "1se"), default="min", help="the lowest loss, or the simplest fit near it")
    add("--refit", choices=("all", "median", "average"), default="all", help="best fit, folds' median or average")
    add("--patience", default="auto", help='when to stop a path: "auto", a number, or "none"')


def _add_analyses(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("analyses").add_argument
    add("--permutations", type=int, metavar="N", help="run a permutation test")
    add(
        "--statistic",
        choices=("cv", "score"),
        help="the lowest CV loss (default), or the quick score test with its map",
    )
    add(
        "--adjust",
        choices=("flexible", "formula"),
        help="adjust for splines of the covariates (default for a scalar outcome), or only as written",
    )
    add(
        "--scheme",
        choices=("sign-flips", "x-residuals", "y-residuals", "responses", "permutations"),
        help="how rows are resampled (default: whichever suits the design)",
    )
    add("--blocks", metavar="COLUMN", help="sites or subjects, which permutations respect")
    add("--early-stop", action="store_true", help="end a test that clearly will not be significant")
    add("--checkpoint", metavar="FILE", help="keep the permutations here, and resume from it")
    add("--confounding", action="store_true", help="ask if covariates explain the image (default 999 permutations)")
    add("--subset", metavar="CONDITION", help='restrict --confounding to some rows, such as "age < 14"')
    add("--evaluate", action="store_true", help="measure accuracy by nested cross-validation")
    add("--evaluate-on", metavar="TABLE", help="measure accuracy on new rows, whose images are found alike")
    _add_atlas(add)
    add("--threshold", type=float, help="list regions whose magnitude exceeds this")


def _add_voxel_tests(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("tests of a response image").add_argument
    add("--term", action="append", help="to test; may be repeated (default: each in turn). Intercept tests the mean")
    add("--contrast", action="append", help='such as "dx[T.AD] - dx[T.MCI]"; rows with ; between give one F test')
    add("--side", choices=("both", "greater", "less"), help="the direction of the effect (default: both)")
    add(
        "--correction",
        choices=("max", "tfce", "cluster", "fdr"),
        help="family-wise error by the maximum (default), TFCE or cluster mass; or the false discovery rate",
    )
    add("--cluster-threshold", type=float, metavar="P", help="at which a voxel joins a cluster (default 0.001)")
    add("--across-tests", action="store_true", help="correct for the number of terms and contrasts too")


def _add_atlas(add: Any) -> None:
    add("--atlas", action="append", metavar="[MESH=]FILE", help="name the regions of the maps; once for each mesh")
    add("--atlas-names", metavar="FILE", help="the atlas's names, unless a table of the same stem lies beside it")


def _add_output(parser: argparse.ArgumentParser, out: str, default: str | None = None) -> Any:
    add = parser.add_argument_group("running").add_argument
    add("--out", required=default is None, default=default, metavar="PATH", help=out)
    add("--overwrite", action="store_true", help="replace what an earlier run wrote there")
    add("--traceback", action="store_true", help="show where an error arose")
    return add


def _add_running(parser: argparse.ArgumentParser, out: str, default: str | None = None) -> Any:
    add = _add_output(parser, out, default)
    add("--seed", type=int, default=0, help="the same seed gives the same answer (default 0)")
    add("--n-jobs", type=int, default=-1, metavar="N", help="workers (default: one for each core)")
    return add
