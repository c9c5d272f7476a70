# %% [markdown]
# # Real data: stroke severity from lesion maps
#
# A large stroke is worse than a small one. Does the place of the lesion say more about its severity, measured by
# the NIH Stroke Scale (NIHSS), than its volume does?
#
# The data are from the Stroke Outcome Optimization Project: Absher et al. (2024), *Scientific Data* 11:839. They
# are public, under the BSD 2-clause licence, in the GitHub repository
# [neurolabusc/StrokeOutcomeOptimizationProjectDemo](https://github.com/neurolabusc/StrokeOutcomeOptimizationProjectDemo),
# and are not part of funcreg. Arrange them like this, and name the folder in `FUNCREG_STROKE`:
#
# ```text
# participants.tsv
# ArterialAtlas136.nii.gz
# ArterialAtlas136.txt
# lesions/bwsrsub-2_lesion.nii.gz, ...
# ```

# %%
import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

import funcreg as fr

small = os.environ.get("FUNCREG_VIGNETTES") == "small"

# %% [markdown]
# ## The table
#
# Some people have no score or no lesion map, and the oldest have their age given as `89+`, which funcreg would
# refuse to guess at. We read it as 89. We also measure each lesion's volume, and set every fifth person aside
# before we fit anything.

# %% tags=["needs-stroke"]
folder = Path(os.environ["FUNCREG_STROKE"])
pattern = str(folder / "lesions" / "bwsr{participant_id}_lesion.nii.gz")

table = fr.read_table(folder / "participants.tsv").dropna(subset="nihss")
table["age"] = pd.to_numeric(table["age"].replace("89+", "89"))
table["path"] = [pattern.format(participant_id=name) for name in table["participant_id"]]
table = table[table["path"].map(os.path.exists)][: 150 if small else None]
table["ml"] = [np.count_nonzero(nib.load(path).dataobj) / 1000 for path in table["path"]]  # the voxels are 1 mm

held = np.arange(len(table)) % 5 == 0
table[["nihss", "age", "ml"]].describe().round(1)

# %% [markdown]
# ## The fit
#
# `resolution=4` averages the maps into 4 mm blocks as they are read, so that the full images are never in memory
# together. Volume enters as a spline: if it were a straight line, the map could win merely by bending it.

# %% tags=["needs-stroke"]
formula = "nihss ~ age + ns(log1p(ml), df=3) + img(lesion)"
fit = fr.fit(formula, table[~held], images={"lesion": pattern}, resolution=4)
print(fit.summary())
fit.plot()

# %% [markdown]
# Red marks where a lesion goes with a worse score than its volume and the person's age predict. Faint blue
# lobes beside a red peak belong to the wavelet's own shape, and are no sign of protection. The arterial atlas
# names the territories.

# %% tags=["needs-stroke"]
regions = fit.regions(atlas=folder / "ArterialAtlas136.nii.gz")
regions[["size", "sign", "x", "y", "z", "peak_label"]].head(5).round()

# %% [markdown]
# ## Does place add to volume?
#
# The people who were set aside give the answer. `covariates` is age and volume, and the gain is what the map
# adds to them.

# %% tags=["needs-stroke"]
accuracy = fit.evaluate(table[held])
print(accuracy)
accuracy.plot()

# %% [markdown]
# ## Advice
#
# - Put lesion volume in the formula. Without it, part of the map's accuracy is only a count of damaged voxels.
# - Lesions follow arteries, so the voxels of a territory are damaged together. The map can point to a territory,
#   but it cannot say which of its voxels does the harm, and it says nothing of places that are rarely damaged.
# - The map's peaks lie on the wavelet's lattice, and can move when the images' box does. `fit.patterns` shows where
#   lesions go with the model's score, which is the better guide to place.
# - One held-out sample of this size gives a wide interval. `fit.evaluate()` and `fit.permutation_test()` use every
#   training row, at more cost.
# - [Validation](../docs/validation.md) compares the methods on these data.
