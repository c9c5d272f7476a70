"""Table 2 of Beer et al. (2018): the best (alpha, gamma) in each of nine scenarios, on their own data.

    python -m benchmarks.beer SCENARIOS.csv [--published RESULTS.csv] [--seeds 20]

The scenarios file holds the authors' layouts (see compat/beer.py). Their results file, with columns
scenario, seed, alpha, gamma, mean.cve, mse.betas and mse.y.test, is summarised on the same seeds.
R draws the data, so Rscript must be on the path.
"""

import argparse
import itertools

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import funcreg as fr
from compat import beer

SHARES = (0, 0.2, 0.5, 0.8, 1)
# At gamma 0 alpha has no effect, so five of the 25 pairs are one model.
PAIRS = [(alpha, gamma) for alpha, gamma in itertools.product(SHARES, SHARES) if gamma or not alpha]
MEASURES = ("mean.cve", "mse.betas", "mse.y.test")


def run(scenarios, scenario, seed):
    data = beer.rebuild(scenarios, scenario, seed)
    model = (data.X, data.y, beer.SHAPE, data.groups)
    chosen = fr.r.fsgl_cv(*model, PAIRS, beer.LAMBDAS, 5, folds=beer.FOLDS).optimal_lambdas
    rows = []
    for pair in chosen.itertuples():
        beta = np.ravel(fr.r.fsgl_fit(*model, pair.alpha, pair.gamma, pair.opt_lambda, tol=1e-5).beta)
        errors = pair.opt_mean_cve, np.mean((beta - data.beta) ** 2), np.var(data.y_test - data.X_test @ beta)
        rows.append((scenario, seed, pair.alpha, pair.gamma, *errors))
    return pd.DataFrame(rows, columns=["scenario", "seed", "alpha", "gamma", *MEASURES])


def best_pairs(results, measure):
    """For each scenario, the pair that most often has the lowest error, and its mean error."""
    cells = {}
    for scenario, rows in results.groupby("scenario"):
        wins = rows.loc[rows.groupby("seed")[measure].idxmin()].groupby(["alpha", "gamma"]).size()
        means = rows.groupby(["alpha", "gamma"])[measure].mean()
        alpha, gamma = means[wins.index[wins == wins.max()]].idxmin()
        cells[scenario] = f"({alpha:g}, {gamma:g}) {means[alpha, gamma]:.3g}"
    return pd.Series(cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenarios")
    parser.add_argument("--published")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--out", help="a CSV file for every result")
    arguments = parser.parse_args()
    tasks = itertools.product(range(1, arguments.seeds + 1), pd.read_csv(arguments.scenarios).scenario.unique())
    runs = Parallel(arguments.n_jobs, verbose=5)(delayed(run)(arguments.scenarios, name, seed) for seed, name in tasks)
    results = {"ours": pd.concat(runs, ignore_index=True)}
    if arguments.out:
        results["ours"].to_csv(arguments.out, index=False)
    if arguments.published:
        results["theirs"] = pd.read_csv(arguments.published).query(f"seed <= {arguments.seeds}")
    columns = {f"{measure}, {who}": best_pairs(rows, measure) for measure in MEASURES for who, rows in results.items()}
    print(pd.DataFrame(columns).to_string())


if __name__ == "__main__":
    main()
