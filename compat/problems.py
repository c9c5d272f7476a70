"""Freshly drawn, simulated problems for the live comparisons."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

FILTERS = [("DaubExPhase", k) for k in range(1, 11)] + [("DaubLeAsymm", k) for k in range(4, 11)]
# Shapes, with the values of min.scale at which refund.wave is right.
DYADIC = [((32,), (0,)), ((64,), (0,)), ((8, 8), (2,)), ((16, 16), (2, 3)), ((8, 8, 8), (0,))]


@dataclass
class Problem:
    y: np.ndarray
    images: np.ndarray
    covariates: np.ndarray
    family: str

    @property
    def covt(self):
        return self.covariates if self.covariates.size else None

    def centred(self):
        return Problem(self.y, *(a - a.mean(axis=0) for a in (self.images, self.covariates)), self.family)


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def draw(rng, shape, family="gaussian", covariates=None, rows=None):
    """Correlated, uncentred images and covariates, with a signal weak enough not to separate two classes."""
    rows = rows or int(rng.integers(70, 130))
    noise = rng.normal(size=(rows, *shape))
    images = noise + 2 * ndimage.gaussian_filter(noise, (0, *[1.5] * len(shape)), mode="wrap") + rng.normal()
    score = images.reshape(rows, -1) @ (rng.normal(size=shape) * (rng.random(shape) < 0.2) + 0.1).ravel()
    score = (score - score.mean()) / score.std()
    count = int(rng.integers(3)) if covariates is None else covariates
    scalars = rng.normal(size=(rows, count)) + 0.3 * score[:, None]
    eta = score + scalars @ rng.normal(0, 0.4, count)
    if family == "gaussian":
        y = rng.uniform(0.5, 5) * (eta + rng.normal(size=rows)) + 3
    else:
        y = rng.binomial(1, special.expit(eta)) if family == "binomial" else rng.poisson(np.exp(0.5 * eta + 1))
    return Problem(y.astype(float), images, scalars + rng.normal(0, 3, count), family)


def draw_dyadic(rng, covariates=None, rows=None):
    """A problem that refund.wave fits, and the arguments that choose its basis."""
    (shape, scales), (wavelet_family, number) = pick(rng, DYADIC), pick(rng, FILTERS)
    problem = draw(rng, shape, pick(rng, ["gaussian", "binomial"]), covariates, rows)
    basis = {"min_scale": pick(rng, scales), "wavelet_family": wavelet_family, "filter_number": number}
    return problem, basis


def draw_regions(rng):
    """A small grid, a mask of it (whole, half of the time), and groups that count from 1 inside the mask."""
    shape = tuple(int(side) for side in rng.integers(*pick(rng, [(10, 30, 1), (4, 8, 2), (3, 5, 3)])))
    mask = rng.random(shape) < pick(rng, [0.8, 1.0])
    groups = np.zeros(shape, int)
    groups[mask] = 1 + np.arange(mask.sum()) * int(rng.integers(2, 5)) // mask.sum()
    return shape, mask, groups
