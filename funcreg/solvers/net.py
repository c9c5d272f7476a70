"""The elastic net with a graph Laplacian, by proximal Newton steps on a working set.

Minimises  loss(b) + sum_j l1_j |b_j| + ridge/2 |b|² + smoothing/2 sum_e w_e (b_i - b_j)².
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from funcreg.bases.neighbours import Graph
from funcreg.solvers import descent
from funcreg.solvers.columns import products
from funcreg.solvers.hessians import LowRankHessian
from funcreg.solvers.image_term import ImagePoint, ImageTerm
from funcreg.solvers.paths import GRADIENT_FLOOR, steps_along
from funcreg.solvers.scalar_term import ScalarPoint, ScalarTerm

_RELAXATION = 1.7
_MAX_ROUNDS, _MAX_NEWTON_STEPS, _MAX_SWEEPS, _MAX_SPLITS = 60, 25, 150, 300


@dataclass(frozen=True, eq=False)
class NetPenalty:
    """Along a path ``l1`` and ``growing_ridge`` scale with lambda. An infinite ``l1`` holds a coefficient at zero."""

    graph: Graph
    l1: np.ndarray
    growing_ridge: float = 0.0
    ridge: float = 0.0
    smoothing: float = 0.0

    @cached_property
    def arrays(self) -> tuple:
        return self.l1, float(self.ridge + self.growing_ridge), float(self.smoothing), *self.graph.ties

    @property
    def stays_smooth(self) -> bool:
        """Whether a graph term still holds the map as lambda falls to zero."""
        return self.smoothing > 0

    def times(self, lam: float) -> "NetPenalty":
        l1 = lam * self.l1 if lam else np.where(self.l1 == np.inf, np.inf, 0.0)
        return NetPenalty(self.graph, l1, lam * self.growing_ridge, self.ridge, self.smoothing)

    def subset(self, keep: np.ndarray) -> "NetPenalty":
        return replace(self, graph=self.graph.subgraph(keep), l1=self.l1[keep])

    def ceiling(self, gradient: np.ndarray) -> float:
        """The least multiple of the penalty at which zero is optimal; infinite without a lasso term."""
        return float(np.abs(gradient / self.l1).max()) if self.l1.all() else np.inf

    def threshold(self, gradient: np.ndarray) -> float:
        """Where a path starts: the ceiling, or for ridge alone that of a lasso share of 1/1000, as in glmnet."""
        return float(np.abs(gradient / np.where(self.l1 > 0, self.l1, 1e-3)).max())

    def hessian(self, active: np.ndarray) -> sparse.csr_array:
        """The quadratic terms among ``active``: the whole graph's Laplacian, restricted, and the ridge."""
        hessian = (self.ridge + self.growing_ridge) * sparse.eye_array(len(active), format="csr")
        return hessian + self.smoothing * self.graph.laplacian()[active][:, active] if self.smoothing else hessian

    def path(
        self, term: ScalarTerm | ImageTerm, strengths: Sequence[float], tol: float, lead_in: int = 0
    ) -> Iterator[tuple[Any, bool]]:
        """Solve at each multiple of the penalty; yield the point and whether it met ``tol``.

        ``tol`` bounds the largest violation of the KKT conditions, relative to the largest gradient.
        """
        point: Any = term.start()
        floor = GRADIENT_FLOOR * np.abs(term.null_gradient[self.l1 < np.inf]).max(initial=0)
        solver = _MapSolver(term, point, floor) if isinstance(term, ImageTerm) else _ScalarSolver(term, point, floor)
        for lam, accuracy, wanted, guess in steps_along(strengths, tol, lead_in, lambda: point.coef):
            converged = solver.solve(self.times(lam), accuracy, guess)
            if wanted:
                yield point, converged


@dataclass
class _MapSolver:
    """For a response image, whose sweeps are cheap enough to need no working set."""

    term: ImageTerm
    point: ImagePoint
    floor: float

    def solve(self, penalty: NetPenalty, tol: float, guess: np.ndarray | None) -> bool:
        term, point = self.term, self.point
        every, scratch = np.arange(len(point.coef)), np.empty(len(point.coef), np.int64)
        for _ in range(4 * _MAX_ROUNDS):
            violation, largest, _ = descent.screen(point.gradient, point.coef, penalty.arrays, scratch)
            target = tol * max(largest, self.floor)
            if max(violation, term.covariate_residual(point)) <= target:
                return True
            coef, guess = point.coef.copy() if guess is None else guess, None
            linear = point.gradient - (point.blocks @ point.coef.reshape(-1, term.maps, 1)).reshape(-1)
            aim = 0.5 * target if term.is_quadratic else max(0.5 * target, 0.01 * violation)
            descent.sweep_maps(point.blocks, linear, coef, penalty.arrays, aim, _MAX_SWEEPS)
            term.move(point, every, coef, 0.0)
        return False


@dataclass
class _ScalarSolver:
    """Proximal Newton steps on a working set. Each quadratic model goes to the method that suits it."""

    term: ScalarTerm
    point: ScalarPoint
    floor: float
    _descent_is_slow: bool = False

    def solve(self, penalty: NetPenalty, tol: float, guess: np.ndarray | None) -> bool:
        term, point, arrays = self.term, self.point, penalty.arrays
        chosen = np.empty(len(point.coef), np.int64)
        for _ in range(_MAX_ROUNDS):
            violation, largest, count = descent.screen(term.gradient(point), point.coef, arrays, chosen)
            target = tol * max(largest, self.floor)
            if violation <= target and term.covariate_residual(point) <= target:
                return True
            # The gradient, and the target with it, shrinks as the fit improves.
            if not self._newton(penalty, chosen[:count], max(0.6 * target, 1e-4 * violation), guess):
                break
            guess = None
        return False

    def _newton(self, penalty: NetPenalty, working: np.ndarray, target: float, guess: np.ndarray | None) -> bool:
        """Minimise over a working set. Returns False if no step could be taken."""
        term, point, arrays = self.term, self.point, penalty.arrays
        slots = term.columns.slots(working)
        for steps in range(1 if term.is_quadratic else _MAX_NEWTON_STEPS):
            aim = target
            if not term.is_quadratic:
                gradient = products(term.columns.store, slots, point.slope)
                violation = descent.working_violation(gradient, working, point.coef, arrays)
                violation = max(violation, term.covariate_residual(point))
                if steps and violation <= target:
                    break
                aim = max(0.5 * target, 0.02 * violation)
            coef = point.coef.copy() if guess is None or steps else guess
            self._minimise_model(penalty, working, slots, coef, aim)
            change = 0.0 if term.is_quadratic else descent.penalty_change(working, point.coef, coef, arrays)
            if not term.move(point, working, coef[working], change):
                return False
        return True

    def _minimise_model(
        self, penalty: NetPenalty, working: np.ndarray, slots: np.ndarray, coef: np.ndarray, aim: float
    ) -> None:
        term, point = self.term, self.point
        basis = term.basis[:0] if term.is_quadratic else term.basis
        model = (term.columns.store, slots, working, basis, point.slope, term.row_weights(point), point.coef)
        quadratic = penalty.ridge + penalty.growing_ridge + 0.25 * penalty.smoothing * penalty.graph.mean_degree
        if quadratic > 0 and len(working) > 100:
            # A wide set under a graph term is always slow. Otherwise descent gets as many sweeps as
            # splitting would cost, to show that it is the quicker.
            self._descent_is_slow |= penalty.smoothing > 0 and len(working) > 4 * len(point.eta)
            sweeps = 15 + min(len(working), len(point.eta)) // 20
            if not self._descent_is_slow and descent.descend(*model, coef, penalty.arrays, aim, sweeps):
                return
            self._descent_is_slow = True
            # The best stiffness lies between the penalty's curvature and that of the loss's strong modes.
            strong = 8 * term.typical_curvature * max(len(working) / len(point.eta), 1)
            stiffness = math.sqrt(quadratic * (quadratic + strong))
            if _split(*term.quadratic(point, working), point.coef[working], working, coef, penalty, stiffness, aim):
                return
        if not descent.descend(*model, coef, penalty.arrays, aim, _MAX_SWEEPS):
            _solve_face(term, point, penalty, coef)


def _split(
    gradient: np.ndarray,
    hessian: LowRankHessian,
    origin: np.ndarray,
    working: np.ndarray,
    coef: np.ndarray,
    penalty: NetPenalty,
    stiffness: float,
    target: float,
) -> bool:
    """Douglas-Rachford splitting between the loss, solved exactly by the Woodbury identity, and the penalty.

    Unlike coordinate descent it is untroubled by correlated columns, but it needs a quadratic penalty.
    """
    factor, inverse, arrays = hessian.factor, hessian.inverse(1 / stiffness) / stiffness, penalty.arrays

    def gradient_at(values: np.ndarray) -> np.ndarray:
        return gradient + factor @ ((values - origin).astype(np.float32) @ factor)

    values, dual, due = coef[working], np.zeros(hessian.dual_size, np.float32), 1.0
    vectors = (origin, origin + gradient / stiffness, values - gradient_at(values) / stiffness, np.zeros(len(working)))
    for count in range(_MAX_SPLITS):
        relaxation = _RELAXATION if count else 0.0  # the first pass has no step of the loss to finish
        product, step = descent.split_sweep(factor, dual, vectors, stiffness, relaxation, working, coef, arrays)
        dual = (inverse @ product).astype(np.float32)
        # The true residual costs two more passes, so it is checked when this lower estimate says that it may do.
        if count and stiffness * step <= due * target:
            violation = descent.working_violation(gradient_at(coef[working]), working, coef, arrays)
            if violation <= target:
                return True
            due = stiffness * step / violation
    return False


def _solve_face(term: ScalarTerm, point: ScalarPoint, penalty: NetPenalty, coef: np.ndarray) -> None:
    """Finish what coordinate descent finds too ill-conditioned, by exact steps with the signs held fixed.

    Each step goes as far as the first coefficient that reaches zero, which then leaves the set.
    """
    involved = np.flatnonzero((coef != 0) | (point.coef != 0))
    if not 0 < len(involved) <= max(2 * len(point.eta), 1000):
        return
    gradient, factor = term.factored(point, involved)
    loss_hessian = factor @ factor.T
    hessian = loss_hessian + penalty.hessian(involved).toarray()
    values, l1 = coef[involved], penalty.l1[involved]
    linear = gradient - loss_hessian @ point.coef[involved]
    for _ in range(50):
        face = np.flatnonzero(values)
        if not len(face):
            break
        block = hessian[np.ix_(face, face)]
        slope = linear[face] + block @ values[face] + l1[face] * np.sign(values[face])
        block[np.diag_indices(len(face))] += 1e-13 * np.trace(block) + 1e-300
        step = -linalg.cho_solve(linalg.cho_factor(block), slope)
        crossing = np.flatnonzero(((values[face] + step) * values[face] < 0) & (l1[face] > 0))
        if not len(crossing):
            values[face] += step
            break
        lengths = -values[face][crossing] / step[crossing]
        values[face] += lengths.min() * step
        values[face[crossing[lengths.argmin()]]] = 0
    coef[involved] = values


def degrees_of_freedom(term: ScalarTerm, point: ScalarPoint, penalty: NetPenalty) -> float:
    """The trace of the hat matrix on the active set, covariates included (Grosenick et al., 2.2.4)."""
    active = np.flatnonzero(point.coef)
    if not len(active):
        return float(len(term.basis))
    factor = term.factored(point, active)[1]
    hessian = penalty.hessian(active)
    # A little ridge makes the penalty invertible; directions that it leaves free then count as 1 each.
    jitter = 1e-10 * (np.einsum("ij,ij->", factor, factor) / len(active) + hessian.diagonal().max())
    hessian = (hessian + jitter * sparse.eye_array(len(active))).tocsc()
    solved = splu(hessian, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}).solve(factor)
    wide = len(active) > factor.shape[1]
    ratios = np.linalg.eigvalsh(factor.T @ solved) if wide else np.linalg.eigvals(solved @ factor.T).real
    ratios = np.maximum(ratios, 0)
    return len(term.basis) + float(np.sum(ratios / (1 + ratios)))
