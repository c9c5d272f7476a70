"""The views of images in memory: each image is smoothed, and its voxels are taken a run at a time."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from funcreg.geometry import Domain
from funcreg.geometry.smoothing import ROWS_AT_ONCE, Smoother
from funcreg.inference.questions import Question
from funcreg.inference.scoring.views import SHRUNK_WIDTHS, WIDTHS, Seen, observed_correlation, strong_modes
from funcreg.matrix import ImageMatrix, LinearMap
from funcreg.parallel import Runner

_DRAWS_AT_A_TIME = 1024


def look(
    images: ImageMatrix, parts: Sequence[tuple[Domain, slice]], questions: Sequence[Question], runner: Runner
) -> list[list[Seen]]:
    """For each image and then each width, what each question is told."""
    views = [(domain, voxels, width) for domain, voxels in parts for width in WIDTHS]
    shared = images, [(question, question.draws()) for question in questions]
    return list(runner.map(_look, shared, views, "Score test", prefer="local threads"))


def _look(shared: tuple[ImageMatrix, Sequence[tuple]], view: tuple[Domain, slice, int]) -> list[Seen]:
    images, questions = shared
    domain, voxels, width = view
    if width or domain.size < images.shape[1]:
        # Less their mean, the images keep their differences in single precision.
        smooth = partial(_smoothed, domain.smoother(width), voxels, domain.mean)
        images = images.mapped(LinearMap(smooth, domain.size, ROWS_AT_ONCE * max(1, 2**17 // domain.mask.size)))
    return [_scores(images, question, draws, width in SHRUNK_WIDTHS) for question, draws in questions]


def _smoothed(smoother: Smoother, voxels: slice, mean: np.ndarray, block: np.ndarray) -> np.ndarray:
    return smoother((block[:, voxels] - mean).astype(np.float32))


def _gram_times(images: ImageMatrix, values: np.ndarray) -> np.ndarray:
    product = np.zeros_like(values)
    for _, block in images.column_blocks():
        product += block @ (block.T @ values)
    return product


def _scores(images: ImageMatrix, question: Question, draws: np.ndarray, shrunk: bool) -> Seen:
    modes, cuts = strong_modes(partial(_gram_times, images), question) if shrunk else (None, None)
    totals, largest = np.zeros((2, 1 + shrunk, len(draws)))
    variance = np.zeros(1 + shrunk)
    correlation = np.empty(images.shape[1])
    for voxels, block, least in _residual_blocks(images, question):
        versions = [block] if modes is None else [block, block - (modes * cuts) @ (modes.T @ block)]
        for number, residuals in enumerate(versions):
            sizes = np.einsum("ij,ij->j", residuals, residuals)
            sizes[sizes <= least] = 0
            unit = (residuals / np.sqrt(np.where(sizes > 0, sizes, np.inf))).astype(np.float32)
            variance[number] += sizes.sum()
            scale = sizes.max() or 1.0
            for some in (slice(at, at + _DRAWS_AT_A_TIME) for at in range(0, len(draws), _DRAWS_AT_A_TIME)):
                squares = _squared_scores(draws[some], unit)
                totals[number, some] += scale * (squares @ (sizes / scale).astype(np.float32)).astype(float)
                np.maximum(largest[number, some], squares.max(axis=1), out=largest[number, some])
            if number == 0:
                correlation[voxels] = observed_correlation(draws[0] @ unit)
    return Seen(totals / np.where(variance > 0, variance, np.inf)[:, None], largest, correlation)


def _squared_scores(draws: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """(draws, voxels), summed over the columns of each draw."""
    scores = draws.reshape(-1, len(unit)) @ unit
    np.square(scores, out=scores)
    return scores if draws.shape[1] == 1 else scores.reshape(len(draws), -1, unit.shape[1]).sum(axis=1)


def _residual_blocks(images: ImageMatrix, question: Question) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Runs of voxels less their regression on the null model, with the sum of squares that is mere rounding."""
    for voxels, block in images.column_blocks():
        block = block - block[0]
        yield voxels, question.residuals_of(block), 1e-12 * (question.root**2 @ block**2)
