"""`fr.analyze`: what it guesses, that its parts are the separate calls', and what it says."""

import warnings

import numpy as np
import pandas as pd
import pytest

import funcreg as fr
from funcreg.data import parse_formula
from funcreg.data.preview import Preview
from funcreg.guided.guesses import guess
from tests.results.studies import AFFINE, niftis, study, words

RIDGE = fr.SmoothRidge(smoothness=0, standardize="pooled", lam=(10, 1, 0.1))


def analyze(formula, table, images, **options):
    options = {"n_permutations": 39, "n_jobs": 1, "method": RIDGE} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fr.FuncregWarning)
        return fr.analyze(formula, table, images={"x": images}, **options)


def guessed(formula, table, images=None, **arguments):
    images = np.random.default_rng(0).standard_normal((len(table), 3)) if images is None else images
    found = guess(Preview(parse_formula(formula), table, {"x": images}), "y", arguments)
    return {name: value for name, (value, _) in found.items()}


def test_the_parts_are_those_of_the_separate_calls(tmp_path):
    table, images = study(n=80)
    answer = analyze("y ~ age + sex + img(x)", table, images, method=None)
    fit = fr.fit("y ~ age + sex + img(x)", table, images={"x": images}, method="auto", n_jobs=1)
    np.testing.assert_array_equal(answer.fit.maps["x"], fit.maps["x"])
    np.testing.assert_array_equal(answer.test.null, fit.permutation_test(39, statistic="score").null)
    assert answer.verdict == answer.confounding.verdict and answer.verdict.startswith("adds information")

    text, scores = words(answer), answer.accuracy.flexible_scores.r2
    assert text.split("= ")[1].startswith("Adds information") and len(str(answer).splitlines()) < 40
    assert f"is {scores['both']:.3f}, against {scores['covariates']:.3f}" in text
    assert "Where x is associated" in text and "the family is Gaussian" in text
    answer.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for part in ("the family is Gaussian", "The map of x: weights", "The map of x: pattern", "x: corrected p"):
        assert part in page
    with pytest.raises(fr.InputError, match="overwrite"):
        answer.report(tmp_path / "report.html")


def test_noise_without_covariates_lists_no_regions():
    table, _ = study()
    answer = analyze("dx ~ img(x)", table, np.random.default_rng(1).standard_normal((60, 4, 4)))
    assert answer.confounding is None and answer.test.pvalue > 0.05 and answer.verdict.startswith("no association")
    assert "region" not in words(answer) and "auc" in answer.accuracy.scores


@pytest.mark.parametrize(
    ("response", "values", "family"),
    [
        ("y", ["case", "control"], "binomial"),
        ("y", [1, 2, np.nan], "binomial"),
        ("y", [True, False], "binomial"),
        ("y", [0, 1, 2], "gaussian"),
        ("I(y > 0)", [0, 0.5, 2], "binomial"),
        ("log(y)", [1, 0.5, 2], "gaussian"),
    ],
)
def test_the_family_follows_from_the_outcome(response, values, family):
    table = pd.DataFrame({"y": values * 10})
    assert guessed(f"{response} ~ img(x)", table) == {"family": family}
    assert guessed(f"{response} ~ img(x)", table, family="poisson") == {}


def test_rows_that_are_left_out_do_not_decide_the_family():
    table = pd.DataFrame({"y": [0, 1] * 10 + [2], "age": [*range(20), np.nan]})
    assert guessed("y ~ age + img(x)", table) == {"family": "binomial"}


def test_three_classes_are_multinomial_unless_they_have_an_order():
    table = pd.DataFrame({"y": ["low", "middle", "high"] * 10})
    assert guessed("y ~ img(x)", table) == {"family": "multinomial"}
    assert guessed("y ~ img(x)", table.astype("category")) == {"family": "multinomial"}
    ordered = table.astype(pd.CategoricalDtype(["low", "middle", "high"], ordered=True))
    assert guessed("y ~ img(x)", ordered) == {"family": "ordinal"}


@pytest.mark.parametrize("name", ["subject", "participant_id", "PTID", "RID", "eid", "Subject ID", "src_subject_id"])
def test_a_column_of_people_becomes_the_groups(name):
    table = pd.DataFrame({"y": np.arange(60.0), name: np.arange(60) // 2, "site": np.arange(60) % 20})
    assert guessed("y ~ img(x)", table)["groups"] == name
    for given in ({"groups": False}, {"groups": "site"}, {"cv": fr.CV(groups="site")}):
        assert "groups" not in guessed("y ~ img(x)", table, **given)


@pytest.mark.parametrize("name", ["site", "site_id", "SITE_ID", "run", "run_id", "score", "scan_id", "mmse"])
def test_a_site_run_or_score_never_does(name):
    assert "groups" not in guessed("y ~ img(x)", pd.DataFrame({"y": np.arange(60.0), name: np.arange(60) // 2}))


def test_it_asks_only_when_the_candidates_conflict():
    table = pd.DataFrame({"y": np.arange(60.0), "RID": np.arange(60) // 2})
    assert guessed("y ~ img(x)", table.assign(PTID=[f"p{99 - one}" for one in table.RID]))["groups"] == "RID"
    with pytest.raises(fr.InputError, match="'RID' has 30 values, 'family_id' has 15 values"):
        guessed("y ~ img(x)", table.assign(family_id=table.RID // 2))


def test_guessed_groups_take_away_the_accuracy_of_recognising_people(tmp_path):
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(40), 3)
    table = pd.DataFrame({"y": rng.standard_normal(40)[subject], "subject": subject})
    images = rng.standard_normal((40, 10, 10))[subject] + 0.1 * rng.standard_normal((120, 10, 10))
    honest, naive = (analyze("y ~ img(x)", table, images, groups=groups) for groups in (None, False))
    assert honest.accuracy.scores.r2["both"] < 0.1 < 0.6 < naive.accuracy.scores.r2["both"]
    assert "'subject'" in honest.guesses[1] and len(naive.guesses) == 1 and "several rows" not in words(honest)
    assert "Groups: 40, by subject" in words(honest) and "Groups:" not in words(naive)
    honest.fit.save(tmp_path / "model.funcreg")
    fr.load(tmp_path / "model.funcreg").report(tmp_path / "report.html")
    assert "came from 40 independent groups, by subject." in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_each_warning_is_issued_once_and_printed():
    table, images = study()
    table.loc[3, "age"] = np.nan
    with pytest.warns(fr.FuncregWarning) as caught:
        answer = fr.analyze("y ~ age + img(x)", table, images={"x": images}, method=RIDGE, n_permutations=19, n_jobs=1)
    messages = [str(one.message) for one in caught]
    assert sorted(messages) == sorted(answer.warnings) and "1 of 60 rows were left out" in words(answer)


def test_a_response_image_has_a_test_of_each_term(tmp_path):
    table, images = study((4, 4, 2))
    atlas = (niftis([np.ones((4, 4, 2))], AFFINE)[0], {1: "<b>everywhere"})
    answer = analyze("img(x) ~ age + sex", table, niftis(images), method=None, atlas=atlas)
    assert list(answer.tests) == ["age", "sex"] and answer.fit.t_maps is not None
    assert answer.tests["sex"].pvalue <= 0.05 < answer.tests["age"].pvalue
    assert (
        "Where sex is significant" in words(answer)
        and "Where age" not in words(answer)
        and "<b>everywhere" in words(answer)
    )
    answer.report(tmp_path / "report.html")
    assert "&lt;b&gt;everywhere" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<b>" not in answer._repr_html_()
    assert guessed("img(x) ~ age", table, images > 0) == {"family": "binomial"}


def test_a_step_that_cannot_run_loses_no_other():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"dx": np.resize(["a", "b", "c"], 60), "dose": rng.standard_normal(60)})
    answer = analyze("img(x) ~ dx + dose", table, rng.standard_normal((60, 3, 3)), method=None, side="greater")
    assert list(answer.tests) == ["dose"] and "The test of dx could not be run" in words(answer)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"n_permutations": 5}, "n_permutations"), ({"familly": "binomial"}, "family"), ({"atlas": "no.nii"}, "no.nii")],
)
def test_bad_arguments(options, message):
    with pytest.raises(fr.InputError, match=message):
        analyze("y ~ img(x)", *study(), **options)
