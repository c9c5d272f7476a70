"""A small study that is treated as a large one, or is kept on disk."""

import numpy as np
import pandas as pd
from scipy import ndimage

from funcreg.results import model_of, training_of


def smooth_study(seed=0, n=160, shape=(9, 11, 6)):
    """Smooth images far from zero, with every kind of outcome."""
    rng = np.random.default_rng(seed)
    noise = 5 * ndimage.gaussian_filter(rng.standard_normal((n, *shape)), (0, 1, 1, 1), mode="wrap")
    table = pd.DataFrame({"age": rng.uniform(8, 18, n), "sex": rng.choice(["f", "m"], n), "family": np.arange(n) // 2})
    images = (noise + 0.05 * table.age.to_numpy()[:, None, None, None] + 30).astype(np.float32)
    score = noise[:, 2:5, 3:7, 1:4].mean(axis=(1, 2, 3))
    table["y"] = 1.5 * score / score.std() + 0.1 * table.age + rng.standard_normal(n)
    table["dx"] = 1 * (table.y + rng.standard_normal(n) > table.y.median())
    table["grade"] = pd.qcut(table.y + rng.standard_normal(n), 4, labels=list("abcd"))
    table["time"] = np.exp(rng.standard_normal(n) - table.y / 2)
    table["event"] = rng.random(n) < 0.8
    table["w"] = rng.uniform(0.5, 2, n)
    return table, images


def ball(shape=(9, 11, 6)):
    axes = np.meshgrid(*(np.linspace(-1, 1, length) for length in shape), indexing="ij")
    return sum(axis**2 for axis in axes) < 1.5


def maps(result):
    return model_of(result).coef


def matrix_of(result):
    return training_of(result, "a test").study.images


def mapped(images, folder):
    np.save(folder / "stack.npy", images)
    return np.load(folder / "stack.npy", mmap_mode="r")
