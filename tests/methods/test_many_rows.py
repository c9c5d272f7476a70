"""Studies of so many rows that the solvers sketch the Hessian, against cvxpy and against the whole Hessian."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, special

import funcreg as fr
from funcreg.solvers import hessians, scalar_term, sketch
from funcreg.solvers.net import solver
from tests.helpers import assert_close, fit, seeded

ROWS = sketch.FEW_ROWS + 20
SHAPE = (18, 16)
LABELS = 1 + np.indices(SHAPE)[0] // 6 + 3 * (np.indices(SHAPE)[1] // 4)
FAMILIES = {"y": "gaussian", "dx": "binomial"}


def study(seed, blur=1.0, unit=1.0):
    rng = np.random.default_rng(seed)
    images = ndimage.gaussian_filter(rng.standard_normal((ROWS, *SHAPE)), (0, blur, blur))
    images = images / images.std() + 0.2 * rng.standard_normal(images.shape) + rng.standard_normal((ROWS, 1, 1))
    table = pd.DataFrame({"age": rng.standard_normal(ROWS), "w": rng.uniform(0.5, 2, ROWS)})
    eta = images[:, :8, :9].mean(axis=(1, 2)) - images[:, 10:, 7:].mean(axis=(1, 2)) + 0.5 * table.age
    return table.assign(y=eta + rng.standard_normal(ROWS), dx=rng.binomial(1, special.expit(2 * eta))), unit * images


def solve(table, images, outcome, method):
    options = {"family": FAMILIES[outcome], "weights": "w", "method": method, "tol": 1e-8}
    return fit(f"{outcome} ~ age + img(x)", table, images, **options)


def method_and_penalty(name, b):
    steps = cp.hstack([cp.vec(cp.diff(b, axis=axis), order="C") for axis in (0, 1)])
    lasso = cp.sum(cp.abs(b))
    if name == "graphnet":
        return fr.GraphNet(lam=0.005, lam_graph=0.5, standardize=False), 0.005 * lasso + 0.25 * cp.sum_squares(steps)
    if name == "tvl1":
        return fr.TVL1(lam=0.01, fusion=0.7, standardize=False), 0.003 * lasso + 0.007 * cp.norm1(steps)
    groups = sum(np.sqrt(24) * cp.norm(b[label == LABELS]) for label in np.unique(LABELS))
    method = fr.FSGL(lam=0.01, l1_ratio=0.2, fusion=0.5, groups=LABELS, standardize=False)
    return method, 0.001 * lasso + 0.004 * groups + 0.005 * cp.norm1(steps)


@pytest.fixture
def outcomes(monkeypatch):
    """Whether each run of a sketch met its target."""
    seen, minimise = [], sketch.Sketch.minimise

    def watched(*arguments):
        seen.append(minimise(*arguments))
        return seen[-1]

    monkeypatch.setattr(sketch.Sketch, "minimise", watched)
    return seen


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("outcome", FAMILIES)
@pytest.mark.parametrize("name", ["graphnet", "tvl1", "fsgl"])
def test_sketched_fits_reach_cvxpy(name, outcome, outcomes):
    table, images = study(0)
    b, params, y = cp.Variable(SHAPE), cp.Variable(2), table[outcome].to_numpy(float)
    method, penalty = method_and_penalty(name, b)
    eta = params[0] + params[1] * table.age.to_numpy() + images.reshape(ROWS, -1) @ cp.vec(b, order="C")
    losses = cp.square(y - eta) / 2 if outcome == "y" else cp.logistic(eta) - cp.multiply(y, eta)
    objective = (table.w / table.w.mean()).to_numpy() @ losses + ROWS * penalty  # on a mean, the reference stops short
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    result = solve(table, images, outcome, method)
    assert set(outcomes) == {True}
    assert_close(result.maps["x"], b.value, 1e-4)
    b.value, params.value = result.maps["x"], result.params.to_numpy()
    assert objective.value == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("method", [fr.GraphNet(lam=0.005, lam_graph=0.5), fr.TVL1(lam=0.01)], ids=["net", "fused"])
def test_the_whole_hessian_takes_over_from_a_sketch_that_fails(method, outcomes, monkeypatch):
    table, images = study(1)
    wanted = solve(table, images, "y", method).maps["x"]
    monkeypatch.setattr(sketch, "_MAX_STEPS", 1)
    assert_close(solve(table, images, "y", method).maps["x"], wanted, 1e-5)
    assert False in outcomes


@pytest.mark.parametrize("outcome", FAMILIES)
def test_packing_a_wide_factor_changes_no_map(outcome, monkeypatch):
    table, images = study(2)
    arguments = table[:60], images[:60], outcome, fr.FSGL(lam=0.01, l1_ratio=0.2, fusion=0.5, groups=LABELS)
    wanted = solve(*arguments).maps["x"]
    assert np.count_nonzero(wanted) > 60
    monkeypatch.setattr(hessians, "_MOST_SINGLE", 0)
    assert_close(solve(*arguments).maps["x"], wanted, 1e-5)


@settings(seeded, max_examples=8)
@given(
    st.integers(0, 99),
    st.sampled_from([0.0, 1.0, 3.0]),
    st.sampled_from([1e-5, 1.0, 1e5]),
    st.sampled_from([1e-4, 5e-3]),
    st.sampled_from(list(FAMILIES)),
    st.booleans(),
)
def test_a_sketch_changes_no_map(seed, blur, unit, lam, outcome, is_fused):
    table, images = study(seed, blur, unit)
    images[:, 3, 4], images[:, 5, 6] = 0, images[:, 5, 7]
    options = {"lam": lam * unit, "standardize": False}
    method = fr.FSGL(l1_ratio=0.2, fusion=0.5, groups=LABELS, **options)
    method = method if is_fused else fr.GraphNet(lam_graph=0.05 * unit**2, **options)
    sketched = solve(table, images, outcome, method)
    with pytest.MonkeyPatch.context() as patch:
        for module in (scalar_term, solver):
            patch.setattr(module, "FEW_ROWS", ROWS)
        assert_close(sketched.maps["x"], solve(table, images, outcome, method).maps["x"], 1e-4)
