"""The R package's page in the manual, and what it assumes of Python. ``make rcheck`` runs the package's own tests."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import funcreg as fr
from funcreg.cli import bridge, main
from funcreg.cli.bridge.actions import ACTIONS
from funcreg.cli.bridge.replies import write_reply
from funcreg.data.formula.functions import FUNCTIONS
from funcreg.data.tables.rfiles import read_r_list

PACKAGE = Path(__file__).parent / "funcreg"
PAGE = Path(__file__).parents[1] / "docs" / "r-package.md"


@pytest.fixture
def rscript(tmp_path):
    """Runs R code in ``tmp_path``, and gives what it prints."""
    if shutil.which("Rscript") is None:
        assert os.environ.get("CI", "").lower() != "true", "CI must run this test against R."
        pytest.skip("R is absent")

    def run(code):
        (tmp_path / "script.R").write_text(code, encoding="utf-8")
        variables = os.environ | {"FUNCREG_PYTHON": sys.executable, "R_LIBS": str(tmp_path)}
        done = subprocess.run(
            ["Rscript", "--vanilla", "script.R"], cwd=tmp_path, env=variables, capture_output=True, encoding="utf-8"
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def test_the_manuals_examples_print_what_it_shows(rscript, tmp_path):
    subprocess.run(["R", "CMD", "INSTALL", "--no-docs", "--no-byte-compile", "-l", tmp_path, PACKAGE], check=True)
    code = "".join(re.findall(r"^```r\n(.*?)^```$", PAGE.read_text(encoding="utf-8"), re.M | re.S))
    shown = [line[3:].rstrip() for line in code.splitlines() if line.startswith("#>")]
    assert [line.rstrip() for line in rscript(code).splitlines()] == shown
    assert "adhd ~ age + sex + img(falff)" in (tmp_path / "adhd.html").read_text(encoding="utf-8")
    assert b"/Subtype /Image" in (tmp_path / "Rplots.pdf").read_bytes()
    significant = nib.load(tmp_path / "pvalues.nii.gz").get_fdata() <= 0.05
    assert significant.shape == (8, 7, 6)
    assert significant.sum() == significant[1:4, 1:4, 2:4].sum() > 0


def test_an_ordered_factor_in_an_r_file_stays_ordered(rscript, tmp_path):
    rscript('saveRDS(data.frame(a = ordered(c("hi", "lo"), c("lo", "hi")), b = factor(1:2)), "table.rds")')
    table = fr.read_table(tmp_path / "table.rds")
    assert (table.a.cat.ordered, list(table.a.cat.categories), table.b.cat.ordered) == (True, ["lo", "hi"], False)


def test_the_two_packages_agree_on_version_protocol_and_functions():
    assert f"\nVersion: {fr.__version__}\n" in (PACKAGE / "DESCRIPTION").read_text()
    assert f"\nprotocol <- {bridge.PROTOCOL}L\n" in (PACKAGE / "R" / "python.R").read_text()
    listed = re.search(r"shared_functions <- list\((.*?)\n\)", (PACKAGE / "R" / "variables.R").read_text(), re.S)[1]
    assert {"ns", "log"} < set(re.findall(r'"(.*?)"', listed)) <= set(FUNCTIONS)


def test_the_command_refuses_a_folder_without_a_request_and_another_protocol(tmp_path, capsys):
    import rdata

    assert main(["bridge", str(tmp_path)]) == 2
    assert "holds no request.rds" in capsys.readouterr().err
    rdata.write_rds(tmp_path / "request.rds", {"protocol": bridge.PROTOCOL + 1})
    assert main(["bridge", str(tmp_path)]) == 0
    assert "Install both from one release" in str(read_r_list(tmp_path / "reply.rds"))


@pytest.mark.filterwarnings("ignore::funcreg.errors.FuncregWarning")
def test_a_saved_fit_answers_as_the_fit_does(tmp_path):
    rng = np.random.default_rng(0)
    scans = rng.standard_normal((40, 5, 4))
    table = pd.DataFrame({"y": 3 * scans[:, 3, 1] + rng.standard_normal(40)})
    method = fr.SmoothRidge(lam=0.1, smoothness=0, standardize="pooled")
    fit = fr.fit("y ~ img(x)", table, images=scans, method=method, n_jobs=1)
    fit.save(tmp_path / "given.funcreg", data=True)

    write_reply(tmp_path / "reply.rds", ACTIONS["regions"](tmp_path, {"threshold": 1}))
    reply = read_r_list(tmp_path / "reply.rds")
    assert dict(zip(reply["names"], reply["value"], strict=True))["peak_index"].tolist() == [[4, 2]]
    accuracy = ACTIONS["follow_up"](tmp_path, "evaluate", {}, None)
    pd.testing.assert_frame_equal(accuracy["scores"], fit.evaluate().scores)
    with pytest.raises(fr.InputError, match=r"no argument 'statistc'.*'statistic'"):
        ACTIONS["follow_up"](tmp_path, "permutation_test", {"statistc": "score"}, None)
    with pytest.raises(fr.InputError, match=r"4 x 5.*5 x 4"):
        ACTIONS["write"](tmp_path, fit.maps["x"].T, str(tmp_path / "map.npy"), None, False)
