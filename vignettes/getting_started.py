# %% [markdown]
# # Getting started
#
# You have a table with a row for each child, and a NIfTI map for each. Does the map say anything about a
# test score, beyond age and sex? This page goes from the files to a report that you can hand to a colleague.
#
# ## The files
#
# The study is simulated, so we know the answer: the score rises with the map in one blob and falls with it in
# another. As in most real studies, one child has no scan and another no age.

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import nibabel as nib
import numpy as np

import funcreg as fr

small = os.environ.get("FUNCREG_VIGNETTES") == "small"

study = fr.datasets.abide(n=100 if small else 200)
table = study.table[["age", "sex"]].assign(score=study.table["y"]).round(2)
table.insert(0, "participant_id", [f"sub-{row:03d}" for row in table.index])
table.loc[3, "age"] = np.nan
table.to_csv("participants.tsv", sep="\t", index=False, na_rep="n/a")

Path("maps").mkdir(exist_ok=True)
affine = nib.affines.from_matvec(4 * np.eye(3), [-46, -46, -46])
for row, name in table["participant_id"].drop(7).items():
    nib.Nifti1Image(study.images[row].astype("float32"), affine).to_filename(f"maps/{name}_falff.nii.gz")

table.head()

# %% [markdown]
# ## The analysis
#
# `img(falff)` marks the image in the formula, and `{participant_id}` in the path finds each row's file. `analyze`
# fits the model, tests the image beyond age and sex, checks for confounding, and measures held-out accuracy.

# %%
images = {"falff": "maps/{participant_id}_falff.nii.gz"}
quicker = {"method": fr.SmoothRidge(smoothness=2), "n_permutations": 99} if small else {}
analysis = fr.analyze("score ~ age + sex + img(falff)", "participants.tsv", images=images, **quicker)
print(analysis)

# %% [markdown]
# Check the rows that were left out before you read anything else.

# %%
analysis.fit.excluded

# %% [markdown]
# ## How well does it predict?
#
# Each child was predicted by a model that was tuned and fitted without them. What the image adds is the step from
# `covariates` to `both`. The plot is of the formula as written. The summary above lets age enter as a spline, so its
# figures differ a little.

# %%
analysis.accuracy.plot()

# %% [markdown]
# ## Where?
#
# There are [three maps](../docs/reading.md#the-three-maps), and here we can hold them against the truth.

# %%
significant = analysis.test.pvalue_map <= 0.05
maps = {
    "truth": study.truth,
    "weights": analysis.fit.maps["falff"],
    "pattern": analysis.fit.patterns["falff"],
    "corrected p ≤ 0.05": np.where(significant, analysis.test.statistic_map, 0),
}
figure, axes = plt.subplots(4, 5, figsize=(9, 7), layout="constrained")
for row, (name, values) in zip(axes, maps.items(), strict=True):
    limit = np.abs(values).max() or 1
    row[0].set_ylabel(name)
    for ax, z in zip(row, (8, 10, 12, 14, 16), strict=True):
        shown = ax.imshow(values[:, :, z].T, origin="lower", cmap="RdBu_r", vmin=-limit, vmax=limit)
        ax.set(title=f"z = {4 * z - 46} mm" if name == "truth" else "", xticks=[], yticks=[])
    figure.colorbar(shown, ax=row, shrink=0.8)

# %% [markdown]
# As in real brains, distant voxels of these images rise and fall together. So the pattern and the significant voxels
# reach beyond the two blobs: those voxels are associated with the score, though they do not act on it.
#
# ## Hand it over

# %%
analysis.report("report.html", overwrite=True)
analysis.test.write("neglog10p", "corrected_p.nii.gz", overwrite=True)
analysis.fit.save("score.funcreg", overwrite=True)

fr.load("score.funcreg").predict(table.head(3), images)

# %% [markdown]
# The report is one file that works offline, and it ends with methods paragraphs [for your paper](../docs/paper.md).
# If a covariate is related to both the image and the outcome, go on to [Is it the image, or age?](confounding.py)
