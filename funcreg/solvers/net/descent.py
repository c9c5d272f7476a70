"""Compiled coordinate descent for the elastic net with a graph Laplacian."""

import math
from typing import NamedTuple

import numpy as np

from funcreg.compiled import kernel
from funcreg.solvers.vectors import add, add_weighted, dot, solve_in_place, weighted_dot

HISTORY = 5  # sweeps between Anderson extrapolations
_OVER_RELAXATION = 0.5  # at most; the Laplacian alone makes plain sweeps slow
_NEAR_MISS = 0.88  # a zero joins the working set once its slope passes this share of its lasso weight


class NetArrays(NamedTuple):
    """The penalty as the kernels take it. Each edge of the graph is two entries, one at either end."""

    l1: np.ndarray  # (coefficients,) lasso weights
    ridge: float
    smoothing: float
    starts: np.ndarray  # (coefficients + 1,) where each coefficient's entries start
    neighbours: np.ndarray  # (entries,) the coefficient at the other end
    ties: np.ndarray  # (entries,) the edge's weight
    degree: np.ndarray  # (coefficients,) the sum of each coefficient's ties


@kernel
def pull_on(j: int, coef: np.ndarray, starts: np.ndarray, neighbours: np.ndarray, ties: np.ndarray) -> float:
    total = 0.0
    one = np.uint64(1)  # unsigned indices spare the tests for negative ones
    entry = np.uint64(starts[np.uint64(j)])
    stop = np.uint64(starts[np.uint64(j) + one])
    while entry < stop:  # too short for a vectorised loop to pay
        total += ties[entry] * coef[np.uint64(neighbours[entry])]
        entry += one
    return total


@kernel
def kkt_violation(value: float, slope: float, l1: float) -> float:
    return max(abs(slope) - l1, 0.0) if value == 0.0 else abs(slope + math.copysign(l1, value))


@kernel
def update(value: float, slope: float, l1: float, curvature: float, graph_part: float) -> float:
    """The minimum along one coordinate, overshot in proportion to the graph's share of the curvature."""
    free = curvature * value - slope
    if abs(free) <= l1 or curvature <= 0.0:
        return 0.0
    best = (free - math.copysign(l1, free)) / curvature
    beyond = best + _OVER_RELAXATION * (graph_part / curvature) * (best - value)
    return beyond if beyond * best > 0.0 else best


@kernel
def screen(gradient: np.ndarray, coef: np.ndarray, penalty: NetArrays, chosen: np.ndarray) -> tuple[float, float, int]:
    """The largest KKT violation, the largest gradient, and the size of the working set left in ``chosen``."""
    l1, ridge, smoothing, starts, neighbours, ties, degree = penalty
    worst = 0.0
    largest = 0.0
    count = 0
    for j in range(len(coef)):
        slope = gradient[j] + ridge * coef[j]
        pull = 0.0
        if smoothing > 0.0:
            pull = pull_on(j, coef, starts, neighbours, ties)
            slope += smoothing * (degree[j] * coef[j] - pull)
        if l1[j] == math.inf:
            continue
        largest = max(largest, abs(gradient[j]))
        # Near misses join too, since each further round costs a pass over all of the data.
        if coef[j] != 0.0 or pull != 0.0 or abs(slope) > _NEAR_MISS * l1[j]:
            worst = max(worst, kkt_violation(coef[j], slope, l1[j]))
            chosen[count] = j
            count += 1
    return worst, largest, count


@kernel
def dilate(working: np.ndarray, coef: np.ndarray, penalty: NetArrays, steps: int) -> np.ndarray:
    """The working set, and whatever is free to move within ``steps`` edges of a non-zero coefficient."""
    starts = penalty.starts
    neighbours = penalty.neighbours
    distance = np.full(len(coef), steps + 1, np.int8)
    for j in working:
        if coef[j] != 0.0:
            distance[j] = 0
    for step in range(steps):
        for j in range(len(coef)):
            if distance[j] == step:
                for entry in range(starts[j], starts[j + 1]):
                    distance[neighbours[entry]] = min(distance[neighbours[entry]], step + 1)
    for j in working:
        distance[j] = 0
    wider = np.empty(len(coef), np.int64)
    count = 0
    for j in range(len(coef)):
        wider[count] = j
        count += distance[j] <= steps and penalty.l1[j] < math.inf
    return wider[:count]


@kernel
def working_violation(gradient: np.ndarray, working: np.ndarray, coef: np.ndarray, penalty: NetArrays) -> float:
    """The largest KKT violation in a working set, given the loss's gradient over it."""
    l1, ridge, smoothing, starts, neighbours, ties, degree = penalty
    worst = 0.0
    for k in range(len(working)):
        j = working[k]
        total = gradient[k] + (ridge + smoothing * degree[j]) * coef[j]
        total -= smoothing * pull_on(j, coef, starts, neighbours, ties)
        worst = max(worst, kkt_violation(coef[j], total, l1[j]))
    return worst


@kernel
def penalty_change(working: np.ndarray, old: np.ndarray, new: np.ndarray, penalty: NetArrays) -> float:
    """The penalty at ``new`` less that at ``old``, summed as differences so that small changes survive."""
    l1, ridge, smoothing, starts, neighbours, ties, degree = penalty
    total = 0.0
    for j in working:
        if new[j] != old[j]:
            pull = pull_on(j, old, starts, neighbours, ties) + pull_on(j, new, starts, neighbours, ties)
            slope = (ridge + smoothing * degree[j]) * (old[j] + new[j]) - smoothing * pull
            total += l1[j] * (abs(new[j]) - abs(old[j])) + 0.5 * (new[j] - old[j]) * slope
    return total


@kernel
def descend(
    store: np.ndarray,
    slots: np.ndarray,
    working: np.ndarray,
    basis: np.ndarray,
    slope: np.ndarray,
    weights: np.ndarray,
    origin: np.ndarray,
    coef: np.ndarray,
    penalty: NetArrays,
    target: float,
    max_sweeps: int,
) -> bool:
    """Minimise the penalty plus the loss's quadratic model about ``origin``, starting from ``coef``.

    The covariates in ``basis`` move too, but only the image's coefficients are handed back.
    Returns whether a whole sweep met no violation above ``target``.
    """
    l1, ridge, smoothing, starts, neighbours, ties, degree = penalty
    size = len(working)
    residual = slope.copy()
    curvature = np.empty(size + len(basis))
    for k in range(size):
        curvature[k] = weighted_dot(weights, store[slots[k]], store[slots[k]])
        if coef[working[k]] != origin[working[k]]:
            add_weighted(residual, coef[working[k]] - origin[working[k]], weights, store[slots[k]])
    for c in range(len(basis)):
        curvature[size + c] = weighted_dot(weights, basis[c], basis[c])
    history = np.empty((HISTORY + 1, size))
    residuals = np.empty((HISTORY + 1, len(slope)))
    stored = 0
    whole = True
    for _ in range(max_sweeps):
        for c in range(len(basis)):
            add_weighted(residual, -dot(basis[c], residual) / curvature[size + c], weights, basis[c])
        worst = 0.0
        for k in range(size):
            j = working[k]
            value = coef[j]
            if whole or value != 0.0:
                column = store[slots[k]]
                graph_part = smoothing * degree[j]
                total = dot(column, residual) + (ridge + graph_part) * value
                if smoothing > 0.0:
                    total -= smoothing * pull_on(j, coef, starts, neighbours, ties)
                worst = max(worst, kkt_violation(value, total, l1[j]))
                coef[j] = update(value, total, l1[j], curvature[k] + ridge + graph_part, graph_part)
                if coef[j] != value:
                    add_weighted(residual, coef[j] - value, weights, column)
            history[stored, k] = coef[j]
        if worst <= target and whole:
            return True
        for i in range(len(slope)):
            residuals[stored, i] = residual[i]
        stored += 1
        if stored > HISTORY:
            _accelerate(store, slots, working, weights, history, residuals, coef, residual, penalty)
            stored = 0
        # Zeros are visited once per cycle, and to confirm convergence.
        whole = stored == 0 or worst <= target
    return False


@kernel
def _accelerate(
    store: np.ndarray,
    slots: np.ndarray,
    working: np.ndarray,
    weights: np.ndarray,
    history: np.ndarray,
    residuals: np.ndarray,
    coef: np.ndarray,
    residual: np.ndarray,
    penalty: NetArrays,
) -> None:
    """Move to the Anderson extrapolation of the last sweeps, signs kept, if that lowers the objective."""
    mix = anderson_weights(history)
    trial = coef.copy()
    moved = np.zeros(len(residual))
    for h in range(HISTORY):
        add(moved, mix[h], residuals[h + 1])
    for k in range(len(working)):
        value = 0.0
        for h in range(HISTORY):
            value += mix[h] * history[h + 1, k]
        if value * coef[working[k]] <= 0.0 and value != 0.0:
            add_weighted(moved, -value, weights, store[slots[k]])
            value = 0.0
        trial[working[k]] = value
    change = penalty_change(working, coef, trial, penalty)
    for i in range(len(residual)):
        change += 0.5 * (moved[i] - residual[i]) * (moved[i] + residual[i]) / weights[i]
    if change < 0.0:
        for j in working:
            coef[j] = trial[j]
        for i in range(len(residual)):
            residual[i] = moved[i]


@kernel
def anderson_weights(history: np.ndarray) -> np.ndarray:
    """The weights, summing to 1, under which the successive changes in ``history`` cancel best."""
    gram = np.empty((HISTORY, HISTORY))
    mix = np.empty(HISTORY)
    for a in range(HISTORY):
        mix[a] = 1.0
        for b in range(a + 1):
            total = 0.0
            for k in range(history.shape[1]):
                total += (history[a + 1, k] - history[a, k]) * (history[b + 1, k] - history[b, k])
            gram[a, b] = gram[b, a] = total
        gram[a, a] *= 1.0 + 1e-10
    solve_in_place(gram, mix)
    total = 0.0
    for a in range(HISTORY):
        total += mix[a]
    for a in range(HISTORY):
        mix[a] /= total
    return mix


@kernel
def sweep_maps(
    hessians: np.ndarray, linear: np.ndarray, coef: np.ndarray, penalty: NetArrays, target: float, max_sweeps: int
) -> None:
    """Coordinate descent on several maps whose loss is b'Hb/2 + linear'b at each voxel.

    ``hessians`` holds one matrix for each voxel, or one for all.
    """
    l1, ridge, smoothing, starts, neighbours, ties, degree = penalty
    maps = hessians.shape[1]
    for _ in range(max_sweeps):
        worst = 0.0
        for voxel in range(len(coef) // maps):
            source = voxel if len(hessians) > 1 else 0
            for m in range(maps):
                j = voxel * maps + m
                graph_part = smoothing * degree[j]
                total = linear[j] + (ridge + graph_part) * coef[j]
                total -= smoothing * pull_on(j, coef, starts, neighbours, ties)
                for other in range(maps):
                    total += hessians[source, m, other] * coef[voxel * maps + other]
                worst = max(worst, kkt_violation(coef[j], total, l1[j]))
                coef[j] = update(coef[j], total, l1[j], hessians[source, m, m] + ridge + graph_part, graph_part)
        if worst <= target:
            return
