"""Level and power of every test, over simulated studies.

    python -m benchmarks.calibration [--studies 1000] [case ...]

Each study is small and uses 19 permutations, so it rejects at 0.05 only when the data beat them all.
Early stopping saves time and changes no such decision.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import ndimage, special

import funcreg as fr
from funcreg.inference.confounding import elements

PERMUTATIONS = 19
PATCH = np.pad(np.ones((3, 3)), ((1, 4), (1, 4)))
LASSO = fr.WaveletNet(l1_ratio=1)


def noise(rng, n):
    fields = ndimage.gaussian_filter(rng.standard_normal((n, 8, 8)), (0, 0.7, 0.7), mode="wrap")
    return fields / fields.std()


def patch_score(images):
    score = np.tensordot(images, PATCH, 2)
    return score / score.std()


def fitted(formula, table, images, rng, **options):
    return fr.fit(formula, table, images={"x": images}, n_jobs=1, seed=int(rng.integers(2**31)), **options)


def scalar_test(rng, effect, scheme, family, covariate):
    """With a covariate, it drives both the image and the outcome."""
    own, age = noise(rng, 80), covariate * rng.standard_normal(80)
    eta = age + effect * patch_score(own)
    y = rng.normal(eta) if family == "gaussian" else rng.binomial(1, special.expit(eta + effect * patch_score(own)))
    formula, images = "y ~ age + img(x)" if covariate else "y ~ img(x)", own + age[:, None, None] * PATCH
    fit = fitted(formula, {"y": y, "age": age}, images, rng, family=family, method=LASSO)
    return fit.permutation_test(PERMUTATIONS, early_stop=True, scheme=scheme)


def unequal_sites(rng, effect, scheme):
    """A fifth of the rows are three times noisier, in both the image and the outcome."""
    site = np.arange(100) < 20
    own, spread = noise(rng, 100), np.where(site, 3.0, 1.0)
    table = {"y": spread * rng.normal(effect * patch_score(own)) + site, "site": np.where(site, "noisy", "quiet")}
    fit = fitted("y ~ site + img(x)", table, spread[:, None, None] * own, rng, method=LASSO)
    return fit.permutation_test(PERMUTATIONS, early_stop=True, scheme=scheme, blocks="site")


def repeated_scans(rng, effect, scheme):
    """Three scans of each of 40 subjects, who have one diagnosis each and a look of their own."""
    subject = np.repeat(np.arange(40), 3)
    dx = rng.permutation(np.arange(40) % 2)[subject]
    images = noise(rng, 40)[subject] + 0.5 * noise(rng, 120) + 2 * effect * dx[:, None, None] * PATCH
    options = {"family": "binomial", "method": LASSO, "cv": fr.CV(groups="subject")}
    fit = fitted("dx ~ img(x)", {"dx": dx, "subject": subject}, images, rng, **options)
    return fit.permutation_test(PERMUTATIONS, early_stop=True, scheme=scheme)


def score_correlation(rng, effect, image_effect):
    """Element (iii), for a covariate that explains half of y and, under the null, is independent of the image."""
    own, age = noise(rng, 100), rng.standard_normal(100)
    y = age + image_effect * patch_score(own) + np.sqrt(1 - image_effect**2) * rng.standard_normal(100)
    fit = fitted("y ~ age + img(x)", {"y": y, "age": age}, own + effect * age[:, None, None] * PATCH, rng, method=LASSO)
    training = fit._training
    table = elements(training.study, training.plan, training.runner, PERMUTATIONS, None, training.plan.seed)[0]
    return argparse.Namespace(pvalue=table.p_image["age"])


def voxel_test(rng, effect, family):
    """A response image, and a nuisance covariate that is correlated with the tested one."""
    nuisance = rng.standard_normal(80)
    tested = 0.6 * nuisance + 0.8 * rng.standard_normal(80)
    signal = 0.7 * nuisance[:, None, None] * PATCH[::-1] + effect * tested[:, None, None] * PATCH
    images = signal + noise(rng, 80)
    images = (
        images
        if family == "gaussian"
        else rng.binomial(1, special.expit(images + effect * tested[:, None, None] * PATCH))
    )
    fit = fitted(
        "img(x) ~ nuisance + tested",
        {"nuisance": nuisance, "tested": tested},
        images,
        rng,
        family=family,
        method="voxelwise",
    )
    return fit.permutation_test(PERMUTATIONS, term="tested")


CASES = {
    "binomial, responses": partial(scalar_test, scheme="responses", family="binomial", covariate=False),
    "covariate, gaussian, x-residuals": partial(scalar_test, scheme="x-residuals", family="gaussian", covariate=True),
    "covariate, gaussian, y-residuals": partial(scalar_test, scheme="y-residuals", family="gaussian", covariate=True),
    "covariate, binomial, x-residuals": partial(scalar_test, scheme="x-residuals", family="binomial", covariate=True),
    "unequal sites, x-residuals": partial(unequal_sites, scheme="x-residuals"),
    "unequal sites, y-residuals": partial(unequal_sites, scheme="y-residuals"),
    "repeated scans, x-residuals": partial(repeated_scans, scheme="x-residuals"),
    "element (iii), image is noise": partial(score_correlation, image_effect=0.0),
    "element (iii), image predicts y": partial(score_correlation, image_effect=0.8),
    "response image, gaussian": partial(voxel_test, family="gaussian"),
    "response image, binary": partial(voxel_test, family="binomial"),
}


def rejects(case, effect, study):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fr.FuncregWarning)
        return CASES[case](np.random.default_rng([study, *case.encode()]), effect).pvalue <= 0.05


def rate(case, effect, studies, n_jobs=1):
    """The share of studies that reject at 0.05."""
    return np.mean(Parallel(n_jobs)(delayed(rejects)(case, effect, study) for study in range(studies)))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help="run only the cases whose names contain one of these")
    parser.add_argument("--studies", type=int, default=1000, help="null studies; a twentieth as many measure power")
    parser.add_argument("--n-jobs", type=int, default=-1)
    arguments, rows = parser.parse_args(), {}
    for case in (case for case in CASES if not arguments.cases or any(part in case for part in arguments.cases)):
        level = rate(case, 0.0, arguments.studies, arguments.n_jobs)
        rows[case] = {"level": level, "power": rate(case, 1.0, max(arguments.studies // 20, 1), arguments.n_jobs)}
        print(case, rows[case], flush=True)
    print(pd.DataFrame(rows).T.round(3))


if __name__ == "__main__":
    main()
