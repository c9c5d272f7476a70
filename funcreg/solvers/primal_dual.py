"""A quadratic loss under lasso, group and fusion terms, by the primal-dual hybrid gradient method.

The lasso and group terms are the primal step, so zeros are exact. The edges and the loss are dual
blocks; the loss's is preconditioned by its own Hessian, so that the strong modes of smooth images do
not set the step size. Reflected Halpern iterations with restarts make the convergence linear.
"""

import math

import numpy as np

from funcreg.compiled import kernel
from funcreg.solvers import flows
from funcreg.solvers.hessians import BlockHessian, LowRankHessian
from funcreg.solvers.vectors import dot

_LOSS_SHARE = 0.25  # of the step-size budget, where there are edges to share it with
_CHECK_EVERY = 8
_MAX_ITERATIONS = 10_000  # rounding grows with the distance from the origin, so the caller then sets a new one


def minimise(
    hessian: LowRankHessian | BlockHessian,
    gradient: np.ndarray,
    origin: np.ndarray,
    sparsity: tuple,
    edges: tuple,
    coef: np.ndarray,
    flow: np.ndarray,
    step: float,
    target: float,
    least_size: float,
) -> tuple[float, int]:
    """Improve ``coef`` and ``flow`` in place, for the loss with this gradient and Hessian at ``origin``.

    ``target`` bounds the stationarity residual, and the slack over the norm of ``coef`` or ``least_size``.
    Returns the step size that the run settled on, and the number of iterations.
    """
    first, second, _ = edges
    share, edge_share = 0.99, 0.0
    if len(first):
        degree = np.bincount(first, minlength=len(coef)) + np.bincount(second, minlength=len(coef))
        # The largest sum of an edge's two degrees bounds the Laplacian's spectrum.
        share, edge_share = _LOSS_SHARE, (0.99 - _LOSS_SHARE) / (degree[first] + degree[second]).max()
    arrays, dual, done = hessian.arrays(step / share), np.zeros(hessian.dual_size), 0
    _push(arrays, coef, origin, dual)
    wanted = step
    while done < _MAX_ITERATIONS:
        length = min(max(3 * _CHECK_EVERY, done // 2), _MAX_ITERATIONS - done)
        problem = (arrays, gradient, origin, sparsity, edges)
        count, met, balance = _cycle(*problem, coef, flow, dual, step, share, edge_share, target, least_size, length)
        done += count
        if met:
            break
        if 0 < balance < math.inf:
            wanted = math.sqrt(wanted * min(max(balance, wanted / 100), wanted * 100))
            wanted = min(wanted, share * hessian.longest_step)
        if not 0.6 < wanted / step < 1.6:
            step = wanted
            arrays = hessian.arrays(step / share)
    return step, done


@kernel
def _push(hessian: tuple, coef: np.ndarray, origin: np.ndarray, out: np.ndarray) -> None:
    """The loss's dual variable that goes with ``coef``: F'(coef - origin), or H(coef - origin)."""
    factor, _, offsets, first, values, _ = hessian
    if len(offsets):
        _multiply_blocks(offsets, first, values, coef - origin, out)
        return
    sums = np.zeros(len(out), np.float32)
    for j in range(len(coef)):
        if coef[j] != origin[j]:
            change, row = np.float32(coef[j] - origin[j]), factor[j]
            for i in range(len(sums)):
                sums[i] += change * row[i]
    for i in range(len(out)):
        out[i] = sums[i]


@kernel
def _pull(hessian: tuple, dual: np.ndarray, base: np.ndarray, out: np.ndarray) -> None:
    """``base`` plus the change of gradient that a dual variable stands for."""
    factor, _, offsets, _, _, _ = hessian
    if len(offsets):
        for j in range(len(out)):
            out[j] = base[j] + dual[j]
        return
    single = np.empty(len(dual), np.float32)
    for i in range(len(dual)):
        single[i] = dual[i]
    product = np.dot(factor, single)
    for j in range(len(out)):
        out[j] = base[j] + product[j]


@kernel
def _precondition(hessian: tuple, values: np.ndarray, out: np.ndarray) -> None:
    _, inverse, offsets, first, _, block_inverse = hessian
    if len(offsets):
        _multiply_blocks(offsets, first, block_inverse, values, out)
        return
    for i in range(len(out)):
        out[i] = dot(inverse[i], values)


@kernel
def _multiply_blocks(
    offsets: np.ndarray, first: np.ndarray, blocks: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    for j in range(len(out)):
        entry, stop, column = np.uint64(offsets[j]), np.uint64(offsets[j + 1]), np.uint64(first[j])
        total = 0.0
        while entry < stop:  # blocks are too short for a vectorised loop to pay
            total += blocks[entry] * values[column]
            entry, column = entry + np.uint64(1), column + np.uint64(1)
        out[j] = total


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
def _cycle(
    hessian: tuple,
    gradient: np.ndarray,
    origin: np.ndarray,
    sparsity: tuple,
    edges: tuple,
    coef: np.ndarray,
    flow: np.ndarray,
    dual: np.ndarray,
    step: float,
    share: float,
    edge_share: float,
    target: float,
    least_size: float,
    length: int,
) -> tuple[int, bool, float]:
    """Iterate until the next restart.

    Returns the count, whether the target was met, and the step size that would have balanced
    the distances that the primal and the dual variables travelled.
    """
    l1, group, radius = sparsity
    first, second, bound = edges
    coef_anchor, flow_anchor, dual_anchor = coef.copy(), flow.copy(), dual.copy()
    new_coef, new_flow, new_dual = coef.copy(), flow.copy(), dual.copy()
    force, ahead, misfit, base = coef.copy(), coef.copy(), dual.copy(), gradient.copy()
    flows.add_divergence(first, second, flow, base)
    flow_step, flow_metric = edge_share / step, step**2 / max(edge_share, 1e-9)
    count, met, initial, previous = 0, False, 0.0, math.inf
    while True:
        count += 1
        # Each variable moves to its reflected step, pulled back towards the anchor by 1 / (count + 1).
        weight, movement = count / (count + 1.0), 0.0
        _pull(hessian, dual, base, force)
        for j in range(len(coef)):
            new_coef[j] = flows.shrink(coef[j] - step * force[j], step * l1[j])
        if len(radius) > 1 or radius[0] > 0.0:
            kept = flows.group_norms(new_coef, group, radius)
            for g in range(len(kept)):
                kept[g] = 1.0 - step * radius[g] / kept[g] if kept[g] > step * radius[g] else 0.0
            for j in range(len(coef)):
                new_coef[j] *= kept[group[j]]
        for j in range(len(coef)):
            movement += (new_coef[j] - coef[j]) ** 2
            ahead[j], base[j] = 2.0 * new_coef[j] - coef[j], gradient[j]
            coef[j] = weight * ahead[j] + (1.0 - weight) * coef_anchor[j]
        for e in range(len(flow)):
            new_flow[e] = ahead[first[e]] - ahead[second[e]]
        for e in range(len(flow)):
            new_flow[e] = min(max(flow[e] + flow_step * new_flow[e], -bound[e]), bound[e])
            movement += flow_metric * (new_flow[e] - flow[e]) ** 2
            flow[e] = weight * (2.0 * new_flow[e] - flow[e]) + (1.0 - weight) * flow_anchor[e]
        flows.add_divergence(first, second, flow, base)
        _push(hessian, ahead, origin, misfit)
        for i in range(len(dual)):
            misfit[i] -= dual[i]
        _precondition(hessian, misfit, new_dual)
        for i in range(len(dual)):
            new_dual[i] += dual[i]
            dual[i] = weight * (2.0 * new_dual[i] - dual[i]) + (1.0 - weight) * dual_anchor[i]
        initial = movement if count == 1 else initial
        if count % _CHECK_EVERY == 0 or count >= length:
            if flows.slack(new_coef, new_flow, edges) <= target * max(math.sqrt(dot(new_coef, new_coef)), least_size):
                _push(hessian, new_coef, origin, misfit)
                _pull(hessian, misfit, gradient, force)
                flows.add_divergence(first, second, new_flow, force)
                met = flows.stationarity(force, new_coef, sparsity, ahead) <= target
            if met or count >= length or movement <= 0.04 * initial or previous < movement <= 0.64 * initial:
                break
            previous = movement
    _assign(coef, new_coef)
    _assign(flow, new_flow)
    _assign(dual, new_dual)
    _pull(hessian, dual, gradient, force)
    _pull(hessian, dual_anchor, gradient, ahead)
    travelled = _distance(force, ahead) / share + _distance(flow, flow_anchor) / max(edge_share, 1e-9)
    return count, met, math.sqrt(_distance(coef, coef_anchor) / travelled)
