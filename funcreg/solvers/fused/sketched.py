"""A quadratic loss of many rows under a fused penalty, by the primal-dual method on models of low rank."""

import numpy as np

from funcreg.solvers.fused import flows, primal_dual
from funcreg.solvers.fused.primal_dual import Accuracy, Subproblem
from funcreg.solvers.hessians import LowRankHessian
from funcreg.solvers.packed import PackedFactor
from funcreg.solvers.sketch import Iterate, Sketch

_PROGRESS = 0.5  # a model of low rank is solved to this share of the least violation so far


def minimise(
    factor: PackedFactor,
    sketch: Sketch,
    problem: Subproblem,
    coef: np.ndarray,
    flow: np.ndarray,
    step: float,
    accuracy: Accuracy,
) -> tuple[float, int]:
    """As `primal_dual.minimise`, which takes over with the whole Hessian if the sketch proves too weak."""
    hessian = LowRankHessian(sketch.fit(factor))
    spent = 0

    def violation(at: Iterate) -> float:
        force = at.gradient.copy()
        flows.add_divergence(problem.edges.first, problem.edges.second, flow, force)
        residual = flows.stationarity(force, at.coef, problem.sparsity, np.empty(len(force)))
        size = max(float(np.linalg.norm(at.coef)), accuracy.least_size, 1e-300)
        return max(residual, flows.slack(at.coef, flow, problem.edges) / size)

    def improve(at: Iterate, ridge: float, before: float) -> np.ndarray:
        nonlocal step, spent
        hessian.diagonal = np.full(len(coef), ridge)
        coef[:] = at.coef
        rough = problem._replace(gradient=at.gradient, origin=at.coef)
        enough = accuracy._replace(target=_PROGRESS * before)
        step, count = primal_dual.minimise(hessian, rough, coef, flow, step, enough)
        spent += count
        return coef.copy()

    if sketch.minimise(factor, problem.gradient, problem.origin, coef.copy(), improve, violation, accuracy.target):
        return step, spent
    step, count = primal_dual.minimise(LowRankHessian(factor.unpacked()), problem, coef, flow, step, accuracy)
    return step, spent + count
