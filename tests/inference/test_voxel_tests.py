"""A response image's tests, against statsmodels, scipy, nilearn and brute force."""

import itertools

import nibabel
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats
from statsmodels.stats.multitest import multipletests

import funcreg as fr
from benchmarks import designs
from benchmarks.calibration import too_liberal
from benchmarks.voxel_tests import DESIGNS, simulate
from funcreg.geometry import Grid
from funcreg.geometry.clusters import cluster_masses, tfce
from funcreg.inference.flips import SignFlips
from funcreg.inference.voxels.contrasts import contrast_matrix
from funcreg.inference.voxels.effects import Effect
from funcreg.inference.voxels.sandwich import SandwichStatistic
from funcreg.results import training_of
from tests.helpers import assert_close, fit, seeded

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")


def study(seed=0, n=60, levels=("CN", "MCI", "AD")):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"age": rng.normal(60, 8, n), "w": rng.uniform(0.5, 2, n), "subject": np.arange(n) // 3})
    table["dx"] = pd.Categorical(np.resize(levels, n)[rng.permutation(n)], levels)
    spread = designs.patch(1 + (table.dx == levels[-1]), 1)
    return table, spread * designs.noise(rng, n) + designs.patch(2.0 * (table.dx == levels[-1])) + 3


def voxelwise(formula, table, images, **options):
    return fit(formula, table, images, method="voxelwise", **options)


@pytest.mark.parametrize(("scheme", "covariance"), [(None, "HC2"), ("permutations", "nonrobust")])
def test_contrasts_equal_statsmodels(scheme, covariance):
    table, images = study()
    result = voxelwise("img(x) ~ age + dx", table, images, weights="w")
    one = result.permutation_test(1, contrast="dx[T.AD] - dx[T.MCI] / 2 + 3 * age", scheme=scheme)
    two = result.permutation_test(1, contrast="dx[T.AD] = dx[T.MCI]; age", scheme=scheme)
    term = result.permutation_test(1, term="dx", scheme=scheme)
    pairs = result.permutation_test(
        1, contrast=["dx[T.AD]", "dx[T.MCI]", {"dx[T.AD]": 1, "dx[T.MCI]": -1}], scheme=scheme
    )
    assert_close(pairs.statistic_map, term.statistic_map, 1e-9)
    for voxel in ((0, 0), (2, 2)):
        model = smf.wls("y ~ dx + age", table.assign(y=images[:, *voxel]), weights=table.w).fit(cov_type=covariance)
        assert one.signed_map[voxel] == pytest.approx(model.t_test([0, -0.5, 1, 3]).tvalue.item(), 1e-8)
        assert one.statistic_map[voxel] == pytest.approx(one.signed_map[voxel] ** 2)
        assert two.statistic_map[voxel] == pytest.approx(model.f_test([[0, -1, 1, 0], [0, 0, 0, 1]]).fvalue, 1e-8)
        assert term.statistic_map[voxel] == pytest.approx(model.f_test(np.eye(4)[1:3]).fvalue, 1e-8)


def test_the_classical_tests_are_special_cases():
    table, images = study(levels=("CN", "AD"))
    mean = fit("img(x) ~ 1", table, images - 3).permutation_test(1)
    assert_close(mean.signed_map, stats.ttest_1samp(images, 3).statistic, 1e-9)
    welch = voxelwise("img(x) ~ dx", table, images).permutation_test(1)
    assert_close(
        welch.signed_map, stats.ttest_ind(images[table.dx == "AD"], images[table.dx == "CN"], equal_var=False)[0], 1e-9
    )
    pairs = pd.DataFrame({"subject": np.arange(60) // 2, "after": np.arange(60) % 2})
    paired = stats.ttest_rel(images[1::2], images[::2]).statistic
    for formula, options, blocks in (
        ("img(x) ~ after", {"groups": "subject"}, None),
        ("img(x) ~ after + C(subject)", {"groups": "subject"}, None),
        ("img(x) ~ after + (1 | subject)", {}, None),
        ("img(x) ~ after", {"groups": False}, "subject"),
    ):
        test = voxelwise(formula, pairs, images, **options).permutation_test(1, term="after", blocks=blocks)
        assert_close(test.signed_map, paired, 1e-8)


@pytest.mark.parametrize("levels", ["ab", "abcd", "abcdefg"])
@pytest.mark.parametrize("size", [1, 3])
def test_a_draw_equals_refitting_the_flipped_residuals(levels, size):
    table, images = study(levels=tuple(levels))
    training = training_of(voxelwise("img(x) ~ age + dx", table, images), "The test")
    effect = Effect.of(training.study.design, "dx", None)
    flips = SignFlips(np.arange(60) // size, "")
    responses = training.problem.responses(np.arange(60))
    signs = flips.draw(np.random.default_rng(0))
    basis = np.linalg.qr(effect.nuisance)[0]
    values = responses.images.dense()
    flipped = signs[:, None] * flips.restorer(basis)(values - basis @ (basis.T @ values))
    again = training_of(voxelwise("img(x) ~ age + dx", table, flipped), "The test").problem.responses(np.arange(60))
    drawn = SandwichStatistic(responses, effect, flips, None).resampled(signs[None])[0]
    assert_close(drawn, SandwichStatistic(again, effect, flips, None).observed(), 1e-5)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_errors_by_groups_equal_statsmodels(family):
    table, images = study()
    images = np.random.default_rng(0).poisson(np.abs(images) + 1).astype(float)
    images[:7, 0, 0] = np.nan
    result = voxelwise("img(x) ~ dx + age", table, images, groups="subject", family=family, coverage=0.5)
    for voxel in ((0, 0), (2, 2)):
        rows = table.assign(y=images[:, *voxel]).dropna()
        model = smf.glm("y ~ dx + age", rows, family=getattr(sm.families, family.title())())
        model = model.fit(cov_type="cluster", cov_kwds={"groups": rows.subject}, tol=1e-13)
        assert_close([one[voxel] for one in result.maps.values()], model.params, 1e-8)
        np.testing.assert_allclose([one[voxel] for one in result.se_maps.values()], model.bse, 1e-7)


def test_errors_that_rest_on_few_groups_are_warned_of():
    table, images = study()
    table["patient"] = 1 * (table.subject < 2)
    assert "patient rest on fewer than 10" in voxelwise("img(x) ~ patient", table, images, groups="subject").warnings[0]
    test = voxelwise("img(x) ~ patient", table, images, groups="subject").permutation_test(19)
    assert "rests on about 2 independent units" in test.warnings[0]


def test_a_few_large_groups_are_tested_within_where_the_term_varies_there():
    table, images = study()
    table = table.assign(site=np.arange(60) % 4, north=np.arange(60) % 2)
    result = voxelwise("img(x) ~ north + dx", table, images, groups="site")
    within = result.permutation_test(99, term="dx")
    assert within.pvalue == 0.01 and "tested within them" in within.warnings[0]
    assert "fall below 0.12" in result.permutation_test(99, term="north").warnings[0]


def test_a_few_rows_give_the_exact_p_value():
    images = 1000 + designs.noise(np.random.default_rng(0), 5)
    result = fit("img(x) ~ 1", {"row": range(5)}, images)
    assert result.permutation_test(4000).pvalue == pytest.approx(1 / 16, abs=0.012)
    assert result.permutation_test(4000, side="greater").pvalue == pytest.approx(1 / 32, abs=0.009)
    assert result.permutation_test(99, side="less").pvalue == 1
    assert "cannot be expected to fall below 0.062" in result.permutation_test(99).warnings[0]


@pytest.mark.parametrize("correction", ["max", "tfce", "cluster", "fdr"])
@pytest.mark.parametrize("family", ["gaussian", fr.Huber(1.0)])
def test_each_side_finds_its_own_sign(correction, family):
    table, images = study(levels=("CN", "AD"))
    images = images - designs.patch(2.0 * (table.dx == "AD"), designs.ACTIVE)
    result = voxelwise("img(x) ~ dx", table, images, family=family)
    tests = {
        side: result.permutation_test(99, side=side, correction=correction) for side in ("both", "greater", "less")
    }
    assert set(tests["both"].regions().sign[:2]) == {1, -1}
    for side, where, other in (
        ("greater", designs.CONFOUNDED, designs.ACTIVE),
        ("less", designs.ACTIVE, designs.CONFOUNDED),
    ):
        found = tests[side].pvalue_map <= 0.05
        assert found[where > 0].sum() >= 7 and not found[other > 0].any()
        np.testing.assert_array_equal(tests[side].statistic_map, tests["both"].signed_map)


@seeded
@given(st.integers(0, 2**32), st.booleans())
def test_tfce_and_masses_equal_brute_force(seed, has_ties):
    rng = np.random.default_rng(seed)
    mask = rng.random((6, 5, 4)) < 0.85
    heights = 8 * ndimage.gaussian_filter(rng.standard_normal(mask.shape), 0.8) * mask
    heights = heights.round() if has_ties else heights
    expected, masses = np.zeros((2, *mask.shape))
    for signed in (heights, -heights):
        levels = np.unique(np.maximum(signed, 0))
        for low, high in itertools.pairwise(levels):
            labels = ndimage.label(signed >= high)[0]
            expected += (labels > 0) * np.bincount(labels.ravel())[labels] ** 0.5 * (high**3 - low**3) / 3
        labels = ndimage.label(signed > 1)[0]
        masses += (labels > 0) * np.bincount(labels.ravel(), signed.ravel())[labels]
    joints = Grid(mask.shape).joints(mask)
    assert_close(tfce(heights[mask], joints), expected[mask], 1e-12)
    assert_close(cluster_masses(heights[mask], np.abs(heights[mask]) > 1, joints), masses[mask], 1e-12)


@pytest.mark.parametrize("levels", ["ab", "abc"])
def test_uncorrected_p_values_resolve_and_set_the_clusters(levels):
    table, _ = study(levels=tuple(levels))
    images = designs.noise(np.random.default_rng(1), 60, 40) + designs.patch(0.3 * (table.dx == "a"), 1)
    result = voxelwise("img(x) ~ dx", table, images)
    test = result.permutation_test(999, correction="fdr", scheme="permutations")
    exact = stats.f.sf(test.statistic_map, len(levels) - 1, 60 - len(levels))
    assert exact.min() < 2e-4
    resolved = exact > 5e-5
    np.testing.assert_allclose(test.uncorrected_map[resolved], exact[resolved], 0.3)
    assert_close(test.pvalue_map.ravel(), multipletests(test.uncorrected_map.ravel(), method="fdr_bh")[1], 1e-12)
    clusters = result.permutation_test(19, correction="cluster", cluster_threshold=0.01, scheme="permutations")
    np.testing.assert_array_equal(clusters.enhanced_map > 0, exact < 0.01)
    table = clusters.regions(alpha=1)
    assert table["size"].sum() == np.sum(exact < 0.01)
    assert_close(table.mass, [clusters.enhanced_map[peak] for peak in table.peak_index], 1e-9)
    assert table.mass.is_monotonic_decreasing and table.pvalue.is_monotonic_increasing


def test_permutations_find_what_nilearn_finds():
    from nilearn.mass_univariate import permuted_ols

    table, images = study(levels=("CN", "AD"))
    ours = voxelwise("img(x) ~ age + dx", table, images).permutation_test(999, term="dx", scheme="permutations")
    tested = 1.0 * (table[["dx"]] == "AD").to_numpy()
    theirs = permuted_ols(tested, images.reshape(60, -1), table[["age"]].to_numpy(), n_perm=999, random_state=0)
    assert_close(ours.signed_map.ravel(), theirs["t"][0], 1e-9)
    np.testing.assert_allclose(ours.pvalue_map.ravel(), 10 ** -theirs["logp_max_t"][0], atol=0.07)


@pytest.mark.parametrize("name", DESIGNS)
def test_level_and_power(name):
    """A quick version of benchmarks/voxel_tests.py. Permutations reject most nulls of noisy_patients."""
    assert too_liberal(simulate(name, 0.0, 50, ["max"])["max"]) == []
    assert (simulate(name, 2 * DESIGNS[name], 2) <= 0.05).all(axis=None)


def test_flexible_adjustment_expands_only_what_is_not_tested():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"age": rng.uniform(-2, 2, 150)})
    table["score"] = table.age**2 + 0.5 * rng.standard_normal(150)
    result = voxelwise("img(x) ~ age + score", table, designs.noise(rng, 150) + designs.patch(table.age**2))
    assert result.permutation_test(99, term="score").pvalue == 0.01
    flexible = result.permutation_test(99, term="score", adjust="flexible")
    assert flexible.pvalue > 0.05 and [text.split()[0] for text in flexible.expanded] == ["age"]


@pytest.mark.parametrize("correction", ["tfce", "fdr"])
def test_several_tests_are_corrected_for_each_other(correction):
    result = voxelwise("img(x) ~ age + dx", *study())
    tests = result.permutation_tests(199, terms=["age"], contrasts=["dx[T.AD]-dx[T.MCI]"], correction=correction)
    assert list(tests) == ["age", "dx[T.AD] - dx[T.MCI]"]
    alone = result.permutation_test(199, term="age", correction=correction)
    expected = np.minimum(2 * alone.pvalue_map, 1).ravel()
    if correction == "fdr":
        expected = multipletests(np.ravel([test.uncorrected_map for test in tests.values()]), method="fdr_bh")[1][:64]
    assert_close(tests["age"].pvalue_map.ravel(), expected, 1e-12)
    assert tests["age"].pvalue == tests["age"].pvalue_map.min() and "across the tests of" in " ".join(
        str(tests["age"]).split()
    )


def test_a_checkpoint_resumes_and_extends(tmp_path):
    result = voxelwise("img(x) ~ dx", *study())
    options = {"correction": "tfce", "checkpoint": tmp_path / "draws.json"}
    result.permutation_test(40, **options)
    resumed, whole = result.permutation_test(150, **options), result.permutation_test(150, correction="tfce")
    np.testing.assert_array_equal(resumed.null, whole.null)
    np.testing.assert_array_equal(resumed.uncorrected_map, whole.uncorrected_map)
    with pytest.raises(fr.InputError, match="other data or settings"):
        result.permutation_test(40, checkpoint=options["checkpoint"])


COLUMNS = ["Intercept", "a", "a:b", "C(site)[T.x - y]", "I(a^2)", "a2"]


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("a-a:b", [[0, 1, -1, 0, 0, 0]]),
        ("-(a + a2)/2 + C(site)[T.x - y]*1e1 == 0", [[0, -0.5, 0, 10, 0, -0.5]]),
        ("`I(a^2)` = 2*a, Intercept", [[0, -2, 0, 0, 1, 0], [1, 0, 0, 0, 0, 0]]),
        (np.eye(6)[:2], np.eye(6)[:2]),
        ([0, 1, 0, 0, 0, -1], [[0, 1, 0, 0, 0, -1]]),
    ],
)
def test_contrasts_are_read(text, rows):
    np.testing.assert_array_equal(contrast_matrix(text, COLUMNS), rows)


@pytest.mark.parametrize(
    "text",
    ["", "a - a", "a * a2", "a / 0", "a + 1", "a a2", "(a", "b", "print(1)", "(" * 999 + "a", [], [1, 2], {"c": 1}],
)
def test_other_contrasts_are_refused(text):
    with pytest.raises(fr.InputError, match="ontrast"):
        contrast_matrix(text, COLUMNS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"term": "dx", "side": "greater"}, "no direction"),
        ({"term": "dx", "contrast": "age"}, "not both"),
        ({"contrast": "dx[T.AD] - dx[T.CN]"}, "reference level"),
        ({"term": "dx", "cluster_threshold": 3.1}, "a voxel's p-value"),
        ({"term": ["dx", "age"]}, "permutation_tests"),
        ({"term": "dx", "scheme": "x-residuals"}, "permutations"),
    ],
)
def test_unclear_tests_are_refused(options, message):
    with pytest.raises(fr.InputError, match=message):
        voxelwise("img(x) ~ age + dx", *study()).permutation_test(19, **options)


def test_analyze_and_the_command_line_take_it_all(tmp_path):
    from funcreg.cli import main

    table, images = study()
    images[:5, 0] = 0
    table.to_csv(tmp_path / "table.csv", index=False)
    np.save(tmp_path / "x.npy", images)
    formula, contrast = "img(x) ~ age + dx + (1 | subject)", "dx[T.MCI]"
    options = {"contrast": contrast, "side": "less", "correction": "tfce", "coverage": 0.8, "missing_value": 0}
    answer = fr.analyze(formula, tmp_path / "table.csv", images=images, n_permutations=99, n_jobs=1, **options)
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    for command in ("analyze", "fit"):
        source = [formula, str(tmp_path / "table.csv"), "--image", str(tmp_path / "x.npy"), "--permutations=99"]
        assert main([command, *source, *flags, "--n-jobs=1", "--out", str(tmp_path / command)]) == 0
        written = {path.name.removesuffix(".nii.gz"): path for path in (tmp_path / command).iterdir()}
        for name, expected in {
            "test_dx_MCI_tfce": answer.tests[contrast].enhanced_map,
            "test_dx_MCI_t": answer.tests[contrast].signed_map,
            "variance_intercept": answer.fit.variance_maps["intercept"],
            "nobs_x": answer.fit.nobs_maps["x"],
        }.items():
            assert_close(nibabel.load(written[name]).get_fdata()[..., 0], expected, 1e-6)
        report = written["report.html"].read_text()
        assert "family-wise error by TFCE" in report and "Smith SM" in report and "restricted maximum" in report
    with pytest.raises(fr.InputError, match="only when the image is the response"):
        fr.analyze("age ~ img(x)", table, images=images, correction="tfce")


def test_the_report_gives_a_factor_its_direction_and_says_each_method_once(tmp_path):
    table, images = study()
    table["arm"] = np.where(np.arange(60) % 2, "drug", "control")
    result = voxelwise("img(x) ~ age + arm", table, images)
    by_age, by_arm = (result.permutation_test(19, term=term) for term in ("age", "arm"))
    assert "that of arm[T.drug], the level less" in str(by_arm) and "Sign:" not in str(by_age)
    by_slopes = voxelwise("img(x) ~ age * arm", table, images).permutation_test(1, term="age:arm")
    assert "that of age:arm[T.drug]" in str(by_slopes)
    result.report(tmp_path / "report.html", by_age, by_arm)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("was tested at each voxel") == 1 and "arm was tested in the same way." in page
    assert "flips alone" not in page


def test_a_p_value_that_its_histogram_does_not_show_is_explained():
    drawn = designs.lesions_as_numbers(np.random.default_rng(0))
    test = voxelwise(drawn.formula, drawn.table, drawn.images).permutation_test(99, term="patient")
    shown = (1 + np.sum(test.null >= test.statistic)) / 100
    assert shown < test.pvalue and f"give p = {shown:.3g}." in " ".join(str(test).split())
