"""Cross-validation of every path, with the folds in step so that a path can stop once it has turned."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from funcreg.errors import InputError
from funcreg.matrix import ImageMatrix
from funcreg.matrix.passes import PassPool, PassRunner, together
from funcreg.methods import Contender, Fitter, Path
from funcreg.models import Setting
from funcreg.models.problem import Split
from funcreg.parallel import Pool, Runner
from funcreg.tuning.folds import CV

_TIE = 1e-9  # losses that differ by less than this share are equal
_LEVEL = 0.01  # a path whose last losses are within this share of each other has levelled off


@dataclass(eq=False)
class Curve:
    """One path of one contender, with the CV loss of each candidate as far as the path was followed."""

    contender: int
    path: Path
    converged: np.ndarray
    mean: np.ndarray
    se: np.ndarray


class _Fold:
    """One fold's walks along the paths of one contender. It is not sent between processes: it starts again."""

    def __init__(self, split: Split) -> None:
        self.split = split
        self.abandoned = False  # a thread cannot be interrupted, so it is asked to stop
        self._walks: dict[int, Iterator[tuple[float, bool]]] = {}
        self._seen: dict[int, list[tuple[float, bool]]] = {}

    def __reduce__(self) -> tuple:
        return _Fold, (self.split,)

    def advance(
        self, contender: Contender, paths: Sequence[Path], horizons: dict[int, int], tol: float
    ) -> dict[int, tuple[list[tuple[float, bool]], float]]:
        """For each path asked for: the loss and convergence up to its horizon, and its ceiling."""
        if not self._seen:
            contender = contender.for_fold(self.split[0])
            self._fitter = contender.fitter(self.split[0])
            self._scorer = contender.problem.scorer(*self.split)
            self._ceilings = [self._fitter.ceiling(p.settings[0]) if p.starts_empty else 0.0 for p in paths]
        for index in horizons.keys() - self._walks.keys():
            self._walks[index] = self._walk(paths[index], self._ceilings[index], tol)
        calls = [partial(self._reach, *pair) for pair in horizons.items()]
        on_fitters([self._fitter], contender.problem.images, calls)
        return {index: (self._seen[index], self._ceilings[index]) for index in horizons}

    def forget(self, index: int) -> None:
        """Free the solver of a path that has ended."""
        self._walks.pop(index, None)

    def _reach(self, index: int, horizon: int) -> None:
        seen = self._seen.setdefault(index, [])
        while len(seen) < horizon and not self.abandoned:
            seen.append(next(self._walks[index]))

    def _walk(self, path: Path, ceiling: float, tol: float) -> Iterator[tuple[float, bool]]:
        scorer = self._scorer  # the generator must not hold this fold, or its memory would wait for the collector
        return ((scorer(fit), fit.converged) for fit in self._fitter.walk(_raised(path, ceiling).settings, tol))


def on_fitters(
    fitters: Sequence[Fitter], images: ImageMatrix, calls: Sequence[Callable[[], Any]], cores: int = 1
) -> list[Any]:
    """The result of each call. They share passes over the images only if the fitters that they use allow it."""
    return images.each(calls, cores) if all(one.is_reentrant for one in fitters) else [call() for call in calls]


def _raised(path: Path, ceiling: float) -> Path:
    if not path.starts_empty or path.along is None:
        return path
    first: Setting = path.settings[0] | {path.along: max(path.settings[0][path.along], ceiling)}
    return replace(path, settings=(first, *path.settings[1:]))


def _advance(shared: tuple, task: tuple[_Fold, dict[int, int]]) -> dict:
    contender, paths, tol = shared
    return task[0].advance(contender, paths, task[1], tol)


def fold_tolerance(tol: float) -> float:
    """A held-out loss is far less sensitive than a map, so folds need not be solved as tightly."""
    return max(tol, min(100 * tol, 1e-3))


def cross_validate(
    contenders: Sequence[Contender],
    paths: Sequence[Sequence[Path]],
    splits: Sequence[Split],
    cv: CV,
    tol: float,
    runner: Runner,
) -> list[Curve]:
    """Follow every path on every fold. The answer does not depend on how the work is shared out."""
    total = sum(len(path.settings) for some in paths for path in some)
    for contender in contenders:
        contender.problem.check_folds(splits)
    streamed = [number for number, contender in enumerate(contenders) if contender.problem.images.is_streamed]
    found: dict[int, list[Curve]] = {}

    def follow(number: int, pool: Pool | PassPool) -> None:
        found[number] = _follow(pool, number, paths[number], splits, cv, bar)

    shared = [(contender, some, fold_tolerance(tol)) for contender, some in zip(contenders, paths, strict=True)]
    with PassRunner(runner.n_jobs, runner.progress).bar("Tuning", total) as bar:
        most = contenders[-1].problem.images.solvers_at_once // (len(splits) * max(map(len, paths)))
        together([partial(follow, number, PassPool(shared[number])) for number in streamed], runner.cores, most or 1)
        for number in sorted(set(range(len(contenders))) - set(streamed)):
            with Pool(runner.n_jobs, shared[number]) as pool:
                follow(number, pool)
    curves = [curve for number in sorted(found) for curve in found[number]]
    if not any(np.isfinite(curve.mean).any() for curve in curves):
        raise InputError(
            "Every candidate overflows, or leaves the link's domain, on some held-out row. "
            "Choose a link that allows any linear predictor, such as the log, or check for extreme rows."
        )
    return curves


def _follow(
    pool: Pool | PassPool, number: int, paths: Sequence[Path], splits: Sequence[Split], cv: CV, bar: Any
) -> list[Curve]:
    folds = [_Fold(split) for split in splits]
    curves = {}
    reached = dict.fromkeys(range(len(paths)), 0)
    while reached:
        horizons = {index: _horizon(paths[index], count, cv, pool) for index, count in reached.items()}
        try:
            results = list(pool.map(_advance, [(fold, horizons) for fold in folds]))
        except BaseException:
            for fold in folds:
                fold.abandoned = True
            raise
        for index, horizon in horizons.items():
            path = paths[index]
            losses, converged = np.array([result[index][0] for result in results]).T
            mean, se = _aggregate(losses, cv)
            stops = (k for k in range(reached[index] + 1, horizon + 1) if _has_turned(losses[:k], mean[:k], path, cv))
            end = next(stops, len(path.settings) if horizon == len(path.settings) else None)
            bar.update((horizon if end is None else len(path.settings)) - reached[index])
            reached[index] = horizon
            if end is not None:
                path = _raised(path, max(result[index][1] for result in results))
                curves[index] = Curve(number, path, converged[:end].all(axis=1), mean[:end], se[:end])
                del reached[index]
                for fold in folds:
                    fold.forget(index)
    return [curves[index] for index in sorted(curves)]


def _patience(path: Path, cv: CV) -> int | None:
    return path.patience if isinstance(cv.patience, str) else cv.patience


def _least(path: Path, cv: CV) -> int:
    return path.least if cv.patience == "auto" else 0


def _horizon(path: Path, reached: int, cv: CV, pool: Pool | PassPool) -> int:
    """How far the next round goes: never past a possible stop in one process, but far on a cluster."""
    patience = _patience(path, cv)
    if patience is None:
        step = 4 if pool.shares_memory else len(path.settings)
    elif pool.shares_memory:
        step = 1 if reached else patience + 1
    else:
        step = max(reached, 3 * patience)
    return min(max(reached + step, _least(path, cv)), len(path.settings))


def _aggregate(losses: np.ndarray, cv: CV) -> tuple[np.ndarray, np.ndarray]:
    """Each candidate's loss and its standard error over the folds, both averaged over the repeats."""
    by_repeat = losses.reshape(len(losses), cv.repeats, -1)
    count = by_repeat.shape[2]
    with np.errstate(invalid="ignore", over="ignore"):
        mean = by_repeat.sum(axis=2) / count
        se = np.sqrt(((by_repeat - mean[..., None]) ** 2).sum(axis=2) / (count * max(count - 1, 1)))
    if cv.aggregate == "median":
        mean = np.median(by_repeat, axis=2)
        se = np.sqrt(np.pi / 2) * se
    return mean.sum(axis=1) / cv.repeats, se.sum(axis=1) / cv.repeats


def _has_turned(losses: np.ndarray, mean: np.ndarray, path: Path, cv: CV) -> bool:
    patience = _patience(path, cv)
    if patience is None or len(mean) < _least(path, cv):
        return False
    best = int(mean.argmin())
    if path.levels_off and cv.patience == "auto" and patience and len(mean) > 2 * patience + 1:
        recent = mean[-patience:]
        if np.isfinite(recent).all() and np.ptp(recent) < _LEVEL * recent.min():
            return True
    if len(mean) - best <= patience or not np.isfinite(mean[best]):
        return False
    after = mean[best:]
    if cv.patience != "auto":
        return int(np.sum(after > after[0] * (1 + _TIE))) >= patience
    if not np.isfinite(after[-1]):
        return True
    rises = int(np.sum(after[1:] > after[:-1] * (1 + _TIE)))
    if rises < patience or after[-1] <= after[-2]:
        return False
    # Folds differ much more than candidates do, so the rise is judged by its paired standard error.
    error = _aggregate((losses[-1] - losses[best])[None], cv)[1][0]
    return rises >= 2 * patience or bool(after[-1] - after[0] > 2 * error)


def lowest(curves: Sequence[Curve]) -> float:
    return float(min(curve.mean.min() for curve in curves))


def choose(curves: Sequence[Curve], rule: str) -> tuple[Curve, int]:
    """The chosen curve and position; of tied candidates, the first and simplest."""
    least = lowest(curves) * (1 + _TIE) + 1e-300
    curve = next(curve for curve in curves if curve.mean.min() <= least)
    position = int(np.argmax(curve.mean <= least))
    if rule == "1se" and np.isfinite(curve.se[position]):
        position = int(np.argmax(curve.mean <= least + curve.se[position]))
    return curve, position
