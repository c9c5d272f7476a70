"""The lasso with a graph Laplacian."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from funcreg.arguments import check_choice
from funcreg.errors import InputError
from funcreg.methods import references
from funcreg.methods.base import combinations
from funcreg.methods.penalised import PenalisedFitter, Tunable
from funcreg.methods.spatial import Tileable
from funcreg.models import SCALAR_ON_IMAGE, Setting, Solution
from funcreg.solvers.net import NetPenalty


@dataclass(frozen=True, kw_only=True)
class GraphNet(Tileable):
    """Smooth regions on a zero background (Grosenick et al. 2013).

    The penalty is ``lam * |b|_1 + lam_graph / 2 * |Db|^2 + lam_ridge / 2 * |b|^2``, where D takes the
    differences between neighbours.

    Parameters
    ----------
    lam, lam_graph, lam_ridge : float, sequence or None
        The three strengths. None derives a grid from the data.
    adaptive : bool
        Divide each voxel's lasso weight by its size in a first GraphNet fit, at a tenth of the
        ``lam`` that empties the map. Voxels that are zero there stay zero.
    rescale : bool
        Undo the double shrinkage: multiply the map by the coefficient that its score gets in an
        unpenalised fit beside the covariates.
    graph, standardize, tile
        As for `TVL1`.
    """

    lam_graph: Tunable = None
    lam_ridge: Tunable = 0.0
    adaptive: bool = False
    rescale: bool = False

    references = (references.GROSENICK,)
    _steps_per_decade = 6
    _restricted = Tileable._restricted | {
        "rescale": (SCALAR_ON_IMAGE, "rescale=True needs a scalar outcome. For maps without shrinkage, use SCAD2TV.")
    }
    _ranges: ClassVar[dict[str, dict[str, Any]]] = {"lam": {}, "lam_graph": {}, "lam_ridge": {}}

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("adaptive", self.adaptive, (True, False))
        check_choice("rescale", self.rescale, (True, False))

    @property
    def needs_neighbours(self) -> bool:
        return self.lam_graph != 0

    @property
    def description(self) -> str:
        return ("adaptive " if self.adaptive else "") + "GraphNet, the lasso with a penalty on roughness"

    def shapes(self, fit: PenalisedFitter) -> list[Setting]:
        if self.rescale and fit.problem.family.predictors > 1:
            raise InputError(
                "rescale=True multiplies one map by one number, and here each class has a map. Leave it out."
            )
        unit = fit.term.typical_curvature
        multiples = [0.04, 0.25, 1.5]
        if crowding := fit.objective.crowding:
            # Voxels that predict one outcome share its signal, so the more of them there are for each row,
            # the more smoothing each needs. Highly correlated voxels need much even when they are few.
            multiples = [crowding * multiple for multiple in multiples]
            while multiples[-1] < 50:
                multiples.append(6 * multiples[-1])
        return combinations(
            lam_graph=self._grid("lam_graph", [unit * multiple for multiple in multiples]),
            lam_ridge=self._grid("lam_ridge", [0.0, 0.1 * unit, unit]),
        )

    def penalty(self, fit: PenalisedFitter, shape: Setting) -> NetPenalty:
        graph = self._neighbours(fit)
        penalty = NetPenalty(graph, np.ones(graph.size), ridge=shape["lam_ridge"], smoothing=shape["lam_graph"])
        if not self.adaptive:
            return penalty
        penalty = fit.on_every_map(penalty)
        strengths = penalty.ceiling(fit.term.null_gradient) * np.geomspace(0.6, 0.1, 4)
        first = next(fit.objective.path(penalty, list(strengths), 1e-8, lead_in=3))[0]
        with np.errstate(divide="ignore"):
            return replace(penalty, l1=1 / np.abs(first.coef))

    def adjust(self, fit: PenalisedFitter, solution: Solution) -> Solution:
        if not (self.rescale and solution.coef.any()):
            return solution
        scores = fit.training.covariates.residuals(fit.training.images.times(solution.coef))
        rescaled = fit.training.regress(scores[:, None], lambda kappa: kappa[0] * solution.coef)
        return replace(rescaled, converged=solution.converged and rescaled.converged)
