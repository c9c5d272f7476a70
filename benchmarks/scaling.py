"""Time and memory at ten times the subjects, and at ten times the voxels, on simulated float32 images.

    python -m benchmarks.scaling [model ...]

Each model is tuned at its defaults. Times are warm CPU seconds on one core. The base is timed before and after
the larger studies, and the shorter time counts.
"""

import argparse
import sys
import time
import warnings
from functools import cache, partial

import numpy as np
from threadpoolctl import threadpool_limits

import funcreg as fr
from benchmarks.measure import measure
from funcreg.datasets import _volume
from funcreg.methods import METHODS
from funcreg.models import IMAGE_ON_SCALAR, SCALAR_ON_IMAGE

WARM_UPS = [(40, 12, 600), (520, 12, 600)]  # many rows take kernels of their own
BASE = (200, 24, 5476)
LARGER = {"10 x subjects": (2000, 24, 5476), "10 x voxels": (200, 52, 54760)}
MOST_GROWTH = 13
FORMS = [("", SCALAR_ON_IMAGE, "y ~ age + img(x)"), ("response-", IMAGE_ON_SCALAR, "img(x) ~ age + y")]
MODELS = {
    prefix + name: (formula, name)
    for prefix, kind, formula in FORMS
    for name, method in METHODS.items()
    if method.serves(kind)
}


@cache
def study_of(n, side, voxels):
    return _volume(0, n, (side,) * 3, voxels, 50, 0.25, np.float32)


def timed(formula, method, size):
    study = study_of(*size)
    options = {"images": {"x": study.images}, "mask": study.mask, "method": method, "n_jobs": 1, "progress": False}
    return measure(partial(fr.fit, formula, study.table, **options), clock=time.process_time)


def growth(name):
    """Print a model's row, and return the larger of its two ratios."""
    run = partial(timed, *MODELS[name])
    for size in WARM_UPS + [(1600, 18, 2100)] * (name == "smoothridge"):
        run(size)
    base, *larger, again = (run(size) for size in (BASE, *LARGER.values(), BASE))
    unit = min(base.seconds, again.seconds)
    cells = [f"{one.seconds:.2f} s ({one.seconds / unit:.1f}x), {one.megabytes:.0f} MB" for one in larger]
    print(f"| {name} | {unit:.2f} s, {base.megabytes:.0f} MB | {' | '.join(cells)} |", flush=True)
    return max(one.seconds for one in larger) / unit


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", help=f"any of {', '.join(MODELS)}; all by default")
    names = parser.parse_args().models or MODELS
    warnings.simplefilter("ignore", fr.FuncregWarning)
    print(f"| tuned model | base | {' | '.join(LARGER)} |\n|" + " --- |" * 4)
    with threadpool_limits(1):
        missed = [name for name in names if growth(name) > MOST_GROWTH]
    sys.exit(f"More than {MOST_GROWTH} times as long: {', '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
