"""Seeded inputs with what refund.wave 0.1 and fsgl returned for them, at tight solver tolerances.

Recorded with R 4.2.2, glmnet 4.1-6 and wavethresh 4.7.2. Each file holds ``call`` (the R function and
its arguments, as JSON), the simulated inputs with subjects first, and R's results as ``r_*``.
"""

import json
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).parent / "reference"


def names(pattern="*"):
    return sorted(path.stem for path in FOLDER.glob(f"{pattern}.npz"))


def load(name):
    """R's function, its arguments under their Python names, and the arrays."""
    with np.load(FOLDER / f"{name}.npz") as file:
        arrays = dict(file)
    call = json.loads(str(arrays.pop("call")))
    arguments = {"lambda_" if key == "lambda" else key.replace(".", "_"): value for key, value in call["args"].items()}
    return call["function"], arguments, arrays


def difference(ours, theirs):
    """The largest difference, relative to R's largest value. Axes of length 1 do not count."""
    ours, theirs = np.squeeze(ours), np.squeeze(theirs)
    assert ours.shape == theirs.shape
    return float(np.abs(ours - theirs).max() / (np.abs(theirs).max() or 1.0))
