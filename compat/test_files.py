"""R's files in, and results back out to R."""

import numpy as np
import pandas as pd
import pytest
import rdata

import funcreg as fr
from compat.problems import draw
from funcreg.r.session import call

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")


@pytest.fixture(scope="module")
def fit():
    problem = draw(np.random.default_rng(4), (3, 5, 4), "binomial", covariates=1)
    table = pd.DataFrame({"dx": np.where(problem.y, "patient", "contrôle"), "âge": problem.covariates[:, 0]})
    table.loc[2, "âge"] = np.nan
    methods = [fr.WaveletNet(lam=(0.05, 0.02), l1_ratio=0.5), fr.WaveletPCR(n_components=1, n_features=5)]
    return fr.fit("dx ~ âge + img(x)", table, images={"x": problem.images}, method=methods, family="binomial")


def test_r_opens_what_we_write(fit, tmp_path, needs_r):
    needs_r()
    fr.r.write_rds(fit, tmp_path / "fit.rds")
    source = """function(path, name) with(readRDS(path), {
        stopifnot(is.data.frame(cv_results), is.character(excluded$reason), is.logical(masks$x), converged)
        list(map = maps$x, voxel = maps$x[3, 2, 4], slope = params[[name]], loss = cv_results$loss,
             gaps = is.na(cv_results$lam), fitted = fitted_values, excluded = excluded$row, rows = rows)
    })"""
    found = call(source, path=str(tmp_path / "fit.rds"), name="âge")
    assert found["voxel"] == fit.maps["x"][2, 1, 3] != 0
    np.testing.assert_array_equal(found["map"], fit.maps["x"])
    assert found["slope"] == fit.params["âge"]
    np.testing.assert_array_equal(found["loss"], fit.cv_results["loss"])
    np.testing.assert_array_equal(found["gaps"], [0, 0, 1])
    np.testing.assert_array_equal(found["fitted"], fit.fittedvalues)
    assert (list(found["excluded"]), list(found["rows"][:3])) == ([3], [1, 2, 4])


def test_to_r_gives_a_named_list(fit, needs_r):
    needs_r()
    result = fr.r.to_r(fit)
    assert result.rx2("maps").rx2("x").rx(3, 2, 4)[0] == fit.maps["x"][2, 1, 3]
    assert list(result.rx2("tuning").names) == list(fit.tuning)
    assert list(result.rx2("classes")) == ["contrôle", "patient"]


def test_a_response_image_is_written_without_r_and_never_over_a_file(tmp_path):
    problem = draw(np.random.default_rng(5), (3, 5))
    fit = fr.fit("img(x) ~ y", {"y": problem.y}, images={"x": problem.images}, method="voxelwise")
    fr.r.write_rds(fit, path := tmp_path / "fit.rds")
    np.testing.assert_array_equal(rdata.read_rds(path)["maps"]["y"], fit.maps["y"])
    with pytest.raises(fr.InputError, match="exists already"):
        fr.r.write_rds(fit, path)


@pytest.mark.parametrize(("name", "outcome", "image"), [("gasoline", "octane", "NIR"), ("DTI", "pasat", "cca")])
def test_refunds_data_fit_straight_from_the_file(name, outcome, image, shared, needs_r):
    needs_r()
    path, formula = shared / f"r-files/{name}.RData", f"{outcome} ~ img({image})"
    source = """function(path, outcome, image) {
        table <- get(load(path))
        list(y = table[[outcome]], x = unclass(table[[image]]))
    }"""
    arrays = call(source, path=str(path), outcome=outcome, image=image)
    method = fr.WaveletPLS(n_components=3, n_features=50)
    from_file = fr.fit(formula, path, method=method)
    from_r = fr.fit(formula, {outcome: arrays["y"]}, images={image: arrays["x"]}, method=method)
    assert from_file.nobs == np.isfinite(arrays["y"]).sum()
    assert from_file.maps[image].any()
    np.testing.assert_allclose(from_file.maps[image], from_r.maps[image])
