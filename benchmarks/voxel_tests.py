"""The error rate and power of a response image's tests, on studies with the faults of real ones.

    python -m benchmarks.voxel_tests [--studies 1000] [--scheme permutations] [design ...]
    python -m benchmarks.voxel_tests --abide FOLDER

Each test has 99 draws. A study counts as rejected if any voxel has a corrected p of 0.05 or less.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import funcreg as fr
from benchmarks import designs
from benchmarks.real_designs import _abide

CORRECTIONS = ("max", "tfce", "cluster", "fdr")
# Each design, and the effect at which its power is measured.
DESIGNS = {
    "noisy_patients": 2.0,
    "yearly_visits": 0.8,
    "one_sample": 1.0,
    "skewed_sample": 1.0,
    "lesioned_patients": 1.0,
    "lesions_as_numbers": 1.0,
    "lesions_at_visits": 1.2,
    "noisy_counts": 0.35,
    "noisy_sites": 1.5,
    "seven_sites": 2.0,
    "patchy_coverage": 2.0,
    "uneven_visits": 0.5,
    "skewed_visits": 0.3,
    "fast_decliners": 0.3,
}


def abide(folder, rng, effect=0.0):
    """The real images of a hundred people, and a random covariate."""
    table, images = _abide(folder)
    rows = rng.choice(len(table), 100, replace=False)
    table = table.iloc[rows].assign(random=rng.lognormal(0, 0.5, 100))
    return designs.Design("img(x) ~ age + random", table, images[rows])


def pvalues(design, name, effect, corrections, scheme, number):
    drawn = design(np.random.default_rng([number, *name.encode()]), effect)
    options = {"groups": drawn.groups, "family": drawn.family, "coverage": 0.7, "seed": number, "n_jobs": 1}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fr.FuncregWarning)
        fit = fr.fit(drawn.formula, drawn.table, images=drawn.images, method="voxelwise", **options)
        term = list(fit.maps)[-1].partition("[")[0]
        return {one: fit.permutation_test(99, term=term, correction=one, scheme=scheme).pvalue for one in corrections}


def simulate(name, effect, studies, corrections=CORRECTIONS, scheme=None, n_jobs=1, design=None):
    """A row of p-values for each study."""
    one = partial(pvalues, design or getattr(designs, name), name, effect, corrections, scheme)
    return pd.DataFrame(Parallel(n_jobs)(delayed(one)(number) for number in range(studies)))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("designs", nargs="*", help=f"any of {', '.join(DESIGNS)}; all by default")
    parser.add_argument("--studies", type=int, default=1000, help="null studies")
    parser.add_argument("--power", type=int, default=200, metavar="STUDIES", help="studies with an effect")
    parser.add_argument("--correction", choices=CORRECTIONS, action="append", help="all by default")
    parser.add_argument("--scheme", choices=("sign-flips", "permutations"))
    parser.add_argument("--abide", metavar="FOLDER", help="use ABIDE's falff.npy and subjects.csv instead")
    parser.add_argument("--n-jobs", type=int, default=-1)
    options = parser.parse_args()
    real = options.abide and partial(abide, options.abide)
    corrections = options.correction or CORRECTIONS
    for name in ["abide"] if real else options.designs or DESIGNS:
        for what, effect, studies in (("level", 0.0, options.studies), ("power", DESIGNS.get(name), options.power)):
            if studies and effect is not None:
                found = simulate(name, effect, studies, corrections, options.scheme, options.n_jobs, real)
                print(name, what, (found <= 0.05).mean().round(3).to_dict(), flush=True)


if __name__ == "__main__":
    main()
