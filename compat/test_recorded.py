"""R's recorded answers, through ``funcreg.r`` and through ``funcreg.fit``. These need no R."""

import numpy as np
import pytest

import funcreg as fr
from compat.recorded import difference, load, names

TUNED = names("*_cv_*")
FIXED = [name for name in names("w*") if name not in TUNED]


def test_every_case_is_there():
    assert (len(FIXED), len(TUNED), len(names("fsgl_*"))) == (14, 4, 6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FIXED)
def test_fixed_wavelet_calls(name):
    function, arguments, case = load(name)
    fit = getattr(fr.r, function)(case["y"], case["xfuncs"], covt=case.get("covt"), **arguments)
    assert difference(fit.fhat, case["r_fhat"]) < 1e-6
    assert difference(fit.fitted_values, case["r_fitted"]) < 1e-6
    assert difference(fit.coef_params, case["r_coef_params"]) < 1e-6
    assert difference(fit.Rsq, case["r_Rsq"]) < 1e-6
    assert fit.cv_table is None


@pytest.mark.parametrize("name", TUNED)
def test_tuned_wavelet_calls(name):
    function, arguments, case = load(name)
    fit = getattr(fr.r, function)(case["y"], case["xfuncs"], folds=case["folds"], **arguments)
    tolerance = 1e-3 if function == "wnet" else 1e-6
    np.testing.assert_allclose(fit.cv_table.squeeze(), case["r_cv_table"], rtol=tolerance)
    assert difference(fit.fhat, case["r_fhat"]) < tolerance
    if function == "wnet":
        np.testing.assert_allclose(fit.lambda_table.squeeze(), case["r_lambda_table"], rtol=tolerance)


@pytest.mark.parametrize("name", names("fsgl_*"))
def test_fsgl_calls(name):
    _, arguments, case = load(name)
    mask = case["mask"].ravel(order="F") != 0
    columns = case["images"].reshape(len(case["y"]), -1, order="F")[:, mask]
    fit = fr.r.fsgl_fit(columns, case["y"], case["mask"].shape, case["groups"].ravel(order="F"), mask=mask, **arguments)
    assert difference(fit.beta, case["r_beta"].ravel(order="F")[mask]) < 1e-5


def fit_formula(case, method, family, **options):
    covariates = {f"z{at}": column for at, column in enumerate(case["covt"].T)} if "covt" in case else {}
    formula = " + ".join(["y ~ img(x)", *covariates])
    images = {"x": case["xfuncs"] if "xfuncs" in case else case["images"]}
    return fr.fit(
        formula, {"y": case["y"]} | covariates, images=images, method=method, family=family, tol=1e-10, **options
    )


def wavelet_method(function, arguments, case):
    """The conversions that docs/r.md gives."""
    wavelet = f"{arguments.get('wavelet_family', 'DaubLeAsymm')}{arguments.get('filter_number', 10)}"
    basis = {"min_scale": arguments["min_scale"], "wavelet": wavelet}
    if function == "wcr":
        method = {"pcr": fr.WaveletPCR, "pls": fr.WaveletPLS}[arguments["method"]]
        return method(n_components=arguments["ncomp"], n_features=arguments["nfeatures"], **basis)
    p = case["xfuncs"][0].size + (case["xfuncs"].ndim == 3)
    strength = arguments["lambda_"] * (p + (case["covt"].shape[1] if "covt" in case else 0)) / p
    lasso = strength * arguments["alpha"]
    ridge = (strength - lasso) / (case["y"].std() if arguments["family"] == "gaussian" else 1)
    return fr.WaveletNet(lam=lasso + ridge, l1_ratio=lasso / (lasso + ridge), standardize=False, **basis)


@pytest.mark.parametrize("name", FIXED)
def test_fixed_wavelet_formulas(name):
    function, arguments, case = load(name)
    fit = fit_formula(case, wavelet_method(function, arguments, case), arguments["family"])
    assert difference(fit.maps["x"], case["r_fhat"]) < 1e-6
    assert difference(np.asarray(fit.fittedvalues), case["r_fitted"]) < 1e-6


@pytest.mark.filterwarnings("ignore:The best")
@pytest.mark.parametrize("name", names("wcr_cv_*"))
def test_tuned_wavelet_formulas(name):
    function, arguments, case = load(name)
    aggregate, share = ("mean", 1) if arguments["family"] == "gaussian" else ("median", 0.5)
    cv = fr.CV(case["folds"], aggregate=aggregate)
    fit = fit_formula(case, wavelet_method(function, arguments, case), arguments["family"], cv=cv)
    table = fit.cv_results.pivot(index="n_features", columns="n_components", values="loss")
    assert difference(share * table.to_numpy(), case["r_cv_table"]) < 1e-6
    assert difference(fit.maps["x"], case["r_fhat"]) < 1e-6


@pytest.mark.parametrize("name", names("fsgl_*"))
def test_fsgl_formulas(name):
    _, arguments, case = load(name)
    method = fr.FSGL(
        lam=arguments["lambda_"] / len(case["y"]),
        l1_ratio=arguments["alpha"],
        fusion=1 - arguments["gamma"],
        groups=case["groups"],
        standardize=False,
    )
    fit = fit_formula(case, method, "gaussian", mask=case["mask"] != 0)
    assert difference(fit.maps["x"], case["r_beta"]) < 1e-5
