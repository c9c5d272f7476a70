"""The solvers of large studies reach the optimum that the others do, which are checked against cvxpy and R."""

import numpy as np
import pytest
from sklearn.linear_model import ElasticNet, Ridge

import funcreg as fr
from funcreg.inference import evaluation
from funcreg.matrix.streamed import Keeper
from funcreg.methods import ridge_space
from tests.helpers import assert_close, fit
from tests.large.studies import ball, maps, matrix_of, smooth_study

USUAL = "y ~ age + sex + img(x)"
NET = fr.WaveletNet(lam=0.04, l1_ratio=0.7)
RIDGE = fr.SmoothRidge(lam=0.3, smoothness=1)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (USUAL, {"method": NET, "weights": "w"}),
        ("y ~ 0 + offset(age) + img(x)", {"method": fr.WaveletNet(lam=0.3, l1_ratio=0.7, standardize=True)}),
        (USUAL, {"method": fr.GraphNet(lam=0.05, lam_graph=1.0, adaptive=True, rescale=True)}),
        (USUAL, {"method": fr.TVL1(lam=0.1)}),
        (
            USUAL,
            {
                "method": fr.FSGL(
                    lam=0.2, l1_ratio=0.3, fusion=0.5, groups=np.arange(9 * 11 * 6).reshape(9, 11, 6) // 66 + 1
                )
            },
        ),
        (USUAL, {"method": NET, "family": fr.Huber(delta=1.0)}),
        ("dx ~ age + img(x)", {"method": NET, "family": "binomial"}),
        ("grade ~ age + img(x)", {"method": NET, "family": "multinomial"}),
        ("grade ~ age + img(x)", {"method": fr.WaveletNet(lam=0.08, l1_ratio=1), "family": "multinomial"}),
        ("grade ~ age + img(x)", {"method": fr.GraphNet(lam=0.03, lam_graph=0.3), "family": "multinomial"}),
        ("grade ~ age + img(x)", {"method": NET, "family": "ordinal"}),
        ("Surv(time, event) ~ age + img(x)", {"method": NET}),
        (USUAL, {"method": RIDGE, "weights": "w"}),
        ("y ~ 0 + offset(age) + img(x)", {"method": RIDGE}),
        ("dx ~ age + img(x)", {"method": RIDGE, "family": "binomial"}),
        ("grade ~ age + img(x)", {"method": RIDGE, "family": "multinomial"}),
    ],
)
def test_one_setting(formula, options, make_large):
    table, images = smooth_study()
    usual = fit(formula, table, images, mask=ball(), tol=1e-7, **options)
    make_large()
    large = fit(formula, table, images, mask=ball(), tol=1e-7, **options)
    assert matrix_of(large).is_large
    assert_close(maps(large), maps(usual), 1e-4)
    np.testing.assert_allclose(large.params, usual.params, atol=1e-4 * np.abs(usual.params.to_numpy()).max(initial=0))


def test_degrees_of_freedom(make_large):
    usual = fit(USUAL, *smooth_study(), method=NET).df
    make_large()
    assert fit(USUAL, *smooth_study(), method=NET).df == pytest.approx(usual, rel=1e-4)


def test_against_scikit_learn(make_large):
    make_large()
    table, images = smooth_study()
    flat = images.reshape(len(images), -1).astype(float)
    net = fr.WaveletNet(lam=0.05, l1_ratio=0.6, wavelet=None, standardize=False)
    ridge = fr.SmoothRidge(lam=0.5, smoothness=0, standardize=False)
    for ours, theirs in [
        (net, ElasticNet(0.05, l1_ratio=0.6, tol=1e-12, max_iter=10**5)),
        (ridge, Ridge(0.5 * len(flat))),
    ]:
        assert_close(
            maps(fit("y ~ img(x)", table, images, method=ours, tol=1e-7)), theirs.fit(flat, table.y).coef_, 1e-5
        )


@pytest.mark.parametrize(
    ("formula", "method", "family"),
    [
        (USUAL, "auto", "gaussian"),
        (USUAL, fr.WaveletNet(l1_ratio=(0.4, 1)), "gaussian"),
        ("dx ~ age + img(x)", fr.SmoothRidge(smoothness=(0, 2)), "binomial"),
    ],
)
def test_tuning_finds_the_same_losses(formula, method, family, make_large, monkeypatch):
    monkeypatch.setattr(ridge_space, "MOST_COMPRESSED", 0)
    table, images = smooth_study()
    usual = fit(formula, table, images, method=method, family=family)
    make_large()
    large = fit(formula, table, images, method=method, family=family, n_jobs=2)
    assert len(large.cv_results) == len(usual.cv_results)
    np.testing.assert_allclose(large.cv_results.loss, usual.cv_results.loss, rtol=2e-3)
    assert_close(maps(large), maps(usual), 1e-2)


def test_two_images_in_other_units_are_tuned_alike(make_large, monkeypatch):
    monkeypatch.setattr(ridge_space, "MOST_COMPRESSED", 0)
    table, images = smooth_study()
    both = {"x": 1e-6 * images[..., :3], "z": 1e5 * images[..., 3:]}
    options = {"images": both, "groups": False, "method": fr.SmoothRidge(smoothness=2, standardize="pooled")}
    usual = fr.fit("y ~ age + img(x) + img(z)", table, **options)
    make_large()
    large = fr.fit("y ~ age + img(x) + img(z)", table, **options)
    for name in both:
        assert_close(large.maps[name], usual.maps[name], 1e-3)


def test_scad_ends_at_a_stationary_point_with_less_shrinkage_than_its_convex_start(make_large):
    make_large()
    table, images = smooth_study(n=400, shape=(6, 8, 4))
    folded, convex = (fit(USUAL, table, images, method=method) for method in (fr.SCAD2TV(lam=0.05), fr.TVL1(lam=0.05)))
    errors = [np.mean((one.predict(table, images={"x": images}) - table.y) ** 2) for one in (folded, convex)]
    assert folded.converged and errors[0] < errors[1]


def test_found_groups_and_adaptive_weights_need_no_column(make_large):
    make_large()
    table, images = smooth_study(n=600, shape=(6, 8, 4))
    found = fit(
        USUAL, table, images, method=fr.FSGL(lam=0.003, l1_ratio=0.3, fusion=0.5, groups=8, adaptive=True)
    ).maps["x"]
    assert found[2:5, 3:7, 1:4].sum() > 0.7 * np.abs(found).sum() > 0


def test_folds_and_paths_share_their_passes(make_large, monkeypatch):
    make_large()
    passes = []
    reduce = Keeper.reduce
    monkeypatch.setattr(Keeper, "reduce", lambda *arguments: passes.append(1) or reduce(*arguments))
    counts = []
    for folds, ratios in [(2, 0.5), (6, (0.5, 0.6, 0.7))]:
        passes.clear()
        fit(
            USUAL, *smooth_study(), method=fr.WaveletNet(lam=tuple(np.geomspace(1, 0.1, 12)), l1_ratio=ratios), cv=folds
        )
        counts.append(len(passes))
    assert counts[1] < 2 * counts[0]  # for nine times the work


def test_one_inner_fold_tunes_a_very_large_study_and_says_so(make_large, monkeypatch):
    make_large()
    result = fit(USUAL, *smooth_study(n=500), method=fr.SmoothRidge(smoothness=1))
    whole = result.evaluate()
    monkeypatch.setattr(evaluation, "_PLENTY", 80)
    quick = result.evaluate()
    assert "one of its inner folds" in quick.description and "inner" not in whole.description
    assert quick.scores.loc["both", "r2"] == pytest.approx(whole.scores.loc["both", "r2"], abs=0.02)
    assert (quick.predictions.fold == whole.predictions.fold).all()
