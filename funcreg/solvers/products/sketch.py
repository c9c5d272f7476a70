"""The strongest directions of the images' covariance, from its products with a few vectors.

They only guide a solver's steps, so they may come from rows that it holds out.
"""

import numpy as np

from funcreg.matrix import ImageMatrix

_COLUMNS = 2048  # that are held in double precision at a time


def covariance_times(images: ImageMatrix, centre: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """For each row of ``vectors``, in single precision."""
    images = images.rough()
    out = np.empty(vectors.shape, np.float32)
    step = images.vectors_at_once
    for some in (slice(start, start + step) for start in range(0, len(vectors), step)):
        scores = images.scores(vectors[some].astype(float))
        scores -= scores.mean(axis=1, keepdims=True)
        out[some] = images.products(scores, centre, np.full(len(centre), 1 / len(images)))
    return out


def nystrom(vectors: np.ndarray, products: np.ndarray) -> np.ndarray:
    """The rows F of the smallest F'F that has these ``products`` with the orthonormal ``vectors``, in their place."""
    return _turned(products, *_eigenvectors(vectors, products, 1e-6))


def principal(rows: np.ndarray, least: float = 1e-12) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of R'R down to ``least`` times the first, and its eigenvectors, in the place of the rows."""
    values, axes = _eigenvectors(rows, rows, least)
    return values, _turned(rows, values, axes)


def _turned(rows: np.ndarray, values: np.ndarray, axes: np.ndarray) -> np.ndarray:
    turn = (axes / np.sqrt(values)).T
    for some in _runs(rows):
        rows[: len(turn), some] = turn @ rows[:, some]
    return rows[: len(turn)].astype(np.float32, copy=False)


def _eigenvectors(left: np.ndarray, right: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    inner = sum((left[:, some].astype(float) @ right[:, some].T for some in _runs(left)), np.zeros((len(left),) * 2))
    values, axes = np.linalg.eigh((inner + inner.T) / 2)
    kept = np.flatnonzero(values > least * values.max(initial=0))[::-1]
    return values[kept], axes[:, kept]


def _runs(rows: np.ndarray) -> list[slice]:
    return [slice(start, start + _COLUMNS) for start in range(0, rows.shape[1], _COLUMNS)]
