"""Time and memory at ten times the subjects, and at ten times the voxels, on simulated float32 images.

python -m benchmarks.scaling
"""

import warnings
from functools import partial

import numpy as np

import funcreg as fr
from benchmarks.measure import measure
from funcreg.datasets import _volume

SIZES = {"base": (200, 24, 5476), "10 x subjects": (2000, 24, 5476), "10 x voxels": (200, 52, 54760)}
MODELS = {
    "WaveletNet": ("y ~ age + img(x)", "waveletnet"),
    "GraphNet": ("y ~ age + img(x)", "graphnet"),
    "TVL1": ("y ~ age + img(x)", "tvl1"),
    "SCAD2TV, response image": ("img(x) ~ age + y", "scad2tv"),
}


def main():
    warnings.simplefilter("ignore", fr.FuncregWarning)
    print("| tuned model | size | data MB | seconds | peak MB |\n|" + " --- |" * 5)
    for name, (formula, method) in MODELS.items():
        for size, (n, side, voxels) in [("warm-up", (40, 12, 600)), *SIZES.items()]:
            study = _volume(0, n, (side,) * 3, voxels, 50, 0.25, np.float32)
            options = {"images": {"x": study.images}, "mask": study.mask, "method": method, "n_jobs": 1}
            result = measure(partial(fr.fit, formula, study.table, **options))
            if size in SIZES:
                data = 4 * n * voxels / 2**20
                print(f"| {name} | {size} | {data:.0f} | {result.seconds:.1f} | {result.megabytes:.0f} |", flush=True)


if __name__ == "__main__":
    main()
