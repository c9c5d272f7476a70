"""Small simulated studies for the tests of results, reports and the command line."""

import warnings

import nibabel as nib
import numpy as np
import pandas as pd

import funcreg as fr

# The first axis runs to the left, as it does in FSL's files.
AFFINE = np.array([[-2.0, 0, 0, 10], [0, 3, 0, -20], [0, 0, 4, 5], [0, 0, 0, 1]])
LASSO = fr.WaveletNet(lam=0.1, l1_ratio=1.0, wavelet=None)
SHORT_PATH = fr.WaveletNet(lam=(1.0, 0.3, 0.1), l1_ratio=1.0, wavelet=None)


def study(shape=(6, 5), n=60, seed=0):
    """A table and its images, whose first corner drives `y` and `dx`, and differs by `sex`."""
    rng = np.random.default_rng(seed)
    images = rng.standard_normal((n, *shape))
    table = pd.DataFrame(
        {
            "participant_id": [f"sub-{row:03d}" for row in range(n)],
            "age": rng.uniform(20, 60, n).round(1),
            "sex": np.resize(["F", "M"], n),
            "site": np.resize(["a", "b", "c"], n),
        }
    )
    corner = (slice(None), *(slice(2) for _ in shape))
    images[corner] += 2.0 * (table.sex == "M").to_numpy().reshape(-1, *(1,) * len(shape))
    signal = images[corner].reshape(n, -1).sum(axis=1)
    table["y"] = (signal + 0.05 * table.age + rng.standard_normal(n)).round(3)
    table["dx"] = np.where(table.y + 3 * rng.standard_normal(n) > table.y.median(), "patient", "control")
    return table, images


def niftis(images, affine=AFFINE):
    return [nib.Nifti1Image(image, affine) for image in images]


def fit(formula, table, images, **options):
    """`fr.fit` on one core, with its warnings left to the summary. A lone source is the image x."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fr.FuncregWarning)
        images = images if isinstance(images, dict) else {"x": images}
        return fr.fit(formula, table, images=images, **{"n_jobs": 1, "method": LASSO} | options)


def words(summary):
    """A summary's text, whatever its line breaks."""
    return " ".join(str(summary).split())
