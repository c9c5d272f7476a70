import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import psutil
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

import funcreg as fr
from funcreg.cli import main, values
from funcreg.cli.outputs import file_stems
from funcreg.families import resolve_family
from tests.results.studies import AFFINE, fit, niftis, study

PATTERN = "maps/{participant_id}.nii"
DATA = ["table.tsv", "--image", f"x={PATTERN}"]
FIT = [*DATA, "--method", "waveletnet(lam=0.1, l1_ratio=1, wavelet=None)", "--n-jobs", "1", "--out", "out"]


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table, images = study((5, 4, 1))
    Path("maps").mkdir()
    for name, image in zip(table.participant_id, niftis(images), strict=True):
        image.to_filename(f"maps/{name}.nii")
    table.to_csv("table.tsv", sep="\t", index=False)
    return table


def read(name):
    return pd.read_csv(name, sep="\t")


def test_fit_and_predict_give_what_python_does(table, capsys):
    table.loc[4, "age"], table.loc[7, "participant_id"] = -999, "=1+1"
    table.to_csv("table.tsv", sep="\t", index=False)
    options = ["--family", "binomial", "--positive", "control", "--na-values", "-999"]
    assert (
        main(["fit", "dx ~ age + img(x)", *FIT, *options, "--permutations", "19", "--confounding", "--evaluate"]) == 0
    )
    printed = capsys.readouterr()
    assert printed.out.endswith(f"{Path('out/report.html')}\n") and "warning: 2 of 60 rows" in printed.err
    expected = fit("dx ~ age + img(x)", table.replace(-999, np.nan), PATTERN, family="binomial", positive="control")
    image = nib.load("out/map_x.nii.gz")
    np.testing.assert_allclose(image.get_fdata(), expected.maps["x"], rtol=1e-6)
    np.testing.assert_array_equal(image.affine, AFFINE)
    np.testing.assert_allclose(read("out/coefficients.tsv").coefficient, expected.params)
    np.testing.assert_allclose(read("out/test_null.tsv").statistic, expected.permutation_test(19).null)
    np.testing.assert_allclose(read("out/accuracy.tsv").auc[:3], expected.evaluate().scores.auc)
    assert list(read("out/accuracy_predictions.tsv").participant_id) == list(table.participant_id.drop([4, 7]))
    assert read("out/excluded.tsv").to_numpy().tolist() == [
        [4, "sub-004", "age is missing"],
        [7, "'=1+1", "no file matches maps/=1+1.nii"],
    ]
    predict = ["predict", "out/model.funcreg", *DATA, "--na-values", "age=-999", "--out", "new.tsv"]
    assert main(predict) == 0
    np.testing.assert_allclose(read("new.tsv").probability_control, expected.fittedvalues.reindex(table.index))
    assert main(predict) == 2 and "--overwrite" in capsys.readouterr().err


def test_paths_in_a_table_start_from_its_folder_with_missing_codes_too(table, monkeypatch):
    table.assign(x="maps/" + table.participant_id + ".nii").replace({"y": {table.y[0]: -9}}).to_csv("paths.csv")
    monkeypatch.chdir("maps")
    assert main(["fit", "y ~ img(x)", "../paths.csv", *FIT[len(DATA) :], "--na-values", "y=-9"]) == 0
    assert fr.load("out/model.funcreg").nobs == 59


def test_a_response_image_gets_safe_names_and_scaled_p_values(table):
    table["sex"] = table.sex.replace({"F": "!", "M": "../m"})
    table.to_csv("table.tsv", sep="\t", index=False)
    assert main(["fit", "img(x) ~ sex", *DATA, "--method", "voxelwise", "--permutations", "99", "--out", "out"]) == 0
    expected = fit("img(x) ~ sex", table, PATTERN, method="voxelwise")
    np.testing.assert_allclose(nib.load("out/t_sex__m.nii.gz").get_fdata(), expected.t_maps["sex[T.../m]"], rtol=1e-6)
    assert nib.load("out/test_sex_neglog10p-corrected.nii.gz").get_fdata()[0, 0, 0] == 2
    assert main(["predict", "out/model.funcreg", "table.tsv", "--out", "new.nii.gz"]) == 0
    np.testing.assert_allclose(nib.load("new.nii.gz").get_fdata()[..., 9], expected.fittedvalues[9], rtol=1e-6)


def test_a_failed_analysis_keeps_the_fit_and_a_rerun_leaves_nothing_stale(table, capsys):
    command = ["fit", "y ~ img(x)", *FIT]
    assert main([*command, "--confounding", "--permutations", "19"]) == 1
    assert "confounding failed, and the other results are kept" in capsys.readouterr().err
    assert {"model.funcreg", "report.html", "test.txt"} <= set(os.listdir("out"))
    Path("out/map_mine.nii.gz").write_text("mine")
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    assert main(command) == main(["fit", "y ~ agee + img(x)", *FIT, "--overwrite"]) == 2
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before
    assert main([*command, "--overwrite"]) == 0
    assert not Path("out/test.txt").exists() and Path("out/map_mine.nii.gz").read_text() == "mine"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--out", "table.tsv/results", "--mask", "absent.nii"], "cannot be written to"),
        (["--method", "fsgll"], "Did you mean 'fsgl'"),
        (["--method", "fsgl(lambda_=1)"], "It takes lam="),
        (["--method", "fsgl(lam=open('ran', 'w'))"], "cannot be read"),
        (["--family", "huber"], "needs --delta"),
        (["--mask", "z=mask.nii"], "not an image of the formula"),
        (["--blocks", "site"], "needs --permutations"),
        (["--permutations", "9", "--term", "age"], "only when the image is the response"),
        (["--atlas", "absent.nii"], "no file absent.nii"),
        (["--cv", "1"], "at least 2"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(table, capsys, options, message):
    assert main(["fit", "y ~ age + img(x)", *FIT, *options]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and sorted(os.listdir()) == ["maps", "table.tsv"]


def test_options_become_the_objects_that_python_takes():
    assert values.method("FSGL(lam=[1, 1e-2], adaptive=true)").grids()["lam"] == (1, 0.01)
    assert values.method("wavelet_net(wavelet=haar)") == fr.WaveletNet(wavelet="haar")
    assert values.family("huber", None, "0.5,2") == fr.Huber((0.5, 2))
    links = sm.families.links
    for arguments, family in (
        (("gamma", "log"), sm.families.Gamma(links.Log())),
        (("tweedie(1.5)", "power(0.5)"), sm.families.Tweedie(links.Sqrt(), 1.5)),
        (("negative-binomial(alpha=0.3)", None), sm.families.NegativeBinomial(alpha=0.3)),
    ):
        assert resolve_family(values.family(*arguments, None)) == resolve_family(family)
    assert values.by_name("--mask", ["all.nii", "b=task=1.nii"], ["a", "b"]) == {"a": "all.nii", "b": "task=1.nii"}


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from(["fsgl(", "graphnet(", "waveletnet(", "tweedie(", "huber(", "power("]),
    st.lists(st.sampled_from([*"()[]{},-*'\0.", "lam=", "graph=", "wavelet=", "1", "1e999", "None", "x"]), max_size=6),
)
def test_any_option_text_gives_a_value_or_an_input_error(start, pieces):
    text = f"{start}{''.join(pieces)})"
    for parse in (values.method, lambda t: values.family(t, None, None), lambda t: values.family("gamma", t, None)):
        try:
            assert parse(text) is not None
        except fr.InputError as error:
            assert "\n" not in str(error)


@settings(max_examples=50, deadline=None, derandomize=True, database=None)
@given(st.sets(st.text("aA/\\.:- 2\0é", max_size=4) | st.text(min_size=90, max_size=100), max_size=8))
def test_file_stems_are_distinct_and_harmless(names):
    stems = file_stems(names).values()
    assert len({stem.casefold() for stem in stems}) == len(names)
    assert all(0 < len(stem.encode()) < 100 and not set(stem) & set("/\\.: \0") for stem in stems)


def test_a_cluster_gives_the_same_null_distribution(table):
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        options = ["--permutations", "9", "--scheduler", cluster.scheduler_address, "--n-jobs", "-1"]
        assert main(["fit", "y ~ img(x)", *FIT, *options]) == 0
        assert cluster.workers[0].state.executed_count > 0
    expected = fit("y ~ img(x)", table, PATTERN).permutation_test(9)
    np.testing.assert_allclose(read("out/test_null.tsv").statistic, expected.null)


def ends(process):
    """Whether a process ends, however slowly. An orphan may stay a zombie, which psutil's wait would sit out."""
    for _ in range(1200):
        try:
            if process.status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.1)
    return False


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_an_interrupt_stops_the_workers_and_keeps_the_fit(table):
    options = ["--permutations", "200000", "--checkpoint", "kept.json", "--n-jobs", "2"]
    command = [sys.executable, "-m", "funcreg", "fit", "y ~ img(x)", *FIT, *options]
    # A shell that starts the tests in the background would have them ignore the signal.
    process = psutil.Popen(
        command,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        while not (Path("kept.json").exists() and json.loads(Path("kept.json").read_text())["values"]):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.1)
        workers = process.children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        assert process.communicate(timeout=300)[1] == "funcreg: interrupted\n" and process.returncode == 130
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
    assert workers and all(map(ends, workers))
    assert fr.load("out/model.funcreg").nobs == 60


def test_analyze_gives_what_python_does(table, capsys):
    options = [*DATA, "--permutations", "19", "--n-jobs", "1", "--out", "out"]
    assert main(["analyze", "dx ~ age + img(x)", *options, "--method", "smoothridge(smoothness=0)"]) == 0
    chosen = {"images": {"x": PATTERN}, "n_permutations": 19, "n_jobs": 1}
    answer = fr.analyze("dx ~ age + img(x)", "table.tsv", method=fr.SmoothRidge(smoothness=0), **chosen)
    assert capsys.readouterr().out.startswith(str(answer)) and "binomial" in Path("out/answer.txt").read_text("utf-8")
    written = {path.name for path in Path("out").iterdir()}
    assert {"report.html", "model.funcreg", "confounding.tsv", "accuracy.tsv", "pattern_x.nii.gz"} <= written
    evidence = nib.load("out/test_x_neglog10p-corrected.nii.gz").get_fdata()
    np.testing.assert_allclose(10**-evidence, answer.test.pvalue_map, rtol=1e-6)

    assert main(["analyze", "img(x) ~ sex", *options]) == 2
    assert main(["analyze", "img(x) ~ sex", *options, "--overwrite"]) == 0
    assert Path("out/test_sex_regions.tsv").exists() and not Path("out/confounding.tsv").exists()


def test_the_demo_ends_by_naming_its_report(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path), "--permutations", "19", "--n-jobs", "1"]) == 0
    printed = capsys.readouterr().out
    assert "simulated" in printed and printed.endswith(f"{tmp_path / 'report.html'}\n")
    assert "Adds information" in (tmp_path / "report.html").read_text(encoding="utf-8")
    regions = pd.read_csv(tmp_path / "test_falff_regions.tsv", sep="\t")[:2]
    assert set(zip(regions.peak_label, regions.sign, np.sign(regions.x), strict=True)) == {
        ("left frontal", 1, -1),
        ("right parietal", -1, 1),
    }
    assert main(["demo", "--out", str(tmp_path)]) == 2
