"""Element (iii) of confounding: is each term correlated with the image's score for held-out rows?"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from funcreg.data import Study, Term
from funcreg.geometry import column_slices
from funcreg.inference import resampling
from funcreg.inference.flips import SignFlips
from funcreg.inference.schemes import Resampler, null_basis
from funcreg.matrix import ImageMatrix, Residuals
from funcreg.methods import Contender
from funcreg.models import Setting
from funcreg.models.problem import Split
from funcreg.models.scalar_on_image import ScalarProblem
from funcreg.parallel import Runner, single_threaded_blas
from funcreg.solvers.glm import Covariates
from funcreg.solvers.maps import each_map
from funcreg.streams import Stream
from funcreg.tuning import Plan
from funcreg.tuning.search import fold_tolerance

_DRAW_VALUES = 1 << 22  # rows times folds times the draws that are made at a time


@dataclass(frozen=True, eq=False)
class Frames:
    """Each term as orthonormal, centred rows under the ``shares``, and how its null moves the images."""

    frames: Sequence[np.ndarray]
    resamplers: Sequence[Resampler]
    shares: np.ndarray

    @classmethod
    def of(cls, study: Study, terms: Sequence[Term], resamplers: Sequence[Resampler]) -> "Frames":
        shares = study.weights / study.weights.sum()
        return cls([_frame(study.design.matrix[:, term.columns], shares) for term in terms], resamplers, shares)

    def correlations(self, values: np.ndarray) -> np.ndarray:
        """Each term's correlation with each column of ``values``: signed for one column, multiple for several."""
        values = values - values[0]
        values = values - self.shares @ values
        spread = np.sqrt(self.shares @ values**2)
        parts = [(frame * self.shares) @ values / np.where(spread > 0, spread, np.inf) for frame in self.frames]
        return _signed_or_multiple(parts)

    def with_voxels(self, images: ImageMatrix) -> np.ndarray:
        """`correlations` with each column of the images."""
        mean, variance = images.moments(self.shares)
        factor = np.where(variance > 0, variance, np.inf) ** -0.5
        products = images.products(np.vstack(self.frames) * self.shares, mean, factor)
        return _signed_or_multiple(np.split(products, np.cumsum([len(frame) for frame in self.frames])[:-1]))

    def with_scores(self, scores: np.ndarray) -> np.ndarray:
        """`correlations` with (predictors, rows, ...); for several, the root of the share of variance explained."""
        if len(scores) == 1:
            return self.correlations(scores[0])
        scores = scores - scores.mean(axis=0)
        variances = [self.shares @ (one - self.shares @ one) ** 2 for one in scores]
        explained = sum(variance * self.correlations(one) ** 2 for variance, one in zip(variances, scores, strict=True))
        return np.sqrt(explained / np.maximum(sum(variances), 1e-300))


def _signed_or_multiple(parts: Sequence[np.ndarray]) -> np.ndarray:
    return np.clip([part[0] if len(part) == 1 else np.linalg.norm(part, axis=0) for part in parts], -1, 1)


class ImageScore(NamedTuple):
    """The image-only map, and each term's correlation with its held-out score, with that correlation's p-value."""

    coef: np.ndarray
    correlations: np.ndarray
    pvalues: np.ndarray


@dataclass(frozen=True, eq=False)
class _CrossFit:
    """The image-only model at its chosen tuning."""

    contender: Contender
    setting: Setting
    splits: Sequence[Split]
    terms: Frames
    residuals: dict[Resampler, Residuals]  # of the images, for the resamplers that flip signs
    tol: float
    seed: int

    def correlations(self, images: ImageMatrix) -> np.ndarray:
        """With each row's score from the folds that held it out."""
        contender = self.contender.with_data(images=images)
        total = np.zeros((contender.problem.family.predictors, len(images)))
        for train, test in self.splits:
            scores = _scores(images, next(contender.fitter(train).walk([self.setting], self.tol)).coef)
            total[:, test] += scores[:, test] - scores[:, train] @ contender.problem.shares(train)[:, None]
        return self.terms.with_scores(total / _times_held_out(self.splits, len(images)))


def _scores(images: ImageMatrix, coef: np.ndarray) -> np.ndarray:
    """(predictors, rows)"""
    return each_map(images.times, np.atleast_2d(coef))


def _null_correlations(fit: _CrossFit, number: int) -> list[float]:
    found = {}
    for resampler in set(fit.terms.resamplers):
        draw = resampler.draw(Stream.DRAWS.generator(fit.seed + 1, number))  # the next seed: not the tests' draws
        own = fit.residuals.get(resampler)
        found[resampler] = fit.correlations(own.flipped(draw) if own else fit.contender.problem.images.take(draw))
    return [abs(float(found[resampler][at])) for at, resampler in enumerate(fit.terms.resamplers)]


def refitted_score(alone: Study, plan: Plan, terms: Frames, runner: Runner, count: int, seed: int) -> ImageScore:
    """The score of the user's method, against refits to resampled images."""
    tuned = plan.tune(alone, runner)
    with single_threaded_blas():
        contender = plan.contenders(alone)[tuned.contender]
        images = resampling.for_refits(contender.problem.images)
        contender = replace(contender, problem=replace(contender.problem, images=images))
        flips = [resampler for resampler in set(terms.resamplers) if isinstance(resampler, SignFlips)]
        residuals: dict[Resampler, Residuals] = {one: one.split(images, _mean_basis(one), False) for one in flips}
        splits = plan.draw(contender.problem)
        fit = _CrossFit(contender, tuned.setting, splits, terms, residuals, fold_tolerance(plan.tol), seed)
        observed = fit.correlations(images)
    if not observed.any():  # a score that is zero throughout is as weak as any, and needs no refits to say so
        return ImageScore(tuned.solution.coef, observed, np.ones(len(observed)))
    null = np.array(resampling.run(_null_correlations, fit, count, runner, "Score correlations"))
    return ImageScore(tuned.solution.coef, observed, _pvalues(observed, null))


def covariance_score(alone: Study, plan: Plan, terms: Frames, count: int, seed: int) -> ImageScore:
    """The score of the map of each voxel's covariance with the outcome, which needs no fit."""
    problem = ScalarProblem.of(alone, plan.families[0].tested_by)
    splits = plan.draw(problem)
    size = len(alone.kept)
    with single_threaded_blas():
        training = problem.training(problem.rows, "pooled")
        columns = training.columns
        pull = -np.atleast_2d(training.loss.evaluate(training.null.eta).slope)
        pulls = np.zeros((len(pull), size, len(splits)))
        held = np.zeros((size, len(splits)))
        for fold, (train, test) in enumerate(splits):
            pulls[:, train, fold] = pull[:, train] - np.outer(pull[:, train].sum(axis=1), problem.shares(train))
            held[test, fold] = 1
        held /= _times_held_out(splits, size)[:, None]

        def held_out(own: np.ndarray, basis: np.ndarray, orders: np.ndarray, signs: np.ndarray) -> np.ndarray:
            """(rows, draws), where row i of a draw has the residual image ``orders[i]``, times ``signs[i]``."""
            moved = np.zeros((size, len(orders), len(splits)))
            moved[orders.T, np.arange(len(orders))] = signs.T[..., None] * own[:, None]
            flat = moved.reshape(size, -1)
            scores = problem.images.rough().gram_times(flat - basis @ (basis.T @ flat), columns.centre, columns.factor)
            scores = (scores - basis @ (basis.T @ scores)).reshape(moved.shape)
            return signs.T * (scores[orders.T, np.arange(len(orders))] * held[:, None]).sum(axis=2)

        def correlations(basis: np.ndarray, orders: np.ndarray, signs: np.ndarray) -> np.ndarray:
            return terms.with_scores(np.array([held_out(own, basis, orders, signs) for own in pulls]))

        step = max(_DRAW_VALUES // pulls[0].size, 1)
        as_they_are = np.arange(size), np.ones(size)
        pvalues = {}
        for resampler in set(terms.resamplers):
            rng = Stream.SCORE_DRAWS.generator(seed + 1)
            found = []
            for start in range(0, 1 + count, step):
                orders, signs = (np.tile(one, (min(step, 1 + count - start), 1)) for one in as_they_are)
                for draw in (signs if isinstance(resampler, SignFlips) else orders)[int(start == 0) :]:
                    draw[:] = resampler.draw(rng)
                found.append(correlations(_mean_basis(resampler), orders, signs))
            every = np.hstack(found)
            pvalues[resampler] = _pvalues(every[:, 0], np.abs(every[:, 1:].T))
        observed = correlations(np.full((size, 1), size**-0.5), *(one[None] for one in as_they_are))[:, 0]
        coef = each_map(columns.raw_product, pull) * columns.factor
    return ImageScore(coef, observed, np.array([pvalues[one][at] for at, one in enumerate(terms.resamplers)]))


def score_table(study: Study, terms: Frames, score: ImageScore, units: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The columns of element (iii), and each term's correlation with each voxel."""
    with single_threaded_blas():
        in_sample = terms.with_scores(_scores(study.images, score.coef))
        local = terms.with_voxels(study.images)
    widths = np.array([len(frame) for frame in terms.frames])
    maps = np.atleast_2d(score.coef)
    is_one = len(maps) == 1  # the usual formulas know nothing of several scores
    with np.errstate(divide="ignore"):
        fisher = np.arctanh(score.correlations)
    margin = np.where((widths == 1) & is_one, special.ndtri(0.975) / np.sqrt(max(units - 3, 1)), np.nan)
    columns = {
        "correlation": score.correlations,
        "correlation_lower": np.tanh(fisher - margin),
        "correlation_upper": np.tanh(fisher + margin),
        "p_image": score.pvalues,
        "in_sample_correlation": in_sample,
        "in_sample_p": special.betainc((len(study.kept) - widths - 1) / 2, widths / 2, 1 - in_sample**2)
        if is_one
        else np.nan,
        "overlap": [_overlap(row, maps, width) for row, width in zip(local, widths, strict=True)],
    }
    return pd.DataFrame(columns), local


def local_maps(study: Study, terms: Sequence[Term], local: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Each term's map on each image, and the image that each belongs to."""
    maps, images = {}, {}
    for term, row in zip(terms, local, strict=True):
        for domain, voxels in zip(study.domains, column_slices(study.domains), strict=True):
            key = term.name if len(study.domains) == 1 else f"{term.name}: {domain.name}"
            maps[key] = domain.unmask(row[voxels])
            images[key] = domain.name
    return maps, images


def _pvalues(observed: np.ndarray, null: np.ndarray) -> np.ndarray:
    return (1 + np.sum(null >= np.abs(observed) * (1 - resampling.TIE), axis=0)) / (1 + len(null))


def _times_held_out(splits: Sequence[Split], size: int) -> np.ndarray:
    return np.maximum(np.bincount(np.concatenate([test for _, test in splits]), minlength=size), 1)


def _mean_basis(resampler: Resampler) -> np.ndarray:
    """For the mean image, or that of each stratum, which no draw changes."""
    return null_basis(np.empty((resampler.size, 0)), np.ones(resampler.size), resampler.strata)


def _frame(columns: np.ndarray, shares: np.ndarray) -> np.ndarray:
    columns = columns - shares @ columns
    frame = Covariates(columns, shares).basis
    return frame * np.sign(frame @ (shares * columns[:, 0]))[:, None] if len(frame) == 1 else frame


def _overlap(local: np.ndarray, maps: np.ndarray, width: int) -> float:
    """Where either side has no sign, that of their sizes."""
    coef = maps[0] if width == 1 else np.abs(maps[0])
    if len(maps) > 1:
        coef = maps.std(axis=0)
        local = np.abs(local)
    return float(np.corrcoef(local, coef)[0, 1]) if np.ptp(coef) > 0 and np.ptp(local) > 0 else np.nan
