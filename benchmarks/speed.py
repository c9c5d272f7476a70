"""Time each workload beside its peers, and check that our answer is the same or better.

    python -m benchmarks.speed [workload ...]

Times are warm, on one core unless stated, at the default tol. They are also given in a unit, G, the time of
four cv.glmnet calls on the simulated ADHD study, so that machines can be compared.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from functools import cache, partial
from importlib.util import find_spec

import numpy as np
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import permutation_test_score
from threadpoolctl import threadpool_limits

import funcreg as fr
from benchmarks import peers
from benchmarks.measure import Measured, measure
from funcreg.bases.wavelets import WaveletBasis

ADHD = "adhd ~ age + sex + iq + fd + img(x)"
L1_RATIOS = (0.1, 0.4, 0.7, 1.0)
FAILED = []


def fit(formula, study, rows=slice(None), **options):
    return fr.fit(formula, study.table[rows], images={"x": study.images[rows]}, n_jobs=1, progress=False, **options)


def warm(call, repeats=3):
    call()
    return measure(call, repeats)


def show(work, tool, result, ours=None, answer="", good=True):
    """One row. ``ours`` is our time on the same work, and ``good`` whether our answer holds up beside this one."""
    in_g = f"{result.seconds / unit().seconds:.2f}" if unit() else ""
    ratio = f"{result.seconds / ours.seconds:.1f}x" if ours else ""
    memory = f"{result.megabytes:.0f}" if result.megabytes == result.megabytes else ""
    FAILED.extend([] if good else [f"{work}: {tool}"])
    answer += "" if good else " FAILED"
    print(f"| {work} | {tool} | {result.seconds:.2f} | {in_g} | {ratio} | {memory} | {answer} |", flush=True)


def installed(name, r=False):
    if not (found := peers.has_r(name) if r else find_spec(name)):
        print(f"| | {name} | not installed, so NOT RUN | | | | |", flush=True)
    return found


@cache
def adhd_arrays():
    """The study, and as peers take it: covariates then wavelet coefficients, outcome, folds, penalty factors."""
    study = fr.datasets.adhd()
    table, features = study.table, WaveletBasis((64, 64), "DaubLeAsymm10", 4).forward(study.images)
    covariates = np.column_stack([table.age, table.sex == "M", table.iq, table.fd]).astype(float)
    covariates = (covariates - covariates.mean(axis=0)) / covariates.std(axis=0)
    folds = np.empty(len(table))
    folds[np.argsort(table.adhd.to_numpy(), kind="stable")] = 1 + np.arange(len(table)) % 5
    return (
        study,
        np.column_stack([covariates, features]),
        table.adhd.to_numpy(float),
        folds,
        np.repeat([0.0, 1], [4, 4096]),
    )


def glmnet(code, **arrays):
    _, x, y, folds, penalised = adhd_arrays()
    call = (
        'cv.glmnet(x, y, family = "binomial", foldid = folds, standardize = FALSE, penalty.factor = penalised, ...)$cvm'
    )
    return peers.in_r(
        "glmnet", f"cv <- function(...) {call}; {code}", x=x, y=y, folds=folds, penalised=penalised, **arrays
    )


@cache
def unit():
    if peers.has_r("glmnet"):
        runs = [glmnet(f"min(sapply(c{L1_RATIOS}, function(a) min(cv(alpha = a))))") for _ in range(3)]
        return min(runs, key=lambda run: run.seconds)


def adhd():
    study, x, y, folds, penalised = adhd_arrays()
    ours, work = warm(lambda: fit(ADHD, study, family="binomial", cv=folds)), "adhd: tuned WaveletNet"
    least = ours.value.cv_results.loss.min()
    show(work, "funcreg", ours, answer=f"CV deviance {least:.4f}")

    def beside(tool, theirs):
        show(work, tool, theirs, ours, f"CV deviance {np.min(theirs.value):.4f}", least <= 1.005 * np.min(theirs.value))

    if installed("glmnet", r=True):
        beside("glmnet", unit())
    top = ours.value.cv_results.query("l1_ratio == 1").lam.iloc[0] * np.sqrt(
        x[:, 4:].var(axis=0).sum() / study.mask.sum()
    )
    if installed("adelie"):
        paths = [
            partial(peers.adelie_path, penalised=penalised, l1_ratio=a, strengths=np.geomspace(top, top / 100, 100) / a)
            for a in L1_RATIOS
        ]
        beside("adelie", measure(lambda: [peers.cv_deviance(path, x, y, folds).min() for path in paths]))
    if installed("refund.wave", r=True):
        code = f'wnet(y, images, covt, min.scale = 4, alpha = c{L1_RATIOS}, family = "binomial", seed = 1)$Rsq'
        theirs = peers.in_r("refund.wave", code, y=y, images=study.images, covt=x[:, :4])
        show(work, "refund.wave", theirs, ours, "takes no folds; `make compat` compares answers")


def lasso():
    """The same folds and 30 lambdas for every tool, with no early stop, so the CV curves must agree."""
    study, x, y, folds, penalised = adhd_arrays()
    strengths, work = np.geomspace(0.25, 0.02, 30), "adhd: lasso, 30 lambdas"
    method, cv = fr.WaveletNet(lam=strengths, l1_ratio=1, standardize=False), fr.CV(folds, patience=None)
    ours = warm(lambda: fit(ADHD, study, family="binomial", method=method, cv=cv))
    show(work, "funcreg", ours)

    def beside(tool, theirs):
        gap = np.abs(theirs.value / ours.value.cv_results.loss - 1).max()
        show(work, tool, theirs, ours, f"CV curves differ by {gap:.0e}", gap < 5e-3)

    if installed("glmnet", r=True):
        beside("glmnet", glmnet("cv(lambda = strengths)", strengths=strengths * penalised.mean()))
    for tool, path in (("adelie", partial(peers.adelie_path, l1_ratio=1.0)), ("skglm", peers.skglm_lasso_path)):
        if installed(tool):
            beside(
                tool,
                warm(
                    partial(peers.cv_deviance, partial(path, penalised=penalised, strengths=strengths), x, y, folds), 1
                ),
            )


def permutations():
    result = fit(ADHD, fr.datasets.adhd(), family="binomial")
    result.permutation_test(1)
    ours = measure(lambda: result.permutation_test(999, adjust="formula", scheme="x-residuals", n_jobs=2))
    show("adhd: 999 permutations, two cores", "funcreg", ours, answer=f"p = {ours.value.pvalue:.3f}")


def fsgl():
    study, strengths, folds = fr.datasets.scenario("1A"), np.logspace(3, -3, 50), 1 + np.arange(50) % 5
    x, y, groups = study.images.reshape(50, -1, order="F"), study.table.y.to_numpy(), study.groups.ravel("F")
    ours = warm(lambda: fr.r.fsgl_cv(x, y, (20, 20), groups, [(0, 0.2)], strengths, 5, folds=folds))
    show("fsgl: FSGL, 50 lambdas, 5 folds", "funcreg", ours)
    # Their cross-validation takes many minutes, so the two meet on one fit.
    ours, work = warm(lambda: fr.r.fsgl_fit(x, y, (20, 20), groups, 0, 0.2, 2.0).beta), "fsgl: one fit"

    def objective(beta):
        b, residuals = np.reshape(beta, (20, 20), order="F"), y - x @ np.ravel(beta)
        fusion = sum(np.abs(np.diff(b, axis=axis)).sum() for axis in (0, 1))
        sizes = sum(5 * np.linalg.norm(b[study.groups == group]) for group in range(1, 17))
        return 25 * residuals.var() + 2.0 * (0.8 * fusion + 0.2 * sizes)

    show(work, "funcreg", ours, answer=f"objective {objective(ours.value):.4f}")
    if installed("fsgl", r=True):
        code = "with(makeKmatrix2d(20, 20, groups), fsgl.fit(x, y, K, nj, nd, ngroups, groupsizes, 0, 0.2, 2))$beta"
        theirs = peers.in_r("fsgl", code, x=x, y=y, groups=groups)
        show(
            work,
            "fsgl",
            theirs,
            ours,
            f"objective {objective(theirs.value):.4f}",
            objective(ours.value) <= objective(theirs.value),
        )


def abide():
    study, shape = fr.datasets.abide(), {"l1_ratio": 0.2, "fusion": 0.2}
    top = fit("y ~ img(x)", study, method=fr.FSGL(groups=study.groups, **shape)).cv_results.lam[1]
    method = fr.FSGL(lam=np.geomspace(top, top / 100, 30), groups=study.groups, **shape)
    show(
        "abide: FSGL, 30 lambdas, 5 folds",
        "funcreg",
        measure(lambda: fit("y ~ img(x)", study, method=method, cv=fr.CV(patience=None))),
    )


def brain():
    study, train = fr.datasets.brain(n=700), slice(200)
    y, new = study.table.y.to_numpy(), study.images[200:]

    def r2(predicted):
        return 1 - np.mean((y[200:] - predicted) ** 2) / y[200:].var()

    for method, penalty in ((fr.GraphNet(), "graph-net"), (fr.TVL1(), "tv-l1")):
        fit("y ~ img(x)", fr.datasets.abide(n=40), method=method)
        ours, work = measure(partial(fit, "y ~ img(x)", study, train, method=method)), f"brain: tuned {method.name}"
        score = r2(ours.value.predict(study.table[200:], {"x": new}))
        show(work, "funcreg", ours, answer=f"held-out R² {score:.3f}")
        theirs = measure(partial(peers.spacenet, penalty, study.images[train], y[train], study.mask))
        other = r2(theirs.value[1](new))
        show(work, "SpaceNet", theirs, ours, f"held-out R² {other:.3f}", score >= other)


def analyze():
    """The peers take no covariates, and neither gives a map of p-values or a report."""
    study, train = fr.datasets.brain(n=700), slice(200)
    table, y, voxels = study.table, study.table.y.to_numpy(), study.images[:, study.mask]

    def accuracy(predicted):
        r2 = 1 - np.mean((y[200:] - predicted) ** 2) / y[200:].var()
        return f"held-out R² {r2:.3f}, squared correlation {np.corrcoef(predicted, y[200:])[0, 1] ** 2:.3f}"

    def whole(study, method):
        options = {"images": study.images[train], "method": method, "n_jobs": 1, "progress": False}
        answer = fr.analyze("y ~ age + sex + img(x)", study.table[train], **options)
        with tempfile.TemporaryDirectory() as folder:
            answer.report(f"{folder}/report.html")
        return answer

    whole(fr.datasets.abide(n=40), "auto")
    for method in ("smoothridge", "auto"):
        ours = measure(partial(whole, study, method))
        answer = accuracy(ours.value.fit.predict(table[200:], {"x": study.images[200:]}))
        show(f"brain: analyze with {method}", "funcreg", ours, answer=f"{answer}, p {ours.value.test.pvalue:g}")
    test = measure(partial(ours.value.fit.permutation_test, statistic="score"))
    show("brain: a score test of 999 draws", "funcreg", test)

    theirs = measure(partial(peers.decoder, "FREMRegressor", study.images[train], y[train], study.mask))
    show("brain: a fit alone", "FREMRegressor", theirs, ours, accuracy(theirs.value[1](study.images[200:])))
    ridge = RidgeCV(np.logspace(0, 7, 15))
    theirs = measure(partial(permutation_test_score, ridge, voxels[train], y[train], n_permutations=19))
    theirs.seconds *= 1000 / 20
    answer = accuracy(ridge.fit(voxels[train], y[train]).predict(voxels[200:]))
    show("brain: 999 permutations alone, projected from 19", "RidgeCV", theirs, ours, answer)


def voxels():
    """A response image's tests and its mixed model. A draw's time includes its share of the setting up."""
    from nibabel import Nifti1Image
    from nilearn.maskers import NiftiMasker
    from nilearn.mass_univariate import permuted_ols

    study = fr.datasets.brain()
    table, values = study.table, study.images[:, study.mask]
    result = fit("img(x) ~ age + sex + y", study, method="voxelwise")
    masker = NiftiMasker(Nifti1Image(study.mask.astype(np.uint8), np.eye(4))).fit()
    arrays = table[["y"]].to_numpy(), values, np.column_stack([table.age, table.sex == "M"]).astype(float)
    for correction, draws in (("max", 999), ("tfce", 99)):
        work = f"brain: 999 draws, {correction}"
        options = {"masker": masker, "tfce": True} if correction == "tfce" else {}
        theirs = measure(partial(permuted_ols, *arrays, n_perm=draws, random_state=0, **options))
        theirs.seconds *= 999 / draws
        test = partial(result.permutation_test, term="y", correction=correction)
        test(1)
        ours = measure(test)
        show(work, "funcreg", ours)
        permuting = measure(partial(test, scheme="permutations"))
        found = permuting.value.pvalue_map[study.mask] <= 0.05
        other = theirs.value["logp_max_tfce" if options else "logp_max_t"][0] >= -np.log10(0.05)
        dice = 2 * np.sum(found & other) / (found.sum() + other.sum())
        show(work, "funcreg, permuting", permuting, answer=f"{found.sum()} voxels")
        answer, agrees = f"{other.sum()} voxels; Dice {dice:.3f}", dice >= 0.9
        if options:
            # nilearn sums over a hundred steps up to each map's own peak, and leaves out their width. That lowers a
            # strong map against its draws, so it is the TFCE maps themselves that must agree.
            integral = np.abs(theirs.value["tfce"][0]) * np.abs(theirs.value["t"]).max() / 100
            gap = np.abs(integral - permuting.value.enhanced_map[study.mask]).max() / integral.max()
            answer, agrees = f"{answer}; TFCE within {gap:.1%}", gap < 0.02 and found[other].all()
        show(work, f"nilearn, from {draws}", theirs, ours, answer, agrees)

    rng = np.random.default_rng(0)
    subject = np.sort(rng.integers(0, 80, len(table)))
    visits = study.images + study.images[subject]
    call = partial(fr.fit, "img(x) ~ age + y + (1 | subject)", table.assign(subject=subject), images=visits, n_jobs=1)
    ours, work = warm(call), "brain: a random intercept at each voxel"
    show(work, "funcreg", ours)
    if installed("lme4", r=True):
        code = "apply(v, 2, function(one) fixef(suppressMessages(lmer(one ~ age + y + (1 | subject))))[3])"
        theirs = peers.in_r("lme4", code, v=visits[:, study.mask][:, ::100], age=table.age, y=table.y, subject=subject)
        theirs.seconds *= study.mask.sum() / len(theirs.value)
        gap = np.abs(
            (ours.value.maps["y"][study.mask][::100] - theirs.value) / ours.value.se_maps["y"][study.mask][::100]
        )
        show(work, f"lme4, from {len(gap)}", theirs, ours, f"within {gap.max():.0e} standard errors", gap.max() < 1e-3)


def hippocampus():
    call = partial(fit, "img(x) ~ male + age + ad + score", fr.datasets.hippocampus())
    tuned = warm(call, 1)
    show("hippocampus: tuned SCAD2TV", "funcreg", tuned)
    show(
        "hippocampus: SCAD2TV at the tuned lambda",
        "funcreg",
        warm(partial(call, method=fr.SCAD2TV(**tuned.value.tuning))),
    )


def shop():
    study = fr.datasets.shop()
    loaded = measure(
        lambda: fit("y ~ img(x)", study, mask=study.mask, method=fr.GraphNet(lam=1e3, lam_graph=10))._training
    )
    (contender,) = loaded.value.plan.contenders(loaded.value.study)
    voxels = loaded.value.study.images.dense()
    product = measure(lambda: np.ones(len(voxels), np.float32) @ voxels, 5)

    def active_along(strengths):
        settings = [{"lam": lam, "lam_graph": 10, "lam_ridge": 0} for lam in strengths]
        return (np.count_nonzero(found.coef) for found in contender.fitter().walk(settings, 1e-5))

    trial = contender.fitter().ceiling({"lam_graph": 10, "lam_ridge": 0}) * np.geomspace(1, 0.01, 60)
    bottom = next(lam for lam, active in zip(trial, active_along(trial), strict=True) if active >= 2000)
    path = measure(lambda: list(active_along(np.geomspace(trial[0], bottom, 30))))
    path.megabytes += loaded.megabytes
    answer = (
        f"{path.value[-1]:,} active; {path.seconds / product.seconds:.0f} times one product with the images; "
        f"memory {path.megabytes * 2**20 / voxels.nbytes:.2f} times the float32 data, the masked copy included"
    )
    show("shop: GraphNet path, 30 lambdas", "funcreg", path, answer=answer)


def start():
    first_fit = (
        f"s = fr.datasets.adhd(effect=1); fr.fit({ADHD!r}, s.table, images={{'x': s.images}}, family='binomial')"
    )
    with tempfile.TemporaryDirectory() as empty:
        for work, code in (
            ("import funcreg", ""),
            ("first fit, compiling", first_fit),
            ("first fit of a later process", first_fit),
        ):
            command, environment = (
                [sys.executable, "-W", "ignore", "-c", f"import funcreg as fr; {code}"],
                os.environ | {"NUMBA_CACHE_DIR": empty},
            )
            show(
                work,
                "funcreg",
                Measured(None, measure(partial(subprocess.run, command, env=environment, check=True)).seconds),
            )


WORKLOADS = {
    work.__name__: work
    for work in (adhd, lasso, permutations, fsgl, abide, brain, analyze, voxels, hippocampus, shop, start)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}; all by default")
    names = parser.parse_args().workloads or WORKLOADS
    warnings.simplefilter("ignore", fr.FuncregWarning)
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    print("| work | tool | seconds | G | over funcreg's time | peak MB | answer |\n|" + " --- |" * 7)
    with threadpool_limits(1):
        for name in names:
            WORKLOADS[name]()
    sys.exit(f"Our answer was worse or different: {', '.join(FAILED)}" if FAILED else 0)


if __name__ == "__main__":
    main()
