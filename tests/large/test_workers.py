"""On a Dask cluster the workers read and keep the rows, and a lost worker changes nothing."""

import os
import signal

import dask.array
import joblib
import numpy as np
import pytest
import zarr

import funcreg as fr
from funcreg.matrix.streamed import Keeper
from funcreg.matrix.streamed.shards import Shard, Strip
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
