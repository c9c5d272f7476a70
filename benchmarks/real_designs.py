"""Level and power of the default test, the score test and its map, on studies with the faults of real ones.

    python -m benchmarks.real_designs [--studies 1000] [--statistic cv|score] [design ...]
    python -m benchmarks.real_designs --abide FOLDER [--studies 300]

The score test has 199 draws. The default test has 19, and so rejects only when the data beat them all; it
stops at the first draw that does as well, which changes no such decision.
"""

import argparse
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import funcreg as fr
from benchmarks import designs
from funcreg.data import build_study
from funcreg.families import resolve_family
from funcreg.inference.image_test import Choices, frame, permutation_test
from funcreg.inference.permutation import refit_test
from funcreg.parallel import Runner
from funcreg.tuning import Folding, Plan

# Each design, and the effect at which its power is measured.
DESIGNS = {
    "straight_age": 0.35,
    "curved_age": 0.35,
    "skewed_motion": 0.35,
    "change_score": 0.35,
    "noisy_motion": 0.35,
    "noisy_site": 0.35,
    "stable_trait": 1.0,
    "rare_outcome": 1.0,
    "sparse_lesions": 0.35,
    "rare_lesions": 1.0,
    "uneven_families": 0.7,
    "counts_by_sex": 0.35,
    "blocked_runs": 0.5,
    "runs_in_formula": 0.5,
    "own_courses": 1.0,
}


@cache
def _abide(folder):
    return pd.read_csv(Path(folder, "subjects.csv")), np.load(Path(folder, "falff.npy"))


def abide(folder, rng, effect=0.0):
    """Real images, and a simulated outcome that depends on them only through motion and age."""
    table, images = _abide(folder)
    usable = (table.motion > 0).to_numpy()
    table = table[usable]
    causes = designs.unit(np.log(table.motion)) + designs.unit(1 - np.exp(-(table.age - 6) / 6))
    table = table.assign(y=causes + rng.standard_normal(len(table)))
    return designs.Design("y ~ age + motion + img(x)", table, images[usable])


def pvalues(design, name, effect, statistic, method, number):
    """What ``fr.fit(...).permutation_test(...)`` gives, without the time of the fit itself."""
    drawn = design(np.random.default_rng([number, *name.encode()]), effect)
    families, cv = resolve_family(drawn.family), fr.CV(groups=drawn.groups)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fr.FuncregWarning)
        study = build_study(drawn.formula, drawn.table, images=drawn.images, support=families[0].support)
    plan = Plan((method or fr.WaveletNet(),), families, Folding.of(cv, study), seed=number)
    choices = Choices.of(plan, 199 if statistic == "score" else 19, statistic, "flexible", None, None, None)
    if statistic == "cv":
        return {"cv": refit_test(frame(study, plan, choices), plan, Runner(), True, stopping_hits=1).pvalue}
    test = permutation_test(study, plan, Runner(), choices, study.domains)
    return {"score": test.pvalue, "map": test.pvalue_maps["x"].min()}


def simulate(name, effect, statistic, studies, method=None, n_jobs=1, design=None):
    """A row of p-values for each study."""
    one = partial(pvalues, design or getattr(designs, name), name, effect, statistic, method)
    return pd.DataFrame(Parallel(n_jobs)(delayed(one)(number) for number in range(studies)))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("designs", nargs="*", help=f"any of {', '.join(DESIGNS)}; all by default")
    parser.add_argument("--studies", type=int, default=1000, help="null studies")
    parser.add_argument("--power", type=int, default=400, metavar="STUDIES", help="studies with an effect")
    parser.add_argument("--statistic", choices=("cv", "score"), action="append", help="both by default")
    parser.add_argument("--abide", metavar="FOLDER", help="use ABIDE's falff.npy and subjects.csv instead")
    parser.add_argument("--n-jobs", type=int, default=-1)
    options = parser.parse_args()
    real = options.abide and partial(abide, options.abide)
    for name in ["abide"] if real else options.designs or DESIGNS:
        for statistic in options.statistic or ("score", "cv"):
            for what, effect, studies in (("level", 0.0, options.studies), ("power", DESIGNS.get(name), options.power)):
                if studies and effect is not None:
                    found = simulate(name, effect, statistic, studies, n_jobs=options.n_jobs, design=real)
                    print(name, what, (found <= 0.05).mean().round(3).to_dict(), flush=True)


if __name__ == "__main__":
    main()
