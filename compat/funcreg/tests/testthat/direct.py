"""Simulates a study and calls funcreg on it directly. The R tests read these text files, and must find the same."""

import sys
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import statsmodels.api as sm

import funcreg as fr

folder = Path(sys.argv[1])
rng = np.random.default_rng(0)
n = 60
STAGES = ["mild", "moderate", "advanced"]


def write(name, values):
    """Each value beside its indices from 1, so that neither language's order of storage matters."""
    values = np.asarray(values, float)
    indices = np.array(list(np.ndindex(values.shape))) + 1
    np.savetxt(folder / f"{name}.txt", np.column_stack([indices, values.ravel()]), fmt="%.17g")


scans = rng.standard_normal((n, 6, 5, 4))
scans[:, 1:3, 2:4, 3] += 2 * rng.standard_normal((n, 1, 1))
scans[:, 5, 0, 1] = 0
series = rng.standard_normal((n, 4, 3, 2, 5))
signal = scans[:, 1:3, 2:4, 3].mean(axis=(1, 2)) / 2
table = pd.DataFrame(
    {
        "id": [f"{row:03d}" for row in range(n)],
        "age": rng.uniform(7, 20, n),
        "site": pd.Categorical(rng.choice(["west", "east"], n), ["west", "east"]),
        "stage": pd.Categorical(rng.choice(STAGES, n), STAGES, ordered=True),
        "adhd": pd.Categorical(np.where(signal + rng.standard_normal(n) > 0, "case", "control"), ["control", "case"]),
        "grade": pd.cut(signal + rng.standard_normal(n), [-np.inf, -0.6, 0.6, np.inf], labels=STAGES),
        "months": rng.exponential(12 * np.exp(-signal)),
        "died": rng.binomial(1, 0.8, n),
        "trials": rng.integers(4, 12, n),
    }
)
table["hits"] = rng.binomial(table.trials, 1 / (1 + np.exp(-series[:, 3, 1, 0, 4])))
table.loc[2, "age"] = np.nan
table.to_csv(folder / "table.csv", index=False, float_format="%.17g")
write("scans", scans)
write("series", series)
for name, scan in zip(table.id, scans, strict=True):
    nib.Nifti1Image(scan, np.diag([3.0, 3, 3, 1])).to_filename(folder / f"{name}.nii")

warnings.simplefilter("ignore", fr.FuncregWarning)
ridge = {"method": fr.SmoothRidge(lam=[1, 0.1], smoothness=0, standardize="pooled"), "n_jobs": 1}
new = table.iloc[[5, 2, 0]], scans[[10, 11, 12]]

probit = sm.families.Binomial(sm.families.links.Probit())
fit = fr.fit("adhd ~ ns(age, 2) + site + stage + img(scan)", table, images=scans, family=probit, seed=3, **ridge)
write("probit_map", fit.maps["scan"])
write("probit_pattern", fit.patterns["scan"])
write("probit_coef", fit.params)
write("probit_fitted", fit.fittedvalues)
write("probit_predicted", fit.predict(*new))

fit = fr.fit("Surv(months, died) ~ age + stage + strata(site) + img(scan)", table, images=scans, **ridge)
write("cox_map", fit.maps["scan"])
write("cox_coef", fit.params)
write("cox_fitted", fit.fittedvalues)
write("cox_survival", fit.survival(table.iloc[[5, 2, 0]], scans[[5, 2, 0]], [3, 9]))

table["share"] = table.hits / table.trials
fit = fr.fit("share ~ img(series)", table, images=series, family="binomial", weights="trials", **ridge)
write("trials_map", fit.maps["series"])

analysis = fr.analyze("grade ~ age + img(scan)", table, images=scans, n_permutations=39, **ridge)
write("ordinal_coef", analysis.fit.params)
write("ordinal_fitted", analysis.fit.fittedvalues)
write("ordinal_pvalues", analysis.test.pvalue_map)
write("ordinal_scores", analysis.accuracy.scores)
(folder / "verdict.txt").write_text(analysis.verdict + "\n", encoding="utf-8")
