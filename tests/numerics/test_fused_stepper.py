"""A fused penalty plus a quadratic model, against cvxpy."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from funcreg.geometry import Graph
from funcreg.solvers.fused import FusedPenalty
from funcreg.solvers.quadratic_model import QuadraticModel
from tests.helpers import assert_close

GRAPH = Graph.from_mask(np.ones((12, 10), bool))
SIZE = GRAPH.size
GROUP = np.arange(SIZE) // 15
ONES = np.ones(SIZE)
FUSED = FusedPenalty(GRAPH, 0.5 * ONES, 0.3 * GRAPH.weight)
GROUPED = replace(FUSED, l1=0.1 * ONES, group=GROUP, radius=np.full(8, 2.5))
PENALTIES = {
    "fused": FUSED,
    "fusion alone": replace(FUSED, l1=0 * ONES),
    "grouped": GROUPED,
    "groups alone": FusedPenalty(Graph.empty(SIZE), 0 * ONES, np.empty(0), GROUP, np.array([0, *[4.0] * 7])),
    "infinite lasso weights": replace(FUSED, l1=np.where(np.arange(SIZE) % 7, 0.5, np.inf)),
    "an infinite radius": replace(GROUPED, radius=np.array([2.5, np.inf, *[2.5] * 6])),
    "scad": replace(FUSED, knots=(1.0, 3.7)),
}


def random_model(seed, rank):
    rng = np.random.default_rng(seed)
    diagonal = np.exp(rng.uniform(-1.5, 1.5, SIZE))
    factor = rng.standard_normal((SIZE, rank)) * np.geomspace(3, 0.1, rank)
    origin = rng.standard_normal(SIZE)
    at_zero = QuadraticModel(0 * ONES, 0.5 * rng.standard_normal(SIZE) - 3.0 * (np.arange(SIZE) < 40), diagonal, factor)
    return QuadraticModel(origin, at_zero.gradient_at(origin), diagonal, factor)


def by_cvxpy(model, penalty):
    b = cp.Variable(SIZE)
    step = b - model.origin
    value = model.gradient @ step + model.diagonal @ cp.square(step) / 2
    if model.factor.size:
        value += cp.sum_squares(model.factor.T @ step) / 2
    held = np.isinf(penalty.l1)
    value += np.where(held, 0, penalty.l1) @ cp.abs(b)
    if len(penalty.bound):
        value += penalty.bound @ cp.abs(b[GRAPH.first] - b[GRAPH.second])
    for number, radius in enumerate([] if penalty.radius is None else penalty.radius):
        if np.isinf(radius):
            held[number == GROUP] = True
        else:
            value += radius * cp.norm(b[number == GROUP])
    problem = cp.Problem(cp.Minimize(value), [b[held] == 0] if held.any() else [])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-9)
    return b.value


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", PENALTIES)
def test_one_model_after_another_reaches_cvxpy(name):
    penalty = PENALTIES[name]
    stepper = penalty.stepper(20.0)
    coef = ONES
    for seed, (rank, lam) in enumerate([(8, 1.0), (0, 0.8), (50, 0.5)]):
        model = random_model(seed, rank)
        coef = stepper.minimise(model, lam, coef, 1e-8)
        theirs = by_cvxpy(model, penalty.times(lam).tangent(coef))
        assert_close(coef, theirs, 1e-4)
        assert not coef[np.abs(theirs) < 1e-11].any()
        assert stepper.violation(coef, model.gradient_at(coef), lam) <= 1e-8
        assert stepper.violation(1.01 * coef, model.gradient_at(1.01 * coef), lam) > 1e-3


def test_the_violation_at_zero_needs_no_model():
    gradient = random_model(0, 3).gradient_at(0 * ONES)
    stepper = FUSED.stepper(20.0)
    assert stepper.violation(0 * ONES, gradient, 1.01 * FUSED.ceiling(gradient)) == 0
    assert stepper.violation(0 * ONES, gradient, 0.5 * FUSED.threshold(gradient)) > 1


@pytest.mark.parametrize("name", ["scad", "infinite lasso weights"])
def test_no_penalty_leaves_a_linear_system(name):
    model = random_model(0, 5)
    free = np.isfinite(PENALTIES[name].l1)
    hessian = (np.diag(model.diagonal) + model.factor @ model.factor.T)[np.ix_(free, free)]
    coef = PENALTIES[name].stepper(20.0).minimise(model, 0.0, ONES, 1e-9)
    assert_close(coef[free], -np.linalg.solve(hessian, model.gradient_at(0 * ONES)[free]), 1e-7)
    assert not coef[~free].any()
