"""Seeded, simulated studies, at the sizes of the four papers by default.

The images are smooth and share a few strong modes, as real maps do: solvers that look quick on
white noise are often slow on these.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage, optimize, special
from scipy.spatial import cKDTree

from funcreg.arguments import as_number, check_choice

Shape = tuple[int, ...]

# The simulated atlas gives each voxel to the nearest of these points, in MNI mm, or of their mirror images.
_LOBES = {
    "frontal": (30, 35, 20),
    "central": (35, -15, 50),
    "parietal": (34, -58, 36),
    "temporal": (52, -15, -15),
    "occipital": (22, -85, 8),
    "deep": (12, -10, 5),
    "cerebellar": (22, -60, -38),
}


@dataclass(frozen=True)
class Simulation:
    """A simulated study.

    Attributes
    ----------
    images : ndarray
        Subjects first; zero outside ``mask``.
    truth : ndarray
        The true map; one for each term, the intercept first, when the image is the response.
    groups : ndarray or None
        Atlas labels from 1; zero outside ``mask``.
    names : tuple of str
        The names of those labels, if they have any.
    affine : ndarray or None
        From voxels to mm, if the images lie in a template's space.
    """

    table: pd.DataFrame
    images: np.ndarray
    mask: np.ndarray
    truth: np.ndarray
    groups: np.ndarray | None = None
    names: tuple[str, ...] = ()
    affine: np.ndarray | None = None


def _radius2(shape: Shape, centre: Sequence[float], radii: Sequence[float]) -> Any:
    axes = np.meshgrid(*(np.linspace(-1, 1, s) for s in shape), indexing="ij", sparse=True)
    return sum(((a - c) / r) ** 2 for a, c, r in zip(axes, centre, radii, strict=True))


def _ball(shape: Shape, centre: Sequence[float], radius: float) -> np.ndarray:
    return _radius2(shape, centre[: len(shape)], [radius] * len(shape)) <= 1


def _smallest_ball(shape: Shape, size: int) -> np.ndarray:
    order = np.argsort(_radius2(shape, [0] * len(shape), [1] * len(shape)), axis=None, kind="stable")
    mask = np.zeros(shape, bool)
    mask.flat[order[:size]] = True
    return mask


def _fields(rng: np.random.Generator, n: int, shape: Shape, width: float) -> np.ndarray:
    out = np.empty((n, *shape), np.float32)
    for i in range(n):
        out[i] = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), width, mode="wrap")
    out /= out[:20].std()
    return out


def _maps(rng: np.random.Generator, n: int, mask: np.ndarray) -> np.ndarray:
    out = _fields(rng, n, mask.shape, 1.2)
    modes = _fields(rng, 10, mask.shape, 4.0)
    scores = (rng.standard_normal((n, 10)) * 0.6 / np.sqrt(np.arange(1, 11))).astype(np.float32)
    for i in range(n):
        out[i] += np.tensordot(scores[i], modes, 1) + 0.3 * rng.standard_normal(mask.shape, np.float32)
    out *= mask
    return out


def _two_blobs(mask: np.ndarray, radius: float) -> np.ndarray:
    plus = _ball(mask.shape, (-0.35, 0.25, 0.1), radius)
    minus = _ball(mask.shape, (0.35, -0.3, -0.1), radius)
    return (plus.astype(float) - minus) * mask


def _people(rng: np.random.Generator, n: int) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "age": rng.uniform(7, 20, n),
            "sex": rng.choice(["F", "M"], n, p=[0.4, 0.6]),
            "iq": rng.normal(108, 14, n),
            "fd": rng.gamma(2.0, 0.045, n),
        }
    )


def _unit_score(images: np.ndarray, pattern: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    score = (images.reshape(len(images), -1) @ pattern.ravel().astype(images.dtype)).astype(float)
    return (score - score.mean()) / score.std(), pattern / score.std()


def adhd(seed: int = 0, effect: float = 0.0, n: int = 333) -> Simulation:
    """Reiss et al.: 64 x 64 slices, a binary outcome, four covariates.

    Age and sex shape both the image and the outcome. With effect=0 the image
    predicts `adhd` only through them; effect is its own log odds per SD.
    """
    rng = np.random.default_rng(seed)
    mask = _smallest_ball((64, 64), 2000)
    table = _people(rng, n)
    images = _maps(rng, n, mask)
    age = ((table.age - 13.5) / 3.75).to_numpy()
    male = (table.sex == "M").to_numpy(float)
    for value, centre in ((-age, (0.0, 0.45)), (male, (-0.1, -0.5))):
        images += (value[:, None, None] * (_ball(mask.shape, centre, 0.25) & mask)).astype(np.float32)
    score, truth = _unit_score(images, _two_blobs(mask, 0.15))
    logit = -2.2 - 1.1 * age + 1.2 * male - 0.03 * (table.iq - 108) + effect * score
    table["adhd"] = rng.binomial(1, special.expit(logit))
    return Simulation(table, images.astype(float), mask, effect * truth)


def adhd_brain(seed: int = 0, effect: float = 1.5, n: int = 333) -> Simulation:
    """The study of ``funcreg demo``: `adhd` on whole brains at 6 mm in MNI space, with a simulated atlas of 14 parts.

    The image's own effect lies in a left frontal and a right parietal ball, of which one rises as the other falls.
    Age shapes the image at the back of the brain, and sex in the right temporal lobe. The mask is that of the MNI152
    template that comes with nilearn.
    """
    from nilearn.datasets import load_mni152_brain_mask

    template = load_mni152_brain_mask()
    affine = template.affine @ np.diag([6.0, 6, 6, 1])
    mask = np.asarray(template.dataobj)[::6, ::6, ::6] > 0
    places = np.moveaxis(np.indices(mask.shape), 0, -1) @ affine[:3, :3].T + affine[:3, 3]

    def ball(*centre: float) -> np.ndarray:
        return (mask & (np.linalg.norm(places - centre, axis=-1) <= 16)).astype(np.float32)

    rng = np.random.default_rng(seed)
    table = _people(rng, n)
    age = ((table.age - 13.5) / 3.75).to_numpy()
    male = (table.sex == "M").to_numpy(float)
    network = ball(-32, 34, 28) - ball(36, -56, 28)
    images = _fields(rng, n, mask.shape, 0.8) * mask
    images += np.multiply.outer(-age, ball(0, -80, 10)) + np.multiply.outer(male, ball(50, -20, -10))
    images += np.multiply.outer(rng.standard_normal(n), network)
    score, truth = _unit_score(images, network)
    logit = -2.2 - 1.1 * age + 1.2 * male - 0.03 * (table.iq - 108) + effect * score
    table["adhd"] = rng.binomial(1, special.expit(logit))
    sides = {"left": (-1, 1, 1), "right": (1, 1, 1)}
    centres = {f"{side} {lobe}": np.multiply(sign, at) for side, sign in sides.items() for lobe, at in _LOBES.items()}
    groups = (1 + cKDTree(list(centres.values())).query(places)[1]) * mask
    return Simulation(table, images, mask, effect * truth, groups, tuple(centres), affine)


def _volume(seed: int, n: int, shape: Shape, size: int, n_groups: int, radius: float, dtype: type) -> Simulation:
    rng = np.random.default_rng(seed)
    mask = _smallest_ball(shape, size)
    table = _people(rng, n)
    images = _maps(rng, n, mask)
    score, truth = _unit_score(images, _two_blobs(mask, radius))
    table["y"] = score + 0.05 * table.age + rng.standard_normal(n)
    table["dx"] = (table.y > table.y.median()).astype(int)
    points = np.argwhere(mask)
    groups = np.zeros(shape, int)
    groups[mask] = 1 + cKDTree(points[rng.choice(size, n_groups, replace=False)]).query(points)[1]
    return Simulation(table, images.astype(dtype, copy=False), mask, truth, groups)


def abide(seed: int = 0, n: int = 175) -> Simulation:
    """Beer et al.: 5,476 voxels in 50 groups; outcomes `y` and `dx`."""
    return _volume(seed, n, (24, 24, 24), 5476, 50, 0.25, np.float64)


def brain(seed: int = 0, n: int = 200) -> Simulation:
    """A whole brain at 4 mm: 26,630 voxels in 100 groups; outcomes `y` and `dx`."""
    return _volume(seed, n, (40, 48, 40), 26630, 100, 0.2, np.float64)


def shop(seed: int = 0, n: int = 1882) -> Simulation:
    """Grosenick et al.'s size: 1,882 trials of 25 subjects, 186,410 features, float32."""
    study = _volume(seed, n, (72, 80, 72), 186410, 400, 0.15, np.float32)
    study.table["subject"] = np.arange(n) % 25
    return study


def cohort(path: str | os.PathLike[str], seed: int = 0, n: int = 40000) -> Simulation:
    """A biobank at 4 mm: 26,630 voxels; outcomes `y` and `dx`.

    The images are written to ``path``, a .npy file of float16 (3.7 GB at full size), and mapped from there.
    """
    rng = np.random.default_rng(seed)
    mask = _smallest_ball((34, 40, 34), 26630)
    table = _people(rng, n)
    modes = _fields(rng, 10, mask.shape, 4.0)
    truth = _two_blobs(mask, 0.2)
    images = np.lib.format.open_memmap(path, "w+", np.float16, (n, *mask.shape))
    score = np.empty(n)
    for start in range(0, n, 500):
        rows = slice(start, min(start + 500, n))
        block = _fields(rng, rows.stop - start, mask.shape, 1.2)
        loadings = rng.standard_normal((len(block), 10)) * 0.6 / np.sqrt(np.arange(1, 11))
        loadings[:, 0] += 0.1 * (table.age[rows] - 13.5)
        noise = 0.3 * rng.standard_normal(block.shape, np.float32)
        block += np.tensordot(loadings.astype(np.float32), modes, 1) + noise
        images[rows] = block * mask
        score[rows] = np.tensordot(block, truth.astype(np.float32), 3)
    images.flush()
    table["y"] = (score - score.mean()) / score.std() + 0.05 * table.age + rng.standard_normal(n)
    table["dx"] = (table.y > table.y.median()).astype(int)
    return Simulation(table, np.load(path, mmap_mode="r"), mask, truth / score.std())


def _responses(rng: np.random.Generator, table: pd.DataFrame, truth: np.ndarray, sigma: float) -> Simulation:
    n = len(table)
    shape = truth.shape[1:]
    design = np.column_stack([np.ones(n), table.to_numpy(float)])
    noise = _fields(rng, n, shape, 2.0) + rng.standard_normal((n, *shape))
    return Simulation(table, np.tensordot(design, truth, 1) + sigma * noise, np.ones(shape, bool), truth)


def regions(seed: int = 0, sigma: float = 1.0, n: int = 100) -> Simulation:
    """Chen et al.'s simulation, `img(y) ~ x1 + x2`; the three true images are ours."""
    rng = np.random.default_rng(seed)
    truth = np.zeros((3, 64, 64))
    truth[0, 8:24, 8:28] = 1.0
    truth[0, 40:56, 36:56] = -1.0
    truth[1] = 1.5 * _ball((64, 64), (0.3, -0.3), 0.35)
    truth[2] = _ball((64, 64), (-0.2, 0.3), 0.55) & ~_ball((64, 64), (-0.2, 0.3), 0.25)
    table = pd.DataFrame(rng.uniform(0, 2, (n, 2)), columns=["x1", "x2"])
    return _responses(rng, table, truth, sigma)


def hippocampus(seed: int = 0, n: int = 403) -> Simulation:
    """Chen et al.'s application size, `img(y) ~ male + age + ad + score`; `male` has no effect."""
    rng = np.random.default_rng(seed)
    shape = (150, 100)
    table = pd.DataFrame(
        {
            "male": rng.integers(0, 2, n),
            "age": rng.uniform(55, 92, n),
            "ad": rng.integers(0, 2, n),
            "score": rng.integers(1, 37, n),
        }
    )
    truth = np.zeros((5, *shape))
    truth[0] = 5 + _fields(rng, 1, shape, 8.0)[0]
    truth[2] = -0.02 * _ball(shape, (0.4, 0.3), 0.3)
    truth[3] = -0.4 * _ball(shape, (-0.3, -0.2), 0.35)
    truth[4] = 0.02 * _ball(shape, (0.5, -0.5), 0.25)
    return _responses(rng, table, truth, 0.5)


def _layout(rng: np.random.Generator, arrangement: str) -> np.ndarray:
    """Sixteen groups of 25 pixels on a 20 x 20 grid, in one of Beer et al.'s three arrangements."""
    rows, columns = np.indices((20, 20))
    if arrangement == "C":
        return 1 + 4 * (rows % 4) + columns % 4
    # Each 5 x 5 block is cut into a 3 x 3 square, three 2 x 2 squares and two dominoes; under "B"
    # the pieces of each kind are dealt to the groups at random.
    pieces = np.array([[0, 0, 0, 1, 1], [0, 0, 0, 1, 1], [0, 0, 0, 2, 2], [3, 3, 4, 2, 2], [3, 3, 4, 5, 5]])
    owners = np.array([rng.permutation(16) if arrangement == "B" else np.arange(16) for _ in range(6)])
    return 1 + owners[pieces[rows % 5, columns % 5], 4 * (rows // 5) + columns // 5]


def scenario(name: str = "1A", seed: int = 0, n: int = 50) -> Simulation:
    """One of Beer et al.'s nine scenarios, `y ~ img(x)`, on layouts of our own made to their description.

    The images are 20 x 20 white noise, and the true coefficients are 3 in one group. The groups are
    whole squares (A), scattered pieces (B) or scattered pixels (C). In 4 to 6 and in 9, 40% of those
    coefficients are zero, and in 7, 80%. In 8 and 9 the true pixels cut across the groups.
    """
    names = ("1A", "2B", "3C", "4A", "5B", "6C", "7B", "8B", "9B")
    check_choice("name", name, names)
    design = np.random.default_rng(0)  # the layout is the same for every seed
    groups = _layout(design, name[1])
    active = np.flatnonzero((_layout(design, "B") if name[0] in "89" else groups) == 6)
    truth = np.zeros((20, 20))
    truth.flat[active[: (25, 25, 25, 15, 15, 15, 5, 25, 15)[names.index(name)]]] = 3.0
    rng = np.random.default_rng(seed)
    images = rng.standard_normal((n, 20, 20))
    table = pd.DataFrame({"y": np.tensordot(images, truth, 2) + 2 * rng.standard_normal(n)})
    return Simulation(table, images, np.ones((20, 20), bool), truth, groups)


def _peaks(shape: Shape, pattern: str) -> np.ndarray:
    """A broad hill beside a broad hollow, or a few sharp peaks."""
    if pattern == "smooth":
        hill, hollow = _radius2(shape, (-0.1, -0.4), (0.1, 0.2)), _radius2(shape, (-0.4, 0.7), (0.15, 0.1))
        return np.exp(-hill / 2) - np.exp(-hollow / 2)
    centres = ((-0.6, -0.5), (-0.5, 0.3), (-0.1, -0.1), (0.2, 0.6), (0.5, -0.6), (0.65, 0.1))
    heights = (4, 5, 3, 4, 5, 3)
    widths = (0.15, 0.2, 0.25, 0.15, 0.2, 0.3)
    distances = (np.sqrt(_radius2(shape, c, (w, w))) for c, w in zip(centres, widths, strict=True))
    return np.sum([height / (1 + distance) ** 4 for height, distance in zip(heights, distances, strict=True)], axis=0)


def _log_odds_per_sd(score: np.ndarray, r2: float) -> float:
    """The slope at which the true probabilities are expected to explain the share ``r2`` of the deviance."""

    def excess(slope: float) -> float:
        chance = special.expit(slope * score)
        return float(1 - np.mean(special.entr(chance) + special.entr(1 - chance)) / np.log(2) - r2)

    return optimize.brentq(excess, 0, 1e4)


def eigenimages(
    seed: int = 0, pattern: str = "smooth", r2: float = 0.5, family: str = "gaussian", n: int = 500, side: int = 64
) -> Simulation:
    """Reiss et al.'s comparison, `y ~ img(x)`: square images that are random sums of 32 eigenimages.

    Their eigenimages came from 33 PET slices; ours come from 33 smooth random fields. The true map,
    "smooth" or "bumps", is ours too, and explains the share `r2` of the deviance. `y_again` is a second
    draw of the outcome, "gaussian" with unit noise or "binomial", for the same images.
    """
    check_choice("pattern", pattern, ("smooth", "bumps"))
    check_choice("family", family, ("gaussian", "binomial"))
    r2 = as_number("r2", r2, above=0, most=0.95)
    shape = (side, side)
    design = np.random.default_rng(0)  # the eigenimages are the same for every seed
    slices = (_fields(design, 33, shape, side / 12.8) + 0.5 * _fields(design, 33, shape, side / 32)).astype(float)
    rng = np.random.default_rng(seed)
    # Normal weights on the centred slices give each eigenimage a normal score with its eigenvalue as variance.
    images = np.tensordot(rng.standard_normal((n, 33)) / np.sqrt(32), slices - slices.mean(axis=0), 1)
    score, truth = _unit_score(images, _peaks(shape, pattern))
    if family == "gaussian":
        slope = np.sqrt(r2 / (1 - r2))
        outcomes = slope * score + rng.standard_normal((2, n))
    else:
        slope = _log_odds_per_sd(score, r2)
        outcomes = rng.binomial(1, special.expit(slope * score), (2, n))
    return Simulation(pd.DataFrame(outcomes.T, columns=["y", "y_again"]), images, np.ones(shape, bool), slope * truth)


def trials(seed: int = 0, n_subjects: int = 25, n_trials: int = 40) -> Simulation:
    """A decoding study after Grosenick et al., `buy ~ img(bold)`: 12 x 12 x 5 voxels by 4 time points.

    One region raises the odds of buying early in a trial, and another lowers them late. Each `subject`
    has a mean image and a readiness to buy of their own. In the twentieth of trials that are `spoiled`,
    as by head motion, strong noise is added to the image after the choice is made.
    """
    rng = np.random.default_rng(seed)
    shape = (12, 12, 5, 4)
    subject = np.repeat(np.arange(n_subjects), n_trials)
    early, late = _ball(shape[:3], (-0.45, -0.4, 0), 0.55), _ball(shape[:3], (0.45, 0.4, 0), 0.55)
    images = _fields(rng, len(subject), shape, 1.0).astype(float)
    score, truth = _unit_score(images, early[..., None] * [1.0, 1, 0, 0] - late[..., None] * [0.0, 0, 1, 1])
    buy = rng.binomial(1, special.expit(3 * score + 1.5 * rng.standard_normal(n_subjects)[subject]))
    spoiled = rng.random(len(subject)) < 0.05
    images += 0.5 * _fields(rng, n_subjects, shape, 1.0)[subject]
    images += 4 * spoiled[:, None, None, None, None] * _fields(rng, len(subject), shape, 1.5)
    table = pd.DataFrame({"subject": subject, "buy": buy, "spoiled": spoiled})
    return Simulation(table, images, np.ones(shape, bool), 3 * truth)
