# %% [markdown]
# # Cortical thinning and conversion
#
# A memory clinic scans patients and controls three times, a year apart. Where does the cortex of the patients thin
# faster? And does the first scan say who will convert to dementia? The first question puts the image on the left of
# the formula, and the second on the right.
#
# ## The study
#
# It is simulated, on FreeSurfer's fsaverage5. Patients lose an extra 0.08 mm a year in one left temporal patch, and
# those whose patch is thin at the start convert sooner. For your own files, see the
# [FreeSurfer recipe](../docs/recipes.md#freesurfer).

# %%
import os

import numpy as np
import pandas as pd
from nilearn.datasets import load_fsaverage

import funcreg as fr

small = os.environ.get("FUNCREG_VIGNETTES") == "small"
n = 40 if small else 160
permutations = 99 if small else 999
rng = np.random.default_rng(0)

pial = load_fsaverage("fsaverage5")["pial"].parts
vertices = np.vstack([pial["left"].coordinates, pial["right"].coordinates])
patch = np.linalg.norm(vertices - (-58, -20, -15), axis=1) < 15

people = pd.DataFrame({"subject": range(n), "age": rng.uniform(60, 85, n), "dx": ["control", "patient"] * (n // 2)})
atrophy = rng.standard_normal(n)
baseline = rng.normal(2.5, 0.2, (n, len(vertices))) - 0.1 * np.outer(atrophy, patch)

visits = people.merge(pd.DataFrame({"years": [0, 1, 2]}), how="cross")
loss = 0.08 * np.outer(visits["years"] * (visits["dx"] == "patient"), patch)
thickness = baseline[visits["subject"]] - loss + rng.normal(0, 0.12, loss.shape)
visits.head(4).round(1)

# %% [markdown]
# ## Where do patients thin faster?
#
# `years:dx` is the difference between the groups' slopes. `(1 | subject)` gives each person a thickness of their
# own at each vertex, and makes the test resample people and not scans.

# %%
change = fr.analyze(
    "img(thickness) ~ age + years * dx + (1 | subject)",
    visits,
    images={"thickness": thickness},
    geometry="fsaverage5",
    term="years:dx",
    correction="tfce",
    n_permutations=permutations,
)
print(change)
test = change.tests["years:dx"]
test.plot()

# %%
significant = test.pvalue_map <= 0.05
print(f"Significant: {np.sum(significant & patch)} of the {patch.sum()} true vertices")
print(f"             {np.sum(significant & ~patch)} of the {np.sum(~patch):,} others")
print(f"Estimated extra change in the patch: {change.fit.maps['years:dx[T.patient]'][patch].mean():.3f} mm a year")

# %% [markdown]
# A negative t means faster thinning. TFCE borrows strength from neighbours, so a few vertices just outside the patch
# can be significant too. In about one study of twenty, so is a distant one, by chance.
#
# ## Who converts?
#
# Follow-up ends after five years, so those who have not converted by then are censored. `Surv()` makes this a Cox
# regression. `method="smoothridge"` is quicker than the default, which also tries a lasso.

# %%
onset = rng.exponential(48 * np.exp(-atrophy - 0.05 * (people["age"] - 72)))
people = people.assign(months=np.ceil(np.minimum(onset, 60)), converted=onset <= 60)
first_scans = thickness[visits["years"] == 0]

risk = fr.analyze(
    "Surv(months, converted) ~ age + img(thickness)",
    people,
    images={"thickness": first_scans},
    geometry="fsaverage5",
    method="smoothridge",
    n_permutations=permutations,
)
print(risk)
risk.accuracy.plot()

# %% [markdown]
# The curves split people into thirds by a risk that was predicted without them. Concordance is the share of pairs
# in which the one who converted first had the higher risk; 0.5 is chance.
#
# ## Advice
#
# - Give the age at the first scan and the time since as two columns. Differences between people are then kept apart
#   from change within them.
# - The only random effect is the intercept. The test holds its error rate when people's slopes differ too.
# - For stages in place of times, see [Several classes, grades and survival](../docs/outcomes.md).
