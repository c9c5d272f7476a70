# %% [markdown]
# # Decoding trials
#
# Grosenick et al. (2013) predicted from fMRI whether a person would buy a product, trial by trial. Their GraphNet
# gives a map over space and time that is sparse and smooth, and comes in robust, adaptive and support vector
# forms. We try these on a small simulated study, and judge them on people whom they have never seen.
#
# Each trial is a volume at four time points. One region favours buying early in the trial, and another speaks
# against it late. People differ in their mean image and in how readily they buy, and one trial in twenty is
# spoiled by strong noise.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import funcreg as fr

small = os.environ.get("FUNCREG_VIGNETTES") == "small"

study = fr.datasets.trials(n_subjects=60, n_trials=12 if small else 30)
seen = (study.table["subject"] < 20).to_numpy()
train, train_images = study.table[seen], {"bold": study.images[seen]}
test, test_images = study.table[~seen], {"bold": study.images[~seen]}
print(f"{len(train)} training trials of shape {study.images.shape[1:]}, and {len(test)} trials of 40 new people")

# %% [markdown]
# ## Five classifiers
#
# The penalty is the `method` and the loss is the `family`, so each variant in the paper is one pair of them.
# `graph` smooths half as strongly over time as over space. `groups` keeps each person's trials in one
# fold, and `refit="median"` takes each voxel's median over the folds, as the paper does.

# %%
smooth = {"graph": (1, 1, 1, 0.5), "lam_graph": 1 if small else None}
variants = {
    "lasso": (fr.GraphNet(lam_graph=0), fr.OptimalScoring()),
    "GraphNet": (fr.GraphNet(**smooth), fr.OptimalScoring()),
    "robust": (fr.GraphNet(**smooth), fr.OptimalScoring(delta=0.7)),
    "adaptive robust": (fr.GraphNet(adaptive=True, **smooth), fr.OptimalScoring(delta=0.7)),
    "support vector": (fr.GraphNet(**smooth), fr.HuberizedHinge(delta=0.5)),
}
cv = fr.CV(3 if small else 5, groups="subject", refit="median")
fits = {
    name: fr.fit("buy ~ img(bold)", train, images=train_images, method=method, family=family, cv=cv)
    for name, (method, family) in variants.items()
}

rows = {}
for name, fit in fits.items():
    correct = fit.predict(test, test_images, kind="class") == test["buy"]
    rows[name] = {
        "accuracy": correct.mean(),
        "its SE over people": correct.groupby(test["subject"]).mean().sem(),
        "correlation with true map": np.corrcoef(fit.maps["bold"].ravel(), study.truth.ravel())[0, 1],
        "voxels kept": np.count_nonzero(fit.maps["bold"]),
    }
print(f"The true map has {np.count_nonzero(study.truth)} voxels.")
pd.DataFrame.from_dict(rows, orient="index").round(3)

# %% [markdown]
# Compare the differences in accuracy with their standard errors before you rank the variants. The maps differ
# more than the accuracies do. Here is the middle slice at each time point, with each map on its own scale.
# The lasso keeps so few voxels that a slice can miss them all.

# %%
maps = {"truth": study.truth} | {name: fit.maps["bold"] for name, fit in fits.items()}
figure, axes = plt.subplots(4, len(maps), figsize=(10, 6.8), layout="constrained")
for column, (name, values) in zip(axes.T, maps.items(), strict=True):
    limit = np.abs(values).max()
    column[0].set_title(name)
    for time, ax in enumerate(column):
        ax.imshow(values[:, :, 2, time], cmap="RdBu_r", vmin=-limit, vmax=limit)
        ax.set(xticks=[], yticks=[], ylabel=f"time {time}" if name == "truth" else "")

# %% [markdown]
# ## Why subjects must be left out whole
#
# If a person's trials fall on both sides of a split, the model can recognise the person and recall how readily
# they buy. To see this alone, we shuffle the choices within each person, so that no trial's image says anything
# about its choice. An honest AUC is then about 0.5.

# %%
shuffled = train.assign(buy=train.groupby("subject")["buy"].transform(np.random.default_rng(0).permutation))
method = fr.WaveletPLS(n_components=3, n_features=1000, wavelet=None)
for label, folds in {"Trials split at random": 5, "Subjects left out": fr.CV(groups="subject")}.items():
    fit = fr.fit("buy ~ img(bold)", shuffled, images=train_images, method=method, family="optimal_scoring", cv=folds)
    print(f"{label}: AUC {fit.evaluate().scores.loc['image', 'auc']:.2f}")

# %% [markdown]
# ## Advice
#
# - Give `groups` whenever rows share a person. `evaluate` and `permutation_test` then respect it too.
# - Start with plain GraphNet. Try a robust loss when some trials are bad, and `adaptive=True` for a sparser map.
# - A robust loss limits the pull of a large residual. It does not repair a spoiled image, so still screen for
#   motion.
# - The hinge gives classes and margins. For probabilities, use `OptimalScoring` or `"binomial"`.
