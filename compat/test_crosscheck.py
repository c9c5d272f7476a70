"""``crosscheck`` on fits that a user would make."""

import os
import subprocess
import sys

import numpy as np
import pytest

import funcreg as fr
from compat.problems import draw
from funcreg.r import session
from tests.places import studies

pytestmark = pytest.mark.filterwarnings("ignore:The best")


def fitted(shape, method=None, formula="y ~ age + img(x)", **options):
    problem = draw(np.random.default_rng(3), shape, covariates=1)
    table = {"y": problem.y, "age": problem.covariates[:, 0]}
    return fr.fit(formula, table, images={"x": problem.images}, method=method, n_jobs=1, **options)


@pytest.mark.parametrize(
    ("package", "shape", "method"),
    [("refund.wave", (16, 16), None), ("glmnet", (10, 13), None), ("fsgl", (5, 6), fr.FSGL(groups=4))],
)
def test_a_tuned_fit_agrees_until_it_is_perturbed(package, shape, method, needs_r):
    needs_r(package)
    fit = fitted(shape, method)
    check = fr.r.crosscheck(fit)
    assert (check.verdict, check.reference) == ("agrees", package)
    assert "did not repeat the cross-validation" in str(check)

    fit.params["age"] += 0.05
    check = fr.r.crosscheck(fit)
    assert check.verdict == "disagrees"
    assert list(check.table["agrees"][["map of x", "coefficient of age"]]) == [True, False]

    fit.params["age"] -= 0.05
    fit.maps["x"] = 1.01 * fit.maps["x"]
    check = fr.r.crosscheck(fit)
    assert check.verdict == "disagrees"
    assert check.table.loc["map of x", "difference"] == pytest.approx(0.01, rel=0.05)


@pytest.mark.parametrize(
    ("shape", "note"), [((8, 8, 8), "known to be wrong on this model: in 3D"), ((6, 9), "cannot fit this model")]
)
def test_it_says_why_refund_wave_was_not_used(shape, note, needs_r):
    needs_r("glmnet")
    check = fr.r.crosscheck(fitted(shape, fr.WaveletNet(lam=0.3, l1_ratio=0.5)))
    assert (check.verdict, check.reference) == ("agrees", "glmnet")
    assert note in check.notes[0]


def test_an_empty_map_agrees(needs_r):
    needs_r("glmnet")
    fit = fitted((6, 9), fr.WaveletNet(lam=1e3, l1_ratio=1))
    assert not fit.maps["x"].any()
    assert fr.r.crosscheck(fit).verdict == "agrees"


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"method": fr.GraphNet(lam=0.1, lam_graph=1)}, "no GraphNet"),
        ({"method": fr.WaveletNet(lam=0.1, l1_ratio=1), "family": fr.Huber(1)}, "no family huber"),
        ({"method": fr.FSGL(lam=0.1, l1_ratio=1, fusion=0, adaptive=True)}, "no adaptive weights"),
        ({"method": "voxelwise", "formula": "img(x) ~ age"}, "response is an image"),
    ],
)
def test_it_says_when_r_cannot_fit_the_model(options, reason):
    check = fr.r.crosscheck(fitted((5, 6), **options))
    assert check.verdict == "R cannot fit this model"
    assert reason in str(check)
    assert check.table.empty


def test_a_mesh_is_not_refitted_as_a_line_of_voxels():
    rng = np.random.default_rng(0)
    mesh = studies.sphere()
    options = {"images": rng.standard_normal((30, len(mesh[0]))), "geometry": fr.Surface(mesh)}
    fit = fr.fit("y ~ img(x)", {"y": rng.standard_normal(30)}, method=fr.TVL1(lam=0.05, fusion=0.5), **options)
    check = fr.r.crosscheck(fit)
    assert check.verdict == "R cannot fit this model"
    assert "regular grid, and the image has vertices" in str(check)


def test_later_processes_do_not_inherit_the_library_path_of_r(needs_r):
    needs_r("glmnet")
    code = "import os; from funcreg.r import session; session.start(); os.system('echo ${LD_LIBRARY_PATH-unset}')"
    variables = {name: value for name, value in os.environ.items() if name != "LD_LIBRARY_PATH"}
    done = subprocess.run([sys.executable, "-c", code], env=variables, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["unset"]


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setattr(session, "has_package", lambda name: False)
    with pytest.raises(ImportError, match=r'install.packages\("glmnet"\)'):
        fr.r.crosscheck(fitted((16,), fr.WaveletNet(lam=0.1, l1_ratio=1)))
    with pytest.raises(ImportError, match="jcbeer/fsgl"):
        fr.r.crosscheck(fitted((16,), fr.TVL1(lam=0.1)))


def test_a_missing_r_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("R_HOME", raising=False)
    with pytest.raises(ImportError, match="Install R"):
        session.start.__wrapped__()


def test_a_fit_with_faint_voxels_agrees(needs_r):
    needs_r("fsgl")
    problem = draw(np.random.default_rng(3), (5, 6), covariates=1)
    images = problem.images * np.geomspace(0.01, 1, 6)
    fit = fr.fit("y ~ img(x)", {"y": problem.y}, images={"x": images}, method=fr.TVL1(lam=0.05), n_jobs=1)
    assert fit.maps["x"].any()
    assert fr.r.crosscheck(fit).verdict == "agrees"
