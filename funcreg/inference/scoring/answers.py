"""From each image's views to the statistics of a question."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from funcreg.geometry import Domain, column_slices
from funcreg.inference.questions import Question
from funcreg.inference.scoring import by_columns, by_products
from funcreg.inference.scoring.views import WIDTHS
from funcreg.matrix import ImageMatrix
from funcreg.parallel import Runner


@dataclass(frozen=True, eq=False)
class ImageScores:
    """What the images say to one question.

    Attributes
    ----------
    statistics : ndarray, (1 + draws, statistics)
        For each view: the summed squares of the voxels' scores, and the largest over its variance.
    largest : ndarray, (1 + draws,)
        The latter for the unsmoothed voxels.
    correlation : ndarray, (voxels,)
        The observed partial correlation of each unsmoothed voxel; for several columns, a signless one.
    """

    statistics: np.ndarray
    largest: np.ndarray
    correlation: np.ndarray


def answers(
    images: ImageMatrix, domains: Sequence[Domain], questions: Sequence[Question], runner: Runner
) -> list[ImageScores]:
    """Each view is made once, for all of the questions. Several images count alike, whatever their units."""
    parts = list(zip(domains, column_slices(tuple(domains)), strict=True))
    seen = (by_products if images.is_streamed else by_columns).look(images, parts, questions, runner)
    found = []
    for number in range(len(questions)):
        by_image = [[view[number] for view in seen[at : at + len(WIDTHS)]] for at in range(0, len(seen), len(WIDTHS))]
        totals = np.array([np.concatenate([view.totals for view in own]) for own in by_image]).sum(axis=0)
        largest = np.array([np.concatenate([view.largest for view in own]) for own in by_image]).max(axis=0)
        correlation = np.concatenate([own[0].correlation for own in by_image])
        found.append(ImageScores(np.concatenate([totals, largest]).T, largest[0], correlation))
    return found
