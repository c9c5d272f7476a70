"""On a Dask cluster the workers read and keep the rows, and a lost worker changes nothing."""

import os
import signal

import dask.array
import joblib
import numpy as np
import pytest
import zarr
from distributed import Client

import funcreg as fr
from funcreg.matrix.streamed import Keeper, StreamedMatrix, cluster
from funcreg.matrix.streamed.shards import Shard, Strip
from funcreg.matrix.streamed.sources import ArraySource
from funcreg.parallel import Runner
from tests.helpers import assert_close, fit
from tests.large.studies import ball, mapped, maps, smooth_study

USUAL = "y ~ age + sex + img(x)"
NET = fr.WaveletNet(lam=(0.3, 0.15), l1_ratio=1)

pytestmark = [pytest.mark.usefixtures("in_place")]


@pytest.fixture
def nothing_is_read_here(monkeypatch):
    def forbid():
        for owner, name in [(Shard, "blocks"), (Strip, "loaded")]:
            monkeypatch.setattr(owner, name, lambda *_: pytest.fail("the client read the images"))

    return forbid


def rows_held(client):
    def count(dask_worker):
        return sum(len(value) for value in dask_worker.data.values() if isinstance(value, Shard))

    return sorted(client.run(count).values())


@pytest.mark.parametrize("holder", ["map", "zarr", "dask", "store"])
def test_the_workers_read_their_own_rows(holder, client, tmp_path, nothing_is_read_here):
    table, images = smooth_study(n=256)
    options = {"mask": ball(), "method": NET, "cv": 2}
    usual = fit(USUAL, table, images, **options)
    lying = {
        "map": lambda: mapped(images, tmp_path),
        "zarr": lambda: zarr.create_array(tmp_path / "a.zarr", data=images, chunks=(50, *images.shape[1:])),
        "dask": lambda: dask.array.from_array(images, chunks=(70, 5, 11, 6)) * 1,
        "store": lambda: images,
    }[holder]()
    nothing_is_read_here()
    with joblib.parallel_config(backend="dask", client=client):
        found = fit(USUAL, table, lying, store=tmp_path / "s" if holder == "store" else None, n_jobs=-1, **options)
    assert_close(maps(found), maps(usual), 1e-8)
    assert min(rows_held(client)) >= 128


def test_tests_on_the_workers(client, tmp_path, nothing_is_read_here):
    table, images = smooth_study(n=256)
    table["y"] = np.roll(table.y, 1)

    def run(images):
        scalar = fit(USUAL, table, images, method=fr.WaveletNet(lam=0.1, l1_ratio=1), mask=ball(), n_jobs=-1)
        response = fit("img(x) ~ age + sex", table, images, method="voxelwise", mask=ball(), n_jobs=-1)
        return scalar.permutation_test(99, statistic="score"), response.permutation_test(99, term="sex")

    expected = run(images)
    nothing_is_read_here()
    with joblib.parallel_config(backend="dask", client=client):
        found = run(mapped(images, tmp_path))
    assert [one.pvalue for one in found] == [one.pvalue for one in expected]
    np.testing.assert_array_equal(found[1].pvalue_map, expected[1].pvalue_map)


@pytest.mark.parametrize("holder", ["map", "zarr"])
def test_workers_that_cannot_see_the_file_are_sent_their_rows(holder, client, tmp_path, monkeypatch):
    table, images = smooth_study(n=256)
    if holder == "map":
        lying = mapped(images, tmp_path)
        fit(USUAL, table, lying, method=NET, cv=2)
        os.remove(tmp_path / "stack.npy")
    else:
        monkeypatch.chdir(tmp_path)  # which the workers do not follow
        lying = zarr.create_array("a.zarr", data=images, chunks=(50, *images.shape[1:]))
    with joblib.parallel_config(backend="dask", client=client):
        found = fit(USUAL, table, lying, method=NET, mask=ball(), cv=2, n_jobs=-1)
    assert_close(maps(found), maps(fit(USUAL, table, images, method=NET, mask=ball(), cv=2)), 1e-8)


def test_a_worker_killed_midway_changes_nothing(client, tmp_path, monkeypatch, make_large):
    make_large()
    table, images = smooth_study(n=256)
    options = {"mask": ball(), "method": fr.SmoothRidge(smoothness=1, standardize="pooled"), "n_jobs": -1}
    usual = fit(USUAL, table, images, **options)
    reduce, passes = Keeper.reduce, []
    victim = min(client.run(os.getpid).values())

    def fatal(*arguments):
        passes.append(1)
        if len(passes) == 10:
            os.kill(victim, signal.SIGKILL)
        return reduce(*arguments)

    monkeypatch.setattr(Keeper, "reduce", fatal)
    with joblib.parallel_config(backend="dask", client=client):
        found = fit(USUAL, table, mapped(images, tmp_path), **options)
    client.wait_for_workers(2, timeout=300)  # closing a cluster while a worker restarts can time out
    assert len(passes) > 10 and victim not in client.run(os.getpid).values()
    assert_close(maps(found), maps(usual), 1e-6)


def shards_of(client):
    """For each worker, whether it keeps each of its shards in memory."""

    def kept(dask_worker):
        return sorted(not value.lies_elsewhere for value in dask_worker.data.values() if isinstance(value, Shard))

    return sorted(client.run(kept).values())


def test_a_late_worker_takes_the_rows_that_the_first_had_no_room_for(tmp_path, monkeypatch):
    values = np.random.default_rng(0).standard_normal((512, 1000))
    strip = Strip(ArraySource(mapped(values, tmp_path)), np.arange(512), np.arange(1000))
    images = StreamedMatrix.of(Keeper([strip], Runner(-1)), np.float64, np.zeros(1000), False)
    coef = np.arange(1000.0)
    # Each of the eight shards takes 0.52 MB. The workers are threads of this process, so they must not watch its size.
    monkeypatch.setattr(cluster, "_WORKING_BYTES", 0)
    unwatched = {f"distributed.worker.memory.{key}": False for key in ("spill", "pause", "terminate")}
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set(unwatched),
        Client(n_workers=1, threads_per_worker=1, memory_limit=3_900_000, set_as_default=False, **options) as client,
        joblib.parallel_config(backend="dask", client=client),
    ):
        assert_close(images.times(coef), values @ coef, 1e-12)
        assert shards_of(client) == [[False] * 4 + [True] * 4]
        client.cluster.scale(2)
        client.wait_for_workers(2, timeout=300)
        assert_close(images.times(coef), values @ coef, 1e-12)
        assert shards_of(client) == [[True] * 4] * 2
