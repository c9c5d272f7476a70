# %% [markdown]
# # Regions and networks
#
# The fused sparse group lasso of Beer et al. (2018) mixes three beliefs about a map: few voxels matter (lasso),
# neighbours are alike (fusion), and the voxels of a region or network act together (groups). Their simulation
# (section 3) asks which mix suits which truth. We rerun it in brief, on layouts of our own made to their
# description. [Validation](../docs/validation.md) has the full rerun on the authors' own layouts.
#
# ## Nine scenarios
#
# Each simulated study has 50 subjects, and 20 × 20 pixels of white noise in 16 groups of 25. The groups are
# whole squares (A), scattered pieces (B) or scattered pixels (C). The true pixels, in black, fill one group in
# scenarios 1 to 3, part of one in 4 to 7, and cut across the groups in 8 and 9.

# %%
import os
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import funcreg as fr

small = os.environ.get("FUNCREG_VIGNETTES") == "small"
names = ["1A", "2B", "3C", "4A", "5B", "6C", "7B", "8B", "9B"]

figure, axes = plt.subplots(3, 3, figsize=(6, 6.4), layout="constrained")
for ax, name in zip(axes.flat, names, strict=True):
    study = fr.datasets.scenario(name)
    ax.imshow(study.groups, cmap="tab20", alpha=0.5)
    ax.imshow(np.ma.masked_equal(study.truth, 0), cmap="gray")
    ax.set(title=name, xticks=[], yticks=[])

# %% [markdown]
# ## One study, four penalties
#
# `fusion` is the share of the penalty on differences between neighbours. `l1_ratio` splits the rest between the
# lasso (1) and the groups (0). The paper's α is `l1_ratio`, and its γ is 1 − `fusion`. Cross-validation picks the
# overall strength.

# %%
# Many of these penalties are wrong for their scenario on purpose, and would warn of an empty map.
warnings.filterwarnings("ignore", "Cross-validation prefers|The best lam")


def estimate(study, l1_ratio, fusion):
    method = fr.FSGL(l1_ratio=l1_ratio, fusion=fusion, groups=study.groups, standardize=False)
    return fr.fit("y ~ img(x)", study.table, images={"x": study.images}, method=method, n_jobs=1).maps["x"]


penalties = {"lasso": (1, 0), "fused lasso": (1, 0.5), "group lasso": (0, 0), "fused group lasso": (0, 0.8)}
figure, axes = plt.subplots(2, 5, figsize=(10, 4), layout="constrained")
for row, name in zip(axes, ["1A", "3C"], strict=True):
    study = fr.datasets.scenario(name)
    maps = {f"truth, {name}": study.truth} | {label: estimate(study, *pair) for label, pair in penalties.items()}
    for ax, (label, values) in zip(row, maps.items(), strict=True):
        shown = ax.imshow(values, cmap="RdBu_r", vmin=-4, vmax=4)
        ax.set(title=label, xticks=[], yticks=[])
bar = figure.colorbar(shown, ax=axes, shrink=0.7, label="coefficient")

# %% [markdown]
# With 25 true pixels and 50 subjects, the lasso has too little to go on. A penalty that matches the truth
# recovers it, and one that fuses scattered pixels with their neighbours does harm.
#
# ## Every scenario
#
# The paper tried 25 pairs on 100 studies. We try six of those pairs on a few, and show the map's squared error as
# a share of an empty map's: 0 is perfect, and 1 is no better than nothing. The best of each row is in bold.

# %%
pairs = [(0, 0), (0, 0.2), (0, 0.8), (0.8, 0.2), (1, 0.5), (1, 0)]
seeds = range(1 if small else 3)
rows = []
for name in names[:1] if small else names:
    for seed in seeds:
        study = fr.datasets.scenario(name, seed)
        for pair in pairs:
            error = np.sum((estimate(study, *pair) - study.truth) ** 2) / np.sum(study.truth**2)
            rows.append({"scenario": name, "pair": pair, "error": error})
errors = pd.DataFrame(rows).pivot_table("error", "scenario", "pair", sort=False)

figure, ax = plt.subplots(figsize=(7.5, 4.8), layout="constrained")
ax.imshow(errors, cmap="Oranges", vmin=0, vmax=2, aspect="auto")
for (row, column), error in np.ndenumerate(errors):
    weight = "bold" if error == errors.iloc[row].min() else "normal"
    ax.text(column, row, f"{error:.2f}", ha="center", va="center", weight=weight)
ax.set_xticks(range(len(pairs)), [f"l1_ratio {l1_ratio}\nfusion {fusion}" for l1_ratio, fusion in errors.columns])
ax.set_yticks(range(len(errors)), errors.index)
title = ax.set_title(f"Relative error of the map, mean of {len(seeds)} simulated studies")

# %% [markdown]
# The paper's first finding is plain at the full size: fusion helps less as the true pixels scatter, from 1A to 3C.
# Its second is that the lasso's share should grow when little of a group is active (7B) or the groups are wrong
# (8B and 9B). Here that shows only in part. The group lasso alone does lose ground in those three, but strong
# fusion makes up for it about as well as the lasso does. Our sparse maps keep whole clumps of pixels, which
# favours fusion, and three studies cannot separate close pairs.
#
# ## Letting the data choose
#
# In a real study the scenario is unknown. Give grids, and cross-validation chooses among them.

# %%
study = fr.datasets.scenario("2B")
method = fr.FSGL(l1_ratio=[0, 1], fusion=[0, 0.2, 0.8], groups=study.groups)
fit = fr.fit("y ~ img(x)", study.table, images={"x": study.images}, method=method)
print(fit.tuning)
fit.plot()

# %% [markdown]
# ## Networks of a connectome
#
# For connectivity matrices, each pair of networks is a group of edges. In this simulated study of 24 nodes, the
# score depends on the edges between the visual and the motor network.

# %%
rng = np.random.default_rng(0)
networks = np.repeat(["visual", "motor", "default", "limbic"], 6)
upper = np.triu(rng.standard_normal((150, 24, 24)), 1)
matrices = upper + upper.swapaxes(1, 2)
table = {"score": matrices[:, :6, 6:12].sum(axis=(1, 2)) + rng.normal(0, 4, 150)}

geometry = fr.Connectome(networks=list(networks))
method = fr.FSGL(l1_ratio=0.2, fusion=0)
fit = fr.fit("score ~ img(fc)", table, images={"fc": matrices}, geometry=geometry, method=method)
fit.plot()

# %% [markdown]
# ## Advice
#
# - Give an atlas as `groups` when you expect whole regions or networks to act together. A group need not be
#   connected.
# - Keep `l1_ratio=1` in the grid, so that the fit can ignore an atlas that does not suit the outcome.
# - These pixels are independent. Real images are smooth, so a wrong map can predict nearly as well as the right
#   one, and cross-validation tells penalties apart less clearly than it does here.
