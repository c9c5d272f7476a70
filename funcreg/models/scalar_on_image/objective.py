"""A scalar outcome's loss along a path of penalties."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from funcreg.matrix import ImageMatrix
from funcreg.models.problem import Objective, Penalty, Solution
from funcreg.models.scalar_on_image.training import TrainingRows
from funcreg.solvers.coupled import CoupledTerm
from funcreg.solvers.net import NetPenalty, degrees_of_freedom
from funcreg.solvers.products import ProductTerm
from funcreg.solvers.scalar_term import ScalarTerm


class ScalarObjective(Objective):
    def __init__(self, training: TrainingRows, term: Any = None) -> None:
        self.training = training
        kind = CoupledTerm if training.loss.family.is_coupled else ScalarTerm
        self.term = kind(training.columns, training.null) if term is None else term
        rows, features = training.images.shape
        self.decades = 4 if features < rows else 3
        self.crowding = max(features / rows, 1)

    def walk(self, penalty: Penalty, strengths: Sequence[float], tol: float) -> Iterator[Solution]:
        family = self.training.loss.family
        is_loose = family.ignores_common_map and isinstance(penalty, NetPenalty) and penalty.is_lasso
        for point, converged in self._points(penalty, strengths, tol):
            if is_loose and family.predictors % 2 == 0:
                point = self.term.centred(point)
            yield self._solution(point, converged)

    def _solution(self, point: Any, converged: bool) -> Solution:
        coef, params = self.term.coefficients(point)
        return Solution(coef, params, converged)

    def degrees_of_freedom(self, penalty: Penalty, strength: float, tol: float) -> float | None:
        if not isinstance(penalty, NetPenalty):
            return None
        point, _ = next(self._points(penalty, [strength], tol))
        return degrees_of_freedom(self.term, point, penalty.times(strength))

    def _points(self, penalty: Penalty, strengths: Sequence[float], tol: float) -> Iterator[tuple[Any, bool]]:
        lead_in = self._lead_in(penalty, strengths[0])
        return self.path(penalty, [*lead_in, *strengths], tol, len(lead_in))

    def _lead_in(self, penalty: Penalty, lam: float) -> list[float]:
        """Strengths that lead down to ``lam``: solving them roughly keeps the working set small."""
        top = penalty.ceiling(self.term.null_gradient)
        if not (lam < top / 2 and top < np.inf):
            return []
        bottom = max(lam, 1e-4 * top)
        return list(np.geomspace(top, bottom, 1 + math.ceil(4 * math.log10(top / bottom)))[1:-1])


class ProductObjective(ScalarObjective):
    """For a large study, whose training rows are those ``rows`` of the ``images``."""

    def __init__(self, training: TrainingRows, images: ImageMatrix, rows: np.ndarray) -> None:
        super().__init__(training, ProductTerm(images, rows, training.columns, training.null))
        self._every_row = np.arange(len(images))

    def path(
        self, penalty: Penalty, strengths: Sequence[float], tol: float, lead_in: int
    ) -> Iterator[tuple[Any, bool]]:
        return self.term.path(penalty, strengths, tol, lead_in)

    def degrees_of_freedom(self, penalty: Penalty, strength: float, tol: float) -> float | None:
        """These alone need the columns in use."""
        return ScalarObjective(self.training).degrees_of_freedom(penalty, strength, tol)

    def _solution(self, point: Any, converged: bool) -> Solution:
        return replace(super()._solution(point, converged), known_scores=(self._every_row, self.term.scores(point)))
