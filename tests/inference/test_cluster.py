"""Work on other processes, lost workers and resumed runs all give the serial answer."""

import json
import os
import signal
import subprocess
import sys
import time

import joblib
import numpy as np
import pandas as pd
import pytest

import funcreg as fr
from funcreg.inference import permutation
from tests.helpers import fit, small_study

LASSO = fr.WaveletNet(l1_ratio=1)


def model(**options):
    return fit("y ~ age + img(x)", *small_study(), **{"method": LASSO} | options)


def test_folds_tiles_and_permutations_on_dask(client):
    simulated = fr.datasets.regions()

    def run(n_jobs):
        result = model(n_jobs=n_jobs)
        tiled = fit("img(x) ~ x1", simulated.table, simulated.images, method=fr.TVL1(lam=0.2, tile=32), n_jobs=n_jobs)
        return result.cv_results, result.permutation_test(12).null, tiled.maps["x1"], tiled.permutation_test(99).null

    with joblib.parallel_config(backend="dask", client=client):
        remote = run(-1)
    serial = run(1)
    pd.testing.assert_frame_equal(remote[0], serial[0], check_exact=True)
    for ours, theirs in zip(remote[1:], serial[1:], strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_a_worker_killed_midway_changes_nothing(client, tmp_path, monkeypatch):
    result, statistic, marker = model(), permutation._statistic, tmp_path / "killed"
    serial = result.permutation_test(40).null

    def fatal_once(shared, number):
        if number == 20 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return permutation._statistic(shared, number) if number else statistic(shared, number)

    monkeypatch.setattr(permutation, "_statistic", fatal_once)
    with joblib.parallel_config(backend="dask", client=client):
        np.testing.assert_array_equal(result.permutation_test(40, n_jobs=-1).null, serial)
    assert marker.exists()
    client.wait_for_workers(2, timeout=300)  # closing a cluster while a worker restarts can time out


def test_a_killed_run_resumes_to_the_same_answer(tmp_path, monkeypatch, pytestconfig):
    path = tmp_path / "checkpoint.json"
    script = (
        "import sys; from tests.inference.test_cluster import model; from funcreg.inference import resampling;"
        "resampling._SAVE_EVERY = 0; model().permutation_test(10**6, checkpoint=sys.argv[1])"
    )
    with subprocess.Popen([sys.executable, "-c", script, path], cwd=pytestconfig.rootpath) as process:
        while process.poll() is None and not (path.exists() and len(json.loads(path.read_text())["values"]) >= 5):
            time.sleep(0.01)
        process.kill()
    done = len(json.loads(path.read_text())["values"])
    whole, statistic, computed = model().permutation_test(done + 6), permutation._statistic, []
    monkeypatch.setattr(
        permutation, "_statistic", lambda shared, number: computed.append(number) or statistic(shared, number)
    )
    np.testing.assert_array_equal(model().permutation_test(done + 6, checkpoint=path).null, whole.null)
    assert computed == list(range(done, done + 6))
    assert done >= 5


def test_a_checkpoint_of_other_data_or_settings_is_refused(tmp_path):
    path = tmp_path / "checkpoint.json"
    model().permutation_test(3, checkpoint=path)
    kept = path.read_text()
    for other, options in [
        (fit("y ~ age + img(x)", *small_study(seed=1), method=LASSO), {}),
        (model(method=fr.WaveletNet(l1_ratio=0.5)), {}),
        (model(method=fr.WaveletNet(l1_ratio=1, wavelet="db2")), {}),
        (model(cv=4), {}),
        (model(), {"scheme": "y-residuals"}),
        (model(), {"blocks": "sex"}),
    ]:
        with pytest.raises(fr.InputError, match="other data or settings"):
            other.permutation_test(3, checkpoint=path, **options)
    assert path.read_text() == kept
    path.write_text("age,sex")
    with pytest.raises(fr.InputError, match="not a funcreg checkpoint"):
        model().permutation_test(3, checkpoint=path)
