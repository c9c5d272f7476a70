"""Any penalty along a path of strengths, by proximal quasi-Newton steps that each take one or two passes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from funcreg.geometry import Graph
from funcreg.matrix import ImageMatrix
from funcreg.matrix.sharing import once
from funcreg.solvers.columns import ScaledColumns
from funcreg.solvers.fused import FusedPenalty
from funcreg.solvers.fused.penalty import CONVEX_START_TOL
from funcreg.solvers.glm import GLMFit
from funcreg.solvers.maps import about_medians
from funcreg.solvers.net import NetPenalty
from funcreg.solvers.paths import steps_along
from funcreg.solvers.products.loss import Evaluated, ProductLoss
from funcreg.solvers.products.secants import Secants
from funcreg.solvers.products.sketch import covariance_times, nystrom, principal
from funcreg.solvers.products.steppers import Stepper, stepper_for
from funcreg.streams import Stream

_MAX_STEPS = 500  # at one strength
_STRONG = 24  # directions of the images' covariance that the model of the Hessian starts with
_INNER = 0.05  # of the distance from optimality, to which a model is minimised


@dataclass(eq=False)
class ProductPoint:
    """Coefficients are flat, feature by feature, and in the units that the penalty sees."""

    coef: np.ndarray
    loss: Evaluated


class ProductTerm:
    """The mean loss on the training rows, whose ``columns`` are those ``rows`` of the ``images``."""

    def __init__(self, images: ImageMatrix, rows: np.ndarray, columns: ScaledColumns, null: GLMFit) -> None:
        self.columns = columns
        self._images = images
        self._hessian: tuple[np.ndarray, np.ndarray] | None = None
        self._loss = ProductLoss(images, rows, columns.centre, null)
        self.predictors = len(self._loss.start.gradient)
        self._alike = self.predictors if null.loss.family.ignores_common_map else 1
        self.typical_curvature = self._loss.curvature * columns.typical_size() ** 2
        self.null_gradient = self._gradient(self._loss.start)

    def coefficients(self, point: ProductPoint) -> tuple[np.ndarray, np.ndarray]:
        """The image's and the design's coefficients, in the units of the data."""
        maps = self._maps(point.coef)
        params = self._loss.params(maps, point.loss.covariate_coef)
        return (maps, params) if self.predictors > 1 else (maps[0], params[0])

    def scores(self, point: ProductPoint) -> np.ndarray:
        """Of every row of the images."""
        scores = self._loss.raw_scores(self._maps(point.coef), point.loss.scores)
        return scores if self.predictors > 1 else scores[0]

    def centred(self, point: ProductPoint) -> ProductPoint:
        """As `CoupledTerm.centred`. A map that all predictors share changes no loss."""
        coef = about_medians(point.coef, self.predictors)
        step = self._maps(coef - point.coef)
        moved = self._loss.moved(point.loss, step, 0.0) if step.any() else None
        return point if moved is None else ProductPoint(coef, moved)

    def path(
        self, penalty: NetPenalty | FusedPenalty, strengths: Sequence[float], tol: float, lead_in: int = 0
    ) -> Iterator[tuple[ProductPoint, bool]]:
        """As the penalty's own ``path``, whose meaning of ``tol`` it keeps."""
        convex = replace(penalty, knots=None) if isinstance(penalty, FusedPenalty) and penalty.knots else penalty
        is_folded = convex is not penalty
        stepper = stepper_for(convex, self.null_gradient)
        secants = Secants(*self._first_hessian(), self._alike)
        point = ProductPoint(np.zeros(len(self.null_gradient)), self._loss.start)
        for lam, accuracy, wanted, _ in steps_along(strengths, tol, lead_in, lambda: point.coef):
            start = max(accuracy, CONVEX_START_TOL) if is_folded else accuracy
            converged = self._solve(point, stepper, secants, lam, start, tol)
            if wanted and is_folded:  # SCAD descends from the convex fit at the same strength
                folded = replace(point)
                yield folded, self._solve(folded, stepper_for(penalty, self.null_gradient), secants, lam, tol, tol)
            elif wanted:
                yield point, converged

    def ridge_estimate(self) -> np.ndarray:
        """The fit under a ridge penalty of about the trace of the Hessian over the number of rows."""
        size = len(self.null_gradient)
        ridge = self.typical_curvature * np.count_nonzero(self.columns.factor) / len(self.columns.images)
        return next(self.path(NetPenalty(Graph.empty(size), np.zeros(size), ridge=ridge), [0.0], 1e-4))[0].coef

    def _solve(
        self, point: ProductPoint, stepper: Stepper, secants: Secants, lam: float, accuracy: float, tol: float
    ) -> bool:
        """To ``accuracy``, with products that are precise enough for ``tol``."""
        for _ in range(_MAX_STEPS):
            gradient = self._gradient(point.loss)
            allowed = accuracy * stepper.size(point.coef, gradient)
            distance = stepper.distance(point.coef, gradient, lam)
            if distance <= allowed:
                return True
            model = secants.model(point.coef, gradient)
            step = stepper.minimise(model, lam, max(_INNER * distance, 0.2 * allowed)) - point.coef
            expected = step @ model.times(step)
            del model  # every path waits for the pass at once
            if not step.any():
                return stepper.distance(point.coef, gradient, lam) <= allowed
            there = self._loss.moved(point.loss, self._maps(step), tol)
            if there is None:
                secants.distrust()
                continue
            change = self._gradient(there) - gradient
            secants.learn(step, change)
            bend = step @ change
            rise = 2 * (there.value - point.loss.value - step @ gradient)
            # The objective falls if the loss bends less than twice as much as its model.
            if (rise if abs(rise) > 1e-9 * abs(point.loss.value) else bend) <= 1.9 * expected:
                point.coef, point.loss = point.coef + step, there
            elif self._loss.is_quadratic and bend < 10 * expected:
                point.coef, point.loss = (
                    point.coef + expected / bend * step,
                    point.loss.towards(there, expected / bend, bend),
                )
            elif rise > 2 * bend / 3 + 1.9 * expected and not self._loss.is_quadratic:
                secants.distrust()
        return False

    def _first_hessian(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns' variances, and the strongest directions of their covariance."""
        columns = self.columns
        whole = self._images.origin()[0]
        modes = once(whole, ("strong",), lambda: _strong_directions(whole, columns))
        if self._hessian is None:
            self._hessian = self._scaled_hessian(modes)
        return self._hessian

    def _scaled_hessian(self, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        columns = self.columns
        strong = modes * (np.sqrt(self._loss.curvature) * columns.factor).astype(np.float32)
        variance = self._loss.curvature * columns.variance * columns.factor**2
        diagonal = np.maximum(variance - np.einsum("rj,rj->j", strong, strong), 0.1 * variance)
        diagonal = np.maximum(diagonal, 1e-3 * self.typical_curvature)
        if self.predictors > 1:
            strong = np.kron(strong[: max(_STRONG // self.predictors, 4)], np.eye(self.predictors, dtype=np.float32))
        return np.repeat(diagonal, self.predictors), strong

    def _gradient(self, loss: Evaluated) -> np.ndarray:
        return (loss.gradient * self.columns.factor).T.ravel()

    def _maps(self, coef: np.ndarray) -> np.ndarray:
        return coef.reshape(-1, self.predictors).T * self.columns.factor


def _strong_directions(images: ImageMatrix, columns: ScaledColumns) -> np.ndarray:
    noise = Stream.MODES.generator(0).standard_normal((_STRONG, len(images)))
    noise -= noise.mean(axis=1, keepdims=True)
    vectors = principal(images.rough().products(noise, columns.centre, np.ones(images.shape[1])))[1]
    vectors = principal(covariance_times(images, columns.centre, vectors))[1]
    return nystrom(vectors, covariance_times(images, columns.centre, vectors))
