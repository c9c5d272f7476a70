"""What a view of an image is, however its scores are computed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from funcreg.inference.questions import Question
from funcreg.streams import Stream

WIDTHS = (0, 1, 2, 4)  # the SDs of the smoothing, in voxels
SHRUNK_WIDTHS = (0, 1)
_MODES = 10  # they hold much of the variance and seldom the signal, so they are shrunk to the size of the next


@dataclass(frozen=True, eq=False)
class Seen:
    """What one image, at one width, says to one question."""

    totals: np.ndarray  # (as it is and perhaps shrunk, 1 + draws), as a share of the image's variance
    largest: np.ndarray
    correlation: np.ndarray


def observed_correlation(scores: np.ndarray) -> np.ndarray:
    """From the scores, (columns, voxels), of the residuals themselves on voxels of length 1."""
    return scores[0] if len(scores) == 1 else np.linalg.norm(scores, axis=0)


def strong_modes(gram_times: Callable[[np.ndarray], np.ndarray], question: Question) -> tuple[np.ndarray, np.ndarray]:
    """The leading left singular vectors of the residual images, and the share that is cut from each.

    Subspace iteration finds them roughly, which is enough: they never see the outcome, so any would be valid.
    """
    rows = len(question.root)
    frame = Stream.MODES.generator(0).standard_normal((rows, min(2 * _MODES + 4, rows)))
    for _ in range(3):
        frame = np.linalg.qr(frame - question.basis @ (question.basis.T @ frame))[0]
        frame -= question.basis @ (question.basis.T @ frame)
        trial = frame
        frame = question.residuals_of(gram_times(question.root[:, None] * trial))
    variances, rotation = np.linalg.eigh(trial.T @ frame)
    variances = variances[::-1]
    count = min(_MODES, int(np.sum(variances > 1e-10 * variances[0])) // 2) if variances[0] > 0 else 0
    return trial @ rotation[:, ::-1][:, :count], 1 - np.sqrt(variances[count] / variances[:count])
