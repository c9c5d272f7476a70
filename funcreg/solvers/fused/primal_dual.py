"""A quadratic loss under lasso, group and fusion terms, by the primal-dual hybrid gradient method.

The lasso and group terms are the primal step, so zeros are exact. The edges and the loss are dual
blocks; the loss's is preconditioned by its own Hessian, so that the strong modes of smooth images do
not set the step size.

The iteration is the restarted Halpern one with reflection of Lu and Yang (2024), "Restarted Halpern PDHG
for linear programming", arXiv:2407.16144. Its three reasons to restart (enough decay, some decay and then
none, a long cycle) and its rebalancing of the step follow the linear programming solver PDLP. Both are
for linear programmes; their use here, and every constant not credited below, is our own empirical choice.
"""

import math
from typing import NamedTuple

import numpy as np

from funcreg.compiled import kernel
from funcreg.solvers.fused import flows
from funcreg.solvers.fused.records import Edges, Sparsity
from funcreg.solvers.hessians import BlockHessian, HessianArrays, LowRankHessian, precondition, pull, push
from funcreg.solvers.vectors import dot

_STEP_BUDGET = 0.99  # the method converges while the dual blocks' shares sum to less than 1
_LOSS_SHARE = 0.25  # of that budget, where there are edges to share it with
_LEAST_SHARE = 1e-9  # keeps a division finite where there are none

# A cycle ends when the squared movement falls to this share of its first, or to the next and then rises.
# They are the squares of 0.2 and 0.8, the thresholds of cuPDLP.jl (Lu and Yang, arXiv:2311.12180).
_SUFFICIENT_DECAY = 0.04
_NECESSARY_DECAY = 0.64
_CHECK_EVERY = 8  # iterations between tests of convergence and of decay
_SHORTEST_LIMIT = 3 * _CHECK_EVERY  # a cycle also ends after this many iterations, or half of those so far if more
_MAX_ITERATIONS = 10_000  # rounding grows with the distance from the origin, so the caller then sets a new one

_MAX_IMBALANCE = 100  # one cycle's estimate of the best step is believed up to this factor
# A new step size costs a new preconditioner, so the old one stays while their ratio is between these.
_SHRINK_AT = 0.6
_GROW_AT = 1.6


class Subproblem(NamedTuple):
    """All that is minimised over a working set, but for the loss's Hessian."""

    gradient: np.ndarray  # (working set,) the loss's, at the origin
    origin: np.ndarray  # (working set,) the point about which the loss is modelled
    sparsity: Sparsity
    edges: Edges


class Accuracy(NamedTuple):
    """When to stop."""

    target: float  # bounds the stationarity residual, and the slack over the norm of the coefficients
    least_size: float  # that norm counts as no less than this


class _Variables(NamedTuple):
    coef: np.ndarray  # (working set,) the primal variable
    flow: np.ndarray  # (edges,) the fusion term's dual variable
    dual: np.ndarray  # (dual_size,) the loss's


class _StepSizes(NamedTuple):
    step: float  # the primal step; a dual block's is its share over this
    loss_share: float
    edge_share: float


def minimise(
    hessian: LowRankHessian | BlockHessian,
    problem: Subproblem,
    coef: np.ndarray,
    flow: np.ndarray,
    step: float,
    accuracy: Accuracy,
) -> tuple[float, int]:
    """Improve ``coef`` and ``flow`` in place. Returns the step size that the run settled on, and its iterations."""
    loss_share, edge_share = _shares(problem.edges, len(coef))
    arrays = hessian.arrays(step / loss_share)
    variables = _Variables(coef, flow, np.zeros(hessian.dual_size))
    push(arrays, coef, problem.origin, variables.dual)
    wanted = step
    done = 0
    while done < _MAX_ITERATIONS:
        length = min(max(_SHORTEST_LIMIT, done // 2), _MAX_ITERATIONS - done)
        sizes = _StepSizes(step, loss_share, edge_share)
        count, met, balance = _cycle(arrays, problem, variables, sizes, accuracy, length)
        done += count
        if met:
            break
        if 0 < balance < math.inf:
            # The geometric mean is PDLP's update of its primal weight, at its default smoothing of 0.5.
            wanted = math.sqrt(wanted * min(max(balance, wanted / _MAX_IMBALANCE), wanted * _MAX_IMBALANCE))
            wanted = min(wanted, loss_share * hessian.longest_step)
        if not _SHRINK_AT < wanted / step < _GROW_AT:
            step = wanted
            arrays = hessian.arrays(step / loss_share)
    return step, done


def _shares(edges: Edges, size: int) -> tuple[float, float]:
    """The loss's share of the step-size budget, and each edge's."""
    if not len(edges.first):
        return _STEP_BUDGET, 0.0
    degree = np.bincount(edges.first, minlength=size) + np.bincount(edges.second, minlength=size)
    # The largest sum of an edge's two degrees bounds the Laplacian's spectrum.
    return _LOSS_SHARE, (_STEP_BUDGET - _LOSS_SHARE) / (degree[edges.first] + degree[edges.second]).max()


@kernel
def _distance(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += (a[i] - b[i]) ** 2
    return total


@kernel
def _assign(out: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = values[i]


@kernel
def _shrink_unevenly(values: np.ndarray, diagonal: np.ndarray, sparsity: Sparsity, step: float) -> None:
    """The proximal step of the group term plus a ridge that differs between coefficients, in place.

    A group's new norm t is where the norm of values / ((1 + step * diagonal) * t + step * radius) is 1. The
    reciprocal of that norm is concave in t, and linear under an even ridge, so Newton's method rises to it from 0.
    """
    _, group, radius = sparsity
    norms = np.zeros(len(radius))
    is_open = (flows.group_norms(values, group, radius) > step * radius) & (radius > 0.0)
    while is_open.any():
        squares = np.zeros(len(radius))
        slopes = np.zeros(len(radius))
        for j in range(len(values)):
            g = group[j]
            if is_open[g] and values[j] != 0.0:
                ridge = 1.0 + step * diagonal[j]
                inverse = 1.0 / (ridge * norms[g] + step * radius[g])
                square = (values[j] * inverse) ** 2
                squares[g] += square
                slopes[g] += square * ridge * inverse
        for g in range(len(radius)):
            if is_open[g]:
                rise = (math.sqrt(squares[g]) - 1.0) * squares[g] / slopes[g]
                norms[g] += max(rise, 0.0)
                is_open[g] = rise > 1e-8 * norms[g]  # the error that remains is about the square of this
    for j in range(len(values)):
        g = group[j]
        values[j] /= 1.0 + step * diagonal[j] + (step * radius[g] / norms[g] if radius[g] > 0.0 else 0.0)


@kernel
def _cycle(
    hessian: HessianArrays,
    problem: Subproblem,
    variables: _Variables,
    sizes: _StepSizes,
    accuracy: Accuracy,
    length: int,
) -> tuple[int, bool, float]:
    """Iterate until the next restart, at most ``length`` times.

    Returns the count, whether the target was met, and the step size that would have balanced
    the distances that the primal and the dual variables travelled.
    """
    gradient, origin, sparsity, edges = problem
    l1, group, radius = sparsity
    first, second, bound = edges
    coef, flow, dual = variables
    step, loss_share, edge_share = sizes
    target, least_size = accuracy
    diagonal = hessian.diagonal
    coef_anchor = coef.copy()
    flow_anchor = flow.copy()
    dual_anchor = dual.copy()
    new_coef = coef.copy()
    new_flow = flow.copy()
    new_dual = dual.copy()
    base = gradient.copy()  # the gradient at the origin, plus the flow's divergence
    force = coef.copy()  # that, plus the change of gradient which ``dual`` stands for
    ahead = coef.copy()  # the reflected coefficients, at which the dual steps are taken
    misfit = dual.copy()  # what ``dual`` lacks of the value that goes with them
    flows.add_divergence(first, second, flow, base)
    flow_step = edge_share / step
    flow_metric = step**2 / max(edge_share, _LEAST_SHARE)
    count = 0
    met = False
    initial = 0.0  # the movement of the first iteration
    previous = math.inf  # and that at the last check
    while True:
        count += 1
        # Each variable moves to its reflected step, pulled back towards the anchor by 1 / (count + 1).
        weight = count / (count + 1.0)
        movement = 0.0  # the squared length of the step in ``coef`` and ``flow``
        # The primal step.
        pull(hessian, dual, base, force)
        for j in range(len(diagonal)):
            force[j] -= diagonal[j] * origin[j]
        for j in range(len(coef)):
            new_coef[j] = flows.shrink(coef[j] - step * force[j], step * l1[j])
        if len(diagonal):
            _shrink_unevenly(new_coef, diagonal, sparsity, step)
        elif len(radius) > 1 or radius[0] > 0.0:
            kept = flows.group_norms(new_coef, group, radius)
            for g in range(len(kept)):
                kept[g] = 1.0 - step * radius[g] / kept[g] if kept[g] > step * radius[g] else 0.0
            for j in range(len(coef)):
                new_coef[j] *= kept[group[j]]
        for j in range(len(coef)):
            movement += (new_coef[j] - coef[j]) ** 2
            ahead[j] = 2.0 * new_coef[j] - coef[j]
            base[j] = gradient[j]
            coef[j] = weight * ahead[j] + (1.0 - weight) * coef_anchor[j]
        # The edges' dual step.
        for e in range(len(flow)):
            new_flow[e] = ahead[first[e]] - ahead[second[e]]
        for e in range(len(flow)):
            new_flow[e] = min(max(flow[e] + flow_step * new_flow[e], -bound[e]), bound[e])
            movement += flow_metric * (new_flow[e] - flow[e]) ** 2
            flow[e] = weight * (2.0 * new_flow[e] - flow[e]) + (1.0 - weight) * flow_anchor[e]
        flows.add_divergence(first, second, flow, base)
        # The loss's dual step.
        push(hessian, ahead, origin, misfit)
        for i in range(len(dual)):
            misfit[i] -= dual[i]
        precondition(hessian, misfit, new_dual)
        for i in range(len(dual)):
            new_dual[i] += dual[i]
            dual[i] = weight * (2.0 * new_dual[i] - dual[i]) + (1.0 - weight) * dual_anchor[i]
        initial = movement if count == 1 else initial
        if count % _CHECK_EVERY == 0 or count >= length:
            if flows.slack(new_coef, new_flow, edges) <= target * max(math.sqrt(dot(new_coef, new_coef)), least_size):
                push(hessian, new_coef, origin, misfit)
                pull(hessian, misfit, gradient, force)
                for j in range(len(diagonal)):
                    force[j] += diagonal[j] * (new_coef[j] - origin[j])
                flows.add_divergence(first, second, new_flow, force)
                met = flows.stationarity(force, new_coef, sparsity, ahead) <= target
            decayed = movement <= _SUFFICIENT_DECAY * initial
            stalled = previous < movement <= _NECESSARY_DECAY * initial
            if met or count >= length or decayed or stalled:
                break
            previous = movement
    _assign(coef, new_coef)
    _assign(flow, new_flow)
    _assign(dual, new_dual)
    pull(hessian, dual, gradient, force)
    pull(hessian, dual_anchor, gradient, ahead)
    travelled = _distance(force, ahead) / loss_share + _distance(flow, flow_anchor) / max(edge_share, _LEAST_SHARE)
    return count, met, math.sqrt(_distance(coef, coef_anchor) / travelled)
