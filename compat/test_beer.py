"""The published results of Beer et al. (2018), on their own simulated data."""

import shutil

import numpy as np
import pandas as pd
import pytest

import funcreg as fr
from compat import beer

pytestmark = pytest.mark.skipif(not shutil.which("Rscript"), reason="R's random numbers need Rscript")


def test_cross_validation_finds_their_lambda(shared):
    data = beer.rebuild(shared / "fsgl-simulation/scenarios.csv", "1A", 1)
    found = fr.r.fsgl_cv(data.X, data.y, beer.SHAPE, data.groups, [[0, 0.2]], beer.LAMBDAS, 5, beer.FOLDS)
    best = found.optimal_lambdas.iloc[0]
    steps = [np.abs(np.log(beer.LAMBDAS / value)).argmin() for value in (best["opt_lambda"], 2.0236)]
    assert abs(steps[0] - steps[1]) <= 1
    assert best["opt_mean_cve"] == pytest.approx(3.764, rel=0.04)


@pytest.mark.parametrize("scenario", ["1A", "2B", "3C", "4A", "5B", "6C", "7B", "8B", "9B"])
def test_their_errors_of_the_coefficients(scenario, shared):
    published = pd.read_csv(shared / "fsgl-simulation/published_results.csv")
    # At smaller lambdas the authors' solver stops far from the optimum.
    rows = published[(published["scenario"] == scenario) & (published["seed"] <= 2) & (published["opt.lambda"] > 1)]
    assert set(rows["seed"]) == {1, 2}
    for row in rows.to_dict("records"):
        data = beer.rebuild(shared / "fsgl-simulation/scenarios.csv", scenario, row["seed"])
        method = fr.FSGL(
            lam=row["opt.lambda"] / beer.ROWS,
            l1_ratio=row["alpha"],
            fusion=1 - row["gamma"],
            groups=beer.on_grid(data.groups),
            standardize=False,
        )
        fit = fr.fit("y ~ img(x)", {"y": data.y}, images={"x": beer.on_grid(data.X)}, method=method)
        assert np.mean((fit.maps["x"] - beer.on_grid(data.beta)) ** 2) == pytest.approx(row["mse.betas"], rel=0.03), row
