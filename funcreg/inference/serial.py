"""Whether the rows of a run or person form a time series, which cannot be resampled one by one."""

import numpy as np

from funcreg.data import Study
from funcreg.inference.exchange import Exchange
from funcreg.inference.flips import SignFlips
from funcreg.inference.samples import sample_columns
from funcreg.solvers.glm import Covariates
from funcreg.solvers.units import numbered, summing

_CLEAR = 2.0, 3.0  # standard errors: in what is tested, and in the images
_HINTED = 1.0, 1.0
_MOST_LEVELS = 20


def is_serial(
    study: Study, units: np.ndarray, tested: np.ndarray, nuisance: np.ndarray, on_a_hint: bool = False
) -> bool:
    """Whether successive rows of a unit are alike both in what is tested and in the rest of the images.

    Either alone is harmless: a table may be sorted by the outcome, or a series may have its trials in random order.
    A few visits of a few people give no more than a hint, which is enough where caution costs little.
    """
    least = _HINTED if on_a_hint else _CLEAR
    units = numbered(units)
    tested = _by_level(tested.reshape(len(units), -1))
    in_tested = _likeness(_left(tested, nuisance, units), units)
    if -_CLEAR[0] < in_tested < least[0]:
        return False
    in_images = _likeness(_left(sample_columns(study.images), np.hstack([nuisance, tested]), units), units)
    return bool(in_images * np.sign(in_tested) > least[1])


def about_series(
    study: Study, resampler: Exchange | SignFlips, tested: np.ndarray, nuisance: np.ndarray
) -> tuple[str, ...]:
    """A warning if single rows are resampled within blocks or groups that are time series."""
    if resampler.strata is None or not resampler.is_by_row or not is_serial(study, resampler.strata, tested, nuisance):
        return ()
    return (
        "Successive rows are alike both in the images and in what is tested, as in a time series. They were resampled "
        "one by one, so p may be far too small. Give the runs or people as groups and leave scheme and blocks out; "
        "with only a few of them, average the rows of each trial or block first.",
    )


def _by_level(tested: np.ndarray) -> np.ndarray:
    """A column of a few values may number classes, each with an effect of its own."""
    levels = np.unique(tested)
    return 1.0 * (tested == levels) if tested.shape[1] == 1 and len(levels) <= _MOST_LEVELS else tested


def _left(values: np.ndarray, design: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Residuals of unit length on the design and the units' means, without the columns that have none."""
    sizes = np.bincount(units)[:, None]
    within, others = (part - (summing(units) @ part / sizes)[units] for part in (values, design))
    others = others[:, np.linalg.norm(others, axis=0) > 1e-9 * np.linalg.norm(design, axis=0)]
    residuals = Covariates(others, np.full(len(units), 1 / len(units))).residuals(within)
    lengths = np.linalg.norm(residuals, axis=0)
    varies = lengths > 1e-9 * np.linalg.norm(values, axis=0)
    return residuals[:, varies] / lengths[varies]


def _likeness(residuals: np.ndarray, units: np.ndarray) -> float:
    """The summed products of each unit's successive rows, beyond those of a random order, in standard errors."""
    order = np.argsort(units, kind="stable")
    sizes = np.bincount(units)
    pairs = (np.diff(units[order]) == 0) & (sizes[units[order[1:]]] > 2)
    first = order[:-1][pairs]
    second = order[1:][pairs]
    # Residuals that sum to zero within a unit have a negative product by chance.
    chance = -np.bincount(units, np.sum(residuals**2, axis=1)) / np.maximum(sizes * (sizes - 1), 1)
    excess = np.einsum("iv,iv->i", residuals[first], residuals[second]) - chance[units[first]]
    return float(excess.sum() / max(np.linalg.norm(excess), 1e-12))
