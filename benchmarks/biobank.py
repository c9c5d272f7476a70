"""Time, memory and passes on the simulated cohort of 40,000 brains, mapped from disk or held by a local cluster.

    python -m benchmarks.biobank [--rows N] [--workers N] [--kill] [--store] [--folder PATH] [work ...]

Memory is what this process allocates, and not the pages of the mapped file. With --workers, the work runs on so many
Dask processes, each limited to half of the file's size; --kill then kills one of them part-way.
"""

import argparse
import contextlib
import os
import pickle
import signal
import tempfile
import threading
import time
import warnings
from pathlib import Path

import joblib
import numpy as np
import psutil

import funcreg as fr
from funcreg.matrix.streamed import Keeper

FORMULA = "y ~ age + sex + img(x)"


def cohort(folder):
    """Simulating it takes a minute, so a folder that has it already is used again."""
    path, rest = folder / "cohort.npy", folder / "cohort.pickle"
    if not rest.exists():
        study = fr.datasets.cohort(path)
        rest.write_bytes(pickle.dumps((study.table, study.mask, study.truth)))
    return np.load(path, mmap_mode="r"), *pickle.loads(rest.read_bytes())


def tuned(method):
    def work(table, truth, **arguments):
        result = fr.fit(FORMULA, table, method=method, **arguments)
        agreement = np.corrcoef(result.maps["x"][arguments["mask"]], truth[arguments["mask"]])[0, 1]
        return f"CV error {result.cv_results.loss.min():.6f}; the map's correlation with the truth {agreement:.6f}"

    return work


def analyze(table, truth, **arguments):
    answer = fr.analyze(FORMULA, table, method="smoothridge", **arguments)
    return f"p = {answer.test.pvalue:g}; held-out R² {answer.accuracy.scores.loc['both', 'r2']:.3f}"


def voxelwise(table, truth, **arguments):
    test = fr.fit("img(x) ~ age + sex", table, method="voxelwise", **arguments).permutation_test(999, term="age")
    return f"{np.count_nonzero(test.pvalue_map <= 0.05):,} voxels significant"


WORKS = {
    "smoothridge": tuned("smoothridge"),
    "waveletnet": tuned("waveletnet"),
    "analyze": analyze,
    "voxelwise": voxelwise,
}


@contextlib.contextmanager
def watched(rows, victim):
    """Counts passes in units of all rows, and follows the memory and the bytes that go through the loopback."""
    process, done, reduce = psutil.Process(), threading.Event(), Keeper.reduce
    seen = {"passes": 0.0, "memory": 0}

    def counted(keeper, task, shared, own, *more):
        seen["passes"] += sum(len(one[0]) for one in own.values()) / rows
        if victim and seen["passes"] > 12:
            threading.Timer(0.2, os.kill, (victim.pop(), signal.SIGKILL)).start()
        return reduce(keeper, task, shared, own, *more)

    def watch():
        while not done.wait(0.02):
            sizes = process.memory_info()
            seen["memory"] = max(seen["memory"], sizes.rss - getattr(sizes, "shared", 0))

    threading.Thread(target=watch, daemon=True).start()
    Keeper.reduce = counted
    start, own, sent = time.perf_counter(), time.process_time(), loopback()
    try:
        yield seen
    finally:
        done.set()
        Keeper.reduce = reduce
    seen |= {"seconds": time.perf_counter() - start, "cpu": time.process_time() - own, "sent": loopback() - sent}


def loopback():
    return sum(one.bytes_sent for name, one in psutil.net_io_counters(pernic=True).items() if name.startswith("lo"))


@contextlib.contextmanager
def cluster(workers, size):
    """Gives the workers' process numbers. The scheduler runs in this process, and counts in its memory."""
    if not workers:
        yield []
        return
    from distributed import Client

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        Client(n_workers=workers, threads_per_worker=1, memory_limit=max(size // 2, 7 * 10**8), **options) as client,
        joblib.parallel_config(backend="dask"),
    ):
        yield list(client.run(os.getpid).values())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("works", nargs="*", help=f"any of {', '.join(WORKS)}; all by default")
    parser.add_argument("--rows", type=int, default=40_000)
    parser.add_argument("--workers", type=int, default=0)
    parser.add_argument("--kill", action="store_true")
    parser.add_argument("--store", action="store_true", help="import the images into a store, and work from that")
    parser.add_argument("--folder", type=Path, help="where the 3.7 GB of images are kept; by default a temporary one")
    options = parser.parse_args()
    warnings.simplefilter("ignore", fr.FuncregWarning)
    print(
        "| work | seconds | CPU seconds here | passes | peak GB | GB through the loopback | answer |\n|" + " --- |" * 7
    )
    with tempfile.TemporaryDirectory() as temporary:
        images, table, mask, truth = cohort(options.folder or Path(temporary))
        images, table = images[: options.rows], table[: options.rows]
        store = Path(temporary, "store") if options.store else None
        for name in options.works or WORKS:
            with cluster(options.workers, images.nbytes) as pids, watched(len(table), pids[: options.kill]) as seen:
                answer = WORKS[name](table, truth, images=images, mask=mask, store=store)
            figures = f"{seen['seconds']:.0f} | {seen['cpu']:.0f} | {seen['passes']:.0f} | {seen['memory'] / 1e9:.2f}"
            print(f"| {name} | {figures} | {seen['sent'] / 1e9:.2f} | {answer} |", flush=True)


if __name__ == "__main__":
    main()
