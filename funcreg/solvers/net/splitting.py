"""Douglas-Rachford splitting between the loss, solved exactly by the Woodbury identity, and the penalty.

Unlike coordinate descent it is untroubled by correlated columns, but it needs a quadratic penalty.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from funcreg.compiled import kernel
from funcreg.solvers.hessians import needs_double, shifted_inverse
from funcreg.solvers.net.descent import NetArrays, pull_on, working_violation
from funcreg.solvers.packed import PackedFactor, add_rows, dot_rows, pack
from funcreg.solvers.sketch import Iterate, Sketch
from funcreg.solvers.vectors import dot

_RELAXATION = 1.7  # of a Douglas-Rachford step; 1 is the plain method, and 2 the limit of convergence
_OVER_RELAXATION = 0.6  # of a coordinate's update, at most
_MAX_SPLITS = 300  # iterations on one quadratic model
_CACHED = 8192  # entries of the factor that are sure to stay in the fastest cache
_STIFFNESS = 8  # for a model of low rank, over its ridge: the modes that it keeps are all stronger than that
_PROGRESS = 0.3  # a model of low rank is solved to this share of the least violation so far


class NetModel(NamedTuple):
    """The loss to second order over a working set."""

    working: np.ndarray  # (working set,) the coefficients' numbers
    origin: np.ndarray  # (working set,) the point about which the loss is modelled
    gradient: np.ndarray  # (working set,) the loss's, there
    factor: PackedFactor  # the F of its Hessian F F'

    def gradient_at(self, values: np.ndarray) -> np.ndarray:
        step = values - self.origin
        return self.gradient + self.factor.pull(self.factor.push(step)) if step.any() else self.gradient


class _SplitVectors(NamedTuple):
    """What is kept between sweeps."""

    shift: np.ndarray  # (working set,) origin + gradient / stiffness
    goal: np.ndarray  # (working set,) the point that the penalty's proximal step is drawn to
    free: np.ndarray  # (working set,) the loss's proximal step from the origin, before the correction for its Hessian
    product: np.ndarray  # (rank,) F' times that


class KeptGram:
    """F'F for one working set after another, while each coefficient's row of F stays the same."""

    def __init__(self, size: int) -> None:
        self._inside = np.zeros(size, bool)
        self._gram = np.empty((0, 0))
        self._dtype: type = np.float32

    def inverse(self, model: NetModel, rows_of: Callable[[np.ndarray], PackedFactor], stiffness: float) -> np.ndarray:
        """As `exact_inverse`. ``rows_of`` gives the rows of F for coefficients that have left the working set."""
        inside = np.zeros(len(self._inside), bool)
        inside[model.working] = True
        joined = np.flatnonzero(~self._inside[model.working])
        left = np.flatnonzero(self._inside & ~inside)
        self._inside = inside
        if len(joined) + len(left) < len(model.working):
            self._gram += model.factor.take(joined).gram(self._dtype)
            self._gram -= rows_of(left).gram(self._dtype)
        else:
            self._gram = model.factor.gram(self._dtype)
        if self._dtype is np.float32 and needs_double(self._gram, 1 / stiffness):
            self._dtype = float
            self._gram = model.factor.gram(float)
        return _stiffened_inverse(self._gram, stiffness)


def exact_inverse(factor: PackedFactor, stiffness: float) -> np.ndarray:
    """The inverse of F'F + stiffness I."""
    gram = factor.gram(np.float32)
    return _stiffened_inverse(factor.gram(float) if needs_double(gram, 1 / stiffness) else gram, stiffness)


def _stiffened_inverse(gram: np.ndarray, stiffness: float) -> np.ndarray:
    return shifted_inverse(gram, 1 / stiffness) / stiffness


def split(
    model: NetModel, inverse: np.ndarray, stiffness: float, coef: np.ndarray, penalty: NetArrays, target: float
) -> bool:
    """Improve ``coef`` in place, given the inverse of F'F + stiffness I. Returns whether ``target`` was met."""
    working, origin, gradient, _ = model
    values = coef[working]
    goal = values - model.gradient_at(values) / stiffness
    vectors = _SplitVectors(origin + gradient / stiffness, goal, np.zeros(len(working)), np.zeros(len(inverse)))
    _iterate(model, inverse, vectors, stiffness, 0.0, coef, penalty, 0.0, 1)  # it has no step of the loss to finish
    due = 1.0
    left = _MAX_SPLITS
    while left:
        # The true residual costs two more passes, so it is checked when a lower estimate says that it may do.
        count, estimate = _iterate(model, inverse, vectors, stiffness, _RELAXATION, coef, penalty, due * target, left)
        violation = working_violation(model.gradient_at(coef[working]), working, coef, penalty)
        if violation <= target:
            return True
        due = estimate / violation
        left -= count
    return False


def split_sketched(model: NetModel, sketch: Sketch, coef: np.ndarray, penalty: NetArrays, target: float) -> bool:
    """As `split`, for a factor of too many columns to invert its F'F."""
    working = model.working
    strong = pack(sketch.fit(model.factor))
    gram = strong.gram(float)
    own_curvature = penalty.ridge + 0.25 * penalty.smoothing * penalty.degree.mean()

    def improve(at: Iterate, ridge: float, before: float) -> np.ndarray:
        coef[working] = at.coef
        stiffness = _STIFFNESS * ridge + own_curvature
        rough = NetModel(working, at.coef, at.gradient - ridge * at.coef, strong)
        inverse = _stiffened_inverse(gram, stiffness)
        split(rough, inverse, stiffness, coef, penalty._replace(ridge=penalty.ridge + ridge), _PROGRESS * before)
        return coef[working]

    def violation(at: Iterate) -> float:
        return working_violation(at.gradient, working, coef, penalty)

    return sketch.minimise(model.factor, model.gradient, model.origin, coef[working], improve, violation, target)


@kernel
def _iterate(
    model: NetModel,
    inverse: np.ndarray,
    vectors: _SplitVectors,
    stiffness: float,
    relaxation: float,
    coef: np.ndarray,
    penalty: NetArrays,
    enough: float,
    limit: int,
) -> tuple[int, float]:
    """Iterate until the longest step times ``stiffness`` is no more than ``enough``. Returns the count, and that.

    An iteration is a single pass over the factor. At each voxel the loss's step ends, ``goal`` moves, the
    penalty's proximal step takes one coordinate update, and the loss's next step begins.
    """
    l1, ridge, smoothing, starts, neighbours, ties, degree = penalty
    working, origin, _, (entries, scale) = model
    shift, goal, free, product = vectors
    dual = np.empty(len(product), np.float32)
    sums = np.empty(len(product), np.float32)
    height = 4 * (1 + _CACHED // (4 * len(dual)))
    scratch = np.empty(height, np.float32)
    count = 0
    while True:
        count += 1
        for i in range(len(dual)):
            dual[i] = dot(inverse[i], product)
            sums[i] = 0.0
        longest = 0.0
        for first in range(0, len(working), height):
            block = entries[first : first + height]
            values = scratch[: len(block)]
            dot_rows(block, dual, values)
            for parity in range(2):  # so that an update need not wait for the one before, which is its neighbour's
                for i in range(parity, len(values), 2):
                    k = np.uint64(first + i)
                    j = np.uint64(working[k])
                    old = coef[j]
                    step = origin[k] + free[k] - scale[k] * values[i] - old
                    aim = goal[k] + relaxation * step
                    longest = max(longest, abs(step))
                    graph_part = smoothing * degree[j]
                    softness = 1.0 / (stiffness + ridge + graph_part)
                    force = stiffness * aim + smoothing * pull_on(j, coef, starts, neighbours, ties)
                    best = (force - min(max(force, -l1[j]), l1[j])) * softness
                    beyond = best + _OVER_RELAXATION * graph_part * softness * (best - old)
                    new = beyond if beyond * best > 0.0 else best
                    reflected = 2.0 * new - aim - shift[k]
                    values[i] = scale[k] * reflected
                    coef[j], goal[k], free[k] = new, aim, reflected
            add_rows(block, values, sums)
        for i in range(len(sums)):
            product[i] = sums[i]
        if stiffness * longest <= enough or count == limit:
            return count, stiffness * longest
