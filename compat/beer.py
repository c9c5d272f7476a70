"""Rebuild the simulated data of Beer et al. (2018), with R's own random numbers through Rscript.

The scenarios file has a row for each of the 400 columns of each scenario: ``scenario``, ``column``,
``group`` and ``beta``. It is taken from the authors' repository, jcbeer/fsgl (MIT licence).
"""

import functools
import subprocess
from dataclasses import dataclass

import numpy as np
import pandas as pd

ROWS, SHAPE = 50, (20, 20)
LAMBDAS = np.logspace(3, -3, 50)
FOLDS = np.arange(ROWS) % 5 + 1

_DRAW = "set.seed(as.integer(commandArgs(TRUE))); cat(sprintf('%.17g', c(rnorm(50 * 400), rnorm(50, sd = 2))))"


@dataclass(frozen=True)
class Simulation:
    """One scenario at one seed. Columns and vectors are in R's order; `on_grid` makes images of them."""

    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray
    groups: np.ndarray
    beta: np.ndarray


def rebuild(scenarios, scenario, seed):
    """The training and test sets of a scenario, such as "1A", given the path of the scenarios file."""
    table = pd.read_csv(scenarios)
    table = table[table["scenario"] == scenario].sort_values("column")
    if len(table) != np.prod(SHAPE):
        raise ValueError(f"{scenarios} has {len(table)} rows for scenario {scenario!r}, not {np.prod(SHAPE)}.")
    beta, (X, errors), (X_test, test_errors) = table["beta"].to_numpy(), _draw(seed), _draw(seed + 100)
    return Simulation(X, X @ beta + errors, X_test, X_test @ beta + test_errors, table["group"].to_numpy(), beta)


def on_grid(values):
    """A vector in R's order as an image, or the rows of a matrix as a stack of images."""
    return values.reshape(*values.shape[:-1], *SHAPE, order="F")


@functools.cache
def _draw(seed):
    output = subprocess.run(["Rscript", "--vanilla", "-e", _DRAW, str(int(seed))], capture_output=True, check=True)
    draws = np.array(output.stdout.split(), float)
    draws.flags.writeable = False
    return draws[:-ROWS].reshape(ROWS, -1, order="F"), draws[-ROWS:]
