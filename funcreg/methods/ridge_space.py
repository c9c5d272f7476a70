"""The scaled and smoothed images of `SmoothRidge`, in the form that suits their number."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from funcreg.data import Study
from funcreg.geometry import Domain, column_slices
from funcreg.matrix import ImageMatrix, MemoryMatrix, Moments, as_large
from funcreg.matrix.compression import Compression
from funcreg.matrix.sharing import once
from funcreg.methods.ridge_guide import Guide
from funcreg.methods.smoothing import Smoothing
from funcreg.models import Space
from funcreg.models.scalar_on_image.floor import floor_share, floored
from funcreg.solvers.glm import GLMFit
from funcreg.solvers.maps import each_map
from funcreg.solvers.products.loss import ROUGH_TOL, ProductLoss
from funcreg.solvers.ridge import KrylovRidge, ShiftedRidge, SpectralRidge

MOST_COMPRESSED = 1500  # rows; about where products with the images become quicker than eigenvectors
_FEW_VOXELS = 2000  # up to here a product is too quick to be worth sharing
_SAMPLE = 64  # rows that are enough to place a grid of strengths
_EVEN = 0.2  # the SD of the voxels' SDs, as a share of their mean


def _moments(images: ImageMatrix, shares: np.ndarray) -> Moments:
    return once(images, ("moments", shares.tobytes()), lambda: images.moments(shares))


@dataclass(frozen=True, eq=False)
class _Filter:
    """From the ``voxels`` of one image to its features: multiply by ``factor``, and smooth."""

    voxels: slice
    factor: np.ndarray | float
    smoother: Smoothing

    def forward(self, rows: np.ndarray) -> np.ndarray:
        return self.smoother(rows * self.factor)

    def back(self, rows: np.ndarray) -> np.ndarray:
        return self.smoother(rows) * self.factor


def _factor(variance: np.ndarray, standardize: bool | str) -> np.ndarray | float:
    if not (standardize and variance.any()):
        return 1.0
    if standardize == "pooled":
        return float(variance.mean() ** -0.5)
    spread = np.sqrt(floored(variance, floor_share(variance)))
    return np.divide(1, spread, out=np.zeros(len(spread)), where=spread > 0)


def has_uneven_voxels(study: Study) -> bool:
    """Whether the voxels of some image differ enough in their SDs for standardising each to matter."""
    spread = np.sqrt(_moments(study.images, study.weights / study.weights.sum()).variance)
    return any(spread[voxels].std() > _EVEN * spread[voxels].mean() for voxels in column_slices(study.domains))


@dataclass(frozen=True, eq=False)
class RidgeTask:
    """A fit to some ``rows`` of the transformed images, with each feature multiplied by its ``scale``."""

    images: ImageMatrix
    rows: np.ndarray
    scale: np.ndarray
    null: GLMFit
    tol: float
    is_tuned: bool

    @cached_property
    def others(self) -> np.ndarray:
        return np.flatnonzero(np.bincount(self.rows, minlength=len(self.images)) == 0)


class RidgeSpace(Space):
    """One smoothness and scaling of a study's images.

    Unlike other spaces it learns from the rows: the SDs of all that are being tuned on, but not their outcome.

    Attributes
    ----------
    variances : list of float
        The summed variance of each image's features.
    """

    variances: list[float]

    def __init__(self, study: Study, smoothness: float, standardize: bool | str) -> None:
        super().__init__(study.domains)
        self.setting = {"smoothness": smoothness, "standardize": standardize}
        variance = _moments(study.images, study.weights / study.weights.sum()).variance
        self._filters = [
            _Filter(voxels, _factor(variance[voxels], standardize), Smoothing(domain, smoothness))
            for domain, voxels in zip(self.domains, column_slices(self.domains), strict=True)
        ]

    def for_study(self, study: Study) -> "RidgeSpace":
        return type(self)(study, **self.setting)

    @abstractmethod
    def solver(self, task: RidgeTask) -> SpectralRidge | KrylovRidge | ShiftedRidge: ...

    @abstractmethod
    def patience(self, is_quadratic: bool) -> int | None:
        """That of a path, which depends on what its far end costs."""

    def lift(self, coef: np.ndarray) -> np.ndarray:
        """From the features' coefficients to those of the transformed images' columns."""
        return coef


class CompressedSpace(RidgeSpace):
    """For few rows. Folds and permutations work on the compressed features, and never read the images."""

    def __init__(self, study: Study, smoothness: float, standardize: bool | str) -> None:
        super().__init__(study, smoothness, standardize)
        self._parts = [self._part(study, *pair) for pair in zip(self.domains, self._filters, strict=True)]
        blocks = [part.features() for part in self._parts]
        ends = np.cumsum([block.shape[1] for block in blocks])
        self.slices = [slice(end - block.shape[1], end) for end, block in zip(ends, blocks, strict=True)]
        self.variances = [float(block.var(axis=0).sum()) for block in blocks]

    def _part(self, study: Study, domain: Domain, one: _Filter) -> "_Part":
        images = study.images
        rows = np.arange(len(images))
        key: tuple = (domain, self.setting["smoothness"])
        multiple = 1.0
        if isinstance(one.factor, float):
            # Inner products of unscaled rows learn nothing, so every outer fold can take those of the whole study.
            multiple = one.factor
            one = _Filter(one.voxels, 1.0, one.smoother)
            if len(images.origin()[0]) <= MOST_COMPRESSED:
                images, rows = images.origin()
        else:
            key += (study.weights.tobytes(),)
        if domain.size <= len(images):
            return _Part(images, rows, one, multiple, None)
        mean = _moments(images, np.full(len(images), 1 / len(images))).mean[one.voxels]
        key += (one.voxels.start,)
        compression = once(images, key, lambda: Compression.of(images, one.voxels, mean, one.forward, one.back))
        return _Part(images, rows, one, multiple, compression)

    def transform(self, images: ImageMatrix) -> ImageMatrix:
        """Of the study's own images."""
        return MemoryMatrix(np.ascontiguousarray(np.hstack([part.features() for part in self._parts])))

    def to_voxels(self, coef: np.ndarray) -> np.ndarray:
        return np.concatenate([part.to_voxels(coef[at]) for part, at in zip(self._parts, self.slices, strict=True)])

    def solver(self, task: RidgeTask) -> SpectralRidge:
        return SpectralRidge(task.images.take(task.rows).dense() * task.scale, task.null)

    def patience(self, is_quadratic: bool) -> int | None:
        return None if is_quadratic else 3


@dataclass(frozen=True, eq=False)
class _Part:
    """The features of one image in some ``rows`` of ``images``. Few voxels need no ``compression``."""

    images: ImageMatrix
    rows: np.ndarray
    filter: _Filter
    multiple: float
    compression: Compression | None

    def features(self) -> np.ndarray:
        if self.compression is None:
            return self.multiple * self.filter.forward(self.images.take(self.rows).columns(self.filter.voxels))
        return self.multiple * self.compression.coordinates[self.rows]

    def to_voxels(self, coef: np.ndarray) -> np.ndarray:
        values = coef[None]
        if self.compression is not None:
            values = self.filter.forward(self.compression.combination(self.images, self.filter.voxels, coef)[None])
        return self.multiple * self.filter.back(values)[0]


class ProductSpace(RidgeSpace):
    """For many rows. The images stay as they are, and it is the coefficients that are smoothed."""

    def __init__(self, study: Study, smoothness: float, standardize: bool | str) -> None:
        super().__init__(study, smoothness, standardize)
        self._mean = _moments(study.images, study.weights / study.weights.sum()).mean
        sample = study.images.take(np.linspace(0, len(study.images) - 1, _SAMPLE).astype(int))
        squares = [
            [np.sum(one.forward(block[:, one.voxels] - self._mean[one.voxels]) ** 2) for one in self._filters]
            for _, block in sample.row_blocks()
        ]
        self.variances = (np.sum(squares, axis=0) / _SAMPLE).tolist()

    def transform(self, images: ImageMatrix) -> ImageMatrix:
        return as_large(images, self._mean) if images.shape[1] > _FEW_VOXELS else images

    def lift(self, coef: np.ndarray) -> np.ndarray:
        return np.concatenate([one.back(coef[None, one.voxels])[0] for one in self._filters])

    def _lower(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([one.forward(values[None, one.voxels])[0] for one in self._filters])

    def solver(self, task: RidgeTask) -> KrylovRidge | ShiftedRidge:
        null, scale = task.null, task.scale
        centre = self._mean * null.covariates.has_constant
        guide = self._guide(task) if task.is_tuned and task.images.is_large else None
        if null.loss.family.is_quadratic and not null.loss.family.is_coupled:
            loss = ProductLoss(task.images, task.rows, centre, null)
            return ShiftedRidge(
                loss, lambda x: self.lift(scale * x), lambda x: scale * self._lower(x), task.others, guide
            )
        images = (task.images.rough() if task.tol >= ROUGH_TOL else task.images).take(task.rows)
        return KrylovRidge(
            lambda coef: images.scores(each_map(self.lift, scale * coef)),
            lambda values: scale * each_map(self._lower, images.products(values, centre, np.ones(len(centre)))),
            null,
            guide,
        )

    def _guide(self, task: RidgeTask) -> Callable[[np.ndarray, float], np.ndarray]:
        pairs = zip(self.domains, self._filters, strict=True)
        guides = [(Guide(task.images, d, one.voxels, self.setting, one.forward), one.voxels) for d, one in pairs]
        return lambda gradient, ridge: np.concatenate(
            [guide.solved(gradient[at], task.scale[at.start] ** 2, ridge) for guide, at in guides]
        )

    def patience(self, is_quadratic: bool) -> int:
        """Each strength costs more than the last, and with so many rows a rise of the loss is seldom chance."""
        return 1


def ridge_space(study: Study, smoothness: float, standardize: bool | str) -> RidgeSpace:
    form = CompressedSpace if len(study.images) <= MOST_COMPRESSED else ProductSpace
    return form(study, smoothness, standardize)
