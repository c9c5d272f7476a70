"""The views of streamed images. A draw's scores are taken once, of the images as they are, and then smoothed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from funcreg.geometry import Domain
from funcreg.geometry.smoothing import ROWS_AT_ONCE, Smoother
from funcreg.inference.questions import Question
from funcreg.inference.scoring.views import SHRUNK_WIDTHS, WIDTHS, Seen, observed_correlation, strong_modes
from funcreg.matrix import ImageMatrix, LinearMap
from funcreg.matrix.base import MOSTLY_EXPLAINED
from funcreg.parallel import Runner

_SCORE_VALUES = 3 << 20
_SMOOTHED_AT_ONCE = 2 * ROWS_AT_ONCE


@dataclass(frozen=True, eq=False)
class _SmoothedImage:
    """One image among all ``size`` columns."""

    smoother: Smoother
    voxels: slice
    size: int

    def apply(self, rows: np.ndarray) -> np.ndarray:
        runs = range(0, max(len(rows), 1), _SMOOTHED_AT_ONCE)
        return np.vstack([self.smoother(rows[at : at + _SMOOTHED_AT_ONCE, self.voxels]) for at in runs])

    def transposed(self, rows: np.ndarray) -> np.ndarray:
        out = np.zeros((len(rows), self.size))
        out[:, self.voxels] = self.smoother(rows)
        return out

    def of(self, images: ImageMatrix) -> ImageMatrix:
        width = self.voxels.stop - self.voxels.start
        return images.mapped(LinearMap(self.apply, width, ROWS_AT_ONCE * max(1, 2**15 // width), self.transposed))


@dataclass(frozen=True, eq=False)
class _Lengths:
    """The squared length of each voxel's residuals in one view; and if it is also seen shrunk, what that takes."""

    sizes: list[np.ndarray]
    cut_modes: np.ndarray | None = None  # (rows, modes)
    loadings: np.ndarray | None = None  # (modes, voxels)


def look(
    images: ImageMatrix, parts: Sequence[tuple[Domain, slice]], questions: Sequence[Question], runner: Runner
) -> list[list[Seen]]:
    """For each image and then each width, what each question is told."""
    size = images.shape[1]
    centre = np.concatenate([domain.mean for domain, _ in parts])
    views = [(_SmoothedImage(d.smoother(width), voxels, size), width) for d, voxels in parts for width in WIDTHS]
    weights = np.array([question.root**2 for question in questions])
    explained = images.each(
        [partial(images.products, one.basis.T * one.root, centre, np.ones(size)) for one in questions]
    )
    whole = images.squares(weights, centre)
    left = whole - [np.sum(one**2, axis=0) for one in explained]
    rough = images.rough()
    if ((left < MOSTLY_EXPLAINED * whole) & (whole > 0)).any():
        rough = images
    least = 1e-12 if rough is images else 1e-6

    with runner.bar("Score test", sum(question.total for question in questions) + 100 * len(views)) as bar:
        lengths = []
        for view, width in views:
            seen, middle = view.of(rough), view.apply(centre[None])[0]
            squares = seen.squares(weights, middle) if width else whole[:, view.voxels]
            calls = [
                partial(_lengths, seen, middle, question, own, view.apply(fitted), least, width in SHRUNK_WIDTHS)
                for question, own, fitted in zip(questions, squares, explained, strict=True)
            ]
            lengths.append(images.each(calls, runner.cores))
            bar.update(100)
        told = []
        for number, question in enumerate(questions):
            own = [(view, by_question[number]) for (view, _), by_question in zip(views, lengths, strict=True)]
            batches = []
            for draws in _batches(question, size):
                flat = (draws * question.root.astype(np.float32)).reshape(-1, len(images))
                scores = rough.products(
                    flat if rough is not images else _outside(flat, question), centre, np.ones(size)
                )
                batches.append(list(Runner(runner.n_jobs).map(_seen, (draws, scores), own, "", "local threads")))
                bar.update(len(draws))
            told.append([_joined(by_batch) for by_batch in zip(*batches, strict=True)])
    return [list(by_question) for by_question in zip(*told, strict=True)]


def _batches(question: Question, voxels: int) -> Iterator[np.ndarray]:
    step = max(_SCORE_VALUES // (voxels * question.residuals.shape[1]), 32)
    for draws in question.batches():
        yield from np.array_split(draws, -(-len(draws) // step))


def _outside(weighted: np.ndarray, question: Question) -> np.ndarray:
    """Less the trace of the null model that rounding to single precision left in some draws times the root weights."""
    spanning = np.divide(question.basis.T, question.root, out=np.zeros(question.basis.T.shape), where=question.root > 0)
    return weighted - (weighted @ spanning.T) @ (question.basis.T * question.root)


def _lengths(
    images: ImageMatrix,
    centre: np.ndarray,
    question: Question,
    squares: np.ndarray,
    fitted: np.ndarray,
    least: float,
    is_shrunk: bool,
) -> _Lengths:
    """``squares`` are the voxels' weighted ones, and ``fitted`` their products with the null model's basis."""

    def resolved(sizes: np.ndarray) -> np.ndarray:
        return np.where(sizes > least * squares + 1e-26 * len(images) * centre**2, sizes, 0)

    sizes = squares - np.sum(fitted**2, axis=0)
    if not is_shrunk:
        return _Lengths([resolved(sizes)])
    ones = np.ones(len(centre))
    modes, cuts = strong_modes(lambda values: images.gram_times(values, centre, ones), question)
    loadings = images.products(modes.T * question.root, centre, ones)
    return _Lengths([resolved(sizes), resolved(sizes - (cuts * (2 - cuts)) @ loadings**2)], modes * cuts, loadings)


def _seen(shared: tuple[np.ndarray, np.ndarray], own: tuple[_SmoothedImage, _Lengths]) -> Seen:
    """Of a batch of draws, whose first gives the ``correlation``."""
    draws, scores = shared
    view, lengths = own
    scores = view.apply(scores)
    totals, largest = np.zeros((2, len(lengths.sizes), len(draws)))
    correlation = observed_correlation(scores[: draws.shape[1]] / np.sqrt(_or_infinite(lengths.sizes[0])))
    for number, sizes in enumerate(lengths.sizes):
        if number and lengths.cut_modes is not None:
            scores -= (draws.reshape(len(scores), -1) @ lengths.cut_modes) @ lengths.loadings
        by_draw = scores.reshape(len(draws), -1, scores.shape[1])
        squares = np.einsum("dcv,dcv->dv", by_draw, by_draw)
        totals[number] = squares @ (sizes > 0) / (sizes.sum() or np.inf)
        largest[number] = np.divide(squares, _or_infinite(sizes), out=squares).max(axis=1)
    return Seen(totals, largest, correlation)


def _or_infinite(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, np.inf)


def _joined(batches: Sequence[Seen]) -> Seen:
    totals = np.hstack([one.totals for one in batches])
    return Seen(totals, np.hstack([one.largest for one in batches]), batches[0].correlation)
