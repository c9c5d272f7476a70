"""Principal and partial least squares directions of weighted columns.

``columns`` is (features, rows), already multiplied by the root of the rows' weights. Each function
returns at most ``count`` directions, (features, k), and fewer where the data have no more.
"""

import numpy as np
from scipy import linalg

from funcreg.solvers.orthogonal import orthogonal_part

_FEW = 0.2  # up to this share of the eigenvectors, it is quicker to find only those


def principal_directions(columns: np.ndarray, count: int) -> np.ndarray:
    """The leading left singular vectors, through the smaller Gram matrix."""
    wide = columns.shape[0] > columns.shape[1]
    gram = columns.T @ columns if wide else columns @ columns.T
    if 0 < count <= _FEW * len(gram):
        values, vectors = linalg.eigh(gram, subset_by_index=(len(gram) - count, len(gram) - 1))
    else:
        values, vectors = np.linalg.eigh(gram)
    leading = np.flatnonzero(values > 1e-13 * values[-1])[::-1][:count]
    return columns @ (vectors[:, leading] / np.sqrt(values[leading])) if wide else vectors[:, leading]


def partial_least_squares_directions(columns: np.ndarray, response: np.ndarray, count: int) -> np.ndarray:
    """Orthonormal weights whose first k span the first k components of single-response PLS."""
    directions = np.empty((0, columns.shape[0]))
    scores = np.empty((0, columns.shape[1]))
    least = 1e-10 * np.linalg.norm(columns @ response)
    for _ in range(count):
        direction = orthogonal_part(columns @ orthogonal_part(response, scores), directions)
        if not np.linalg.norm(direction) > least:
            break
        direction /= np.linalg.norm(direction)
        score = orthogonal_part(direction @ columns, scores)
        directions = np.vstack([directions, direction])
        scores = np.vstack([scores, score / np.linalg.norm(score)])
    return directions.T
