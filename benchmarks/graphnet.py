"""Tuned GraphNet beside nilearn's SpaceNet, both at their defaults, over five seeds of the simulated brain.

    python -m benchmarks.graphnet

Each fits 200 subjects and is scored on 500 more. Times are warm CPU seconds on one core.
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import funcreg as fr
from benchmarks import peers
from benchmarks.measure import measure

TRAIN, NEW = slice(200), slice(200, None)


def fit(study):
    images = {"x": study.images[TRAIN]}
    return fr.fit("y ~ img(x)", study.table[TRAIN], images=images, method="graphnet", n_jobs=1, progress=False)


def compare(seed):
    """Our seconds and SpaceNet's, and then the two held-out R²."""
    study = fr.datasets.brain(seed, n=700)
    y, new = study.table.y.to_numpy(), study.images[NEW]
    ours = measure(partial(fit, study), clock=time.process_time)
    peer = partial(peers.spacenet, "graph-net", study.images[TRAIN], y[TRAIN], study.mask)
    theirs = measure(peer, clock=time.process_time)
    predictions = ours.value.predict(study.table[NEW], {"x": new}), theirs.value[1](new)
    return ours.seconds, theirs.seconds, *(1 - np.mean((y[NEW] - one) ** 2) / y[NEW].var() for one in predictions)


def show(label, ours, theirs, our_r2, their_r2):
    print(f"| {label} | {ours:.1f} | {theirs:.1f} | {theirs / ours:.1f}x | {our_r2:.4f} | {their_r2:.4f} |", flush=True)


def main():
    warnings.simplefilter("ignore", fr.FuncregWarning)
    print("| seed | our seconds | SpaceNet's | times ours | our held-out R² | SpaceNet's |\n|" + " --- |" * 6)
    rows = []
    with threadpool_limits(1):
        small = fr.datasets.abide(n=40)
        fit(small)
        peers.spacenet("graph-net", small.images, small.table.y.to_numpy(), small.mask)
        for seed in range(5):
            rows.append(compare(seed))
            show(seed, *rows[-1])
    means = np.mean(rows, axis=0)
    show("mean", *means)
    sys.exit("Our accuracy was worse." if means[2] < means[3] else 0)


if __name__ == "__main__":
    main()
