"""``method="auto"``, and its sparse member."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from funcreg.geometry import Domain, Graph, have_neighbours
from funcreg.geometry.smoothing import ROWS_AT_ONCE
from funcreg.matrix import ImageMatrix, LinearMap
from funcreg.methods.base import Method
from funcreg.methods.penalised import Penalised, PenalisedFitter, Tunable
from funcreg.methods.smooth_ridge import SmoothRidge
from funcreg.methods.smoothing import Smoothing
from funcreg.methods.voxelwise import Voxelwise
from funcreg.models import ModelKind, Setting, Space
from funcreg.solvers.net import NetPenalty

_CHUNK = 1 << 18  # voxels smoothed at a time


class Auto:
    """Stands for the methods that we would choose, until the kind of model is known."""

    @staticmethod
    def members(kind: ModelKind) -> tuple[Method, ...]:
        return tuple(method for method in (SmoothRidge(), SmoothLasso(), Voxelwise()) if method.serves(kind))


class SmoothedSpace(Space):
    """Each image smoothed within its mask."""

    def __init__(self, domains: tuple[Domain, ...], smoothness: float) -> None:
        super().__init__(domains)
        self.setting = {"smoothness": smoothness}
        self._smoothers = [Smoothing(domain, smoothness) for domain in domains]

    def transform(self, images: ImageMatrix) -> ImageMatrix:
        if not self.setting["smoothness"]:
            return images
        rows = ROWS_AT_ONCE * max(1, _CHUNK // ROWS_AT_ONCE // images.shape[1])
        return images.mapped(LinearMap(self._smooth, images.shape[1], rows, self._smooth))

    def to_voxels(self, coef: np.ndarray) -> np.ndarray:
        return self._smooth(coef[None])[0]

    def _smooth(self, rows: np.ndarray) -> np.ndarray:
        pairs = zip(self._smoothers, self.slices, strict=True)
        return np.hstack([smoother(np.asarray(rows[:, voxels], float)) for smoother, voxels in pairs])


@dataclass(frozen=True, kw_only=True)
class SmoothLasso(Penalised):
    """The lasso on smoothed images: the map is a sum of a few bumps, which may lie anywhere.

    Wavelets would tie the map to a lattice, and so to where the image's box begins.
    """

    smoothness: Tunable = (1.0, 2.0)
    standardize: bool | str = "pooled"

    _ranges: ClassVar[dict[str, dict[str, Any]]] = {"lam": {}, "smoothness": {"most": 100}}

    @property
    def description(self) -> str:
        return "the lasso on smoothed images"

    def described_for(self, domains: tuple[Domain, ...]) -> str:
        return self.description if have_neighbours(domains) else "the lasso"

    @property
    def averages(self) -> bool:
        return True

    def spaces(self, domains: tuple[Domain, ...]) -> list[Space]:
        widths = self._grid("smoothness") if have_neighbours(domains) else (0.0,)
        return [SmoothedSpace(domains, width) for width in widths]

    def shapes(self, fit: PenalisedFitter) -> list[Setting]:
        return [{}]

    def penalty(self, fit: PenalisedFitter, shape: Setting) -> NetPenalty:
        size = fit.problem.images.shape[1]
        return NetPenalty(Graph.empty(size), np.ones(size))
