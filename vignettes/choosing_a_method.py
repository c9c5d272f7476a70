# %% [markdown]
# # Choosing a method
#
# Reiss et al. (2015, section 4) compared seven methods: principal component regression, partial least squares and
# the elastic net, each on wavelets and on voxels, and principal component regression on splines. They found that
# **all seven predict about equally well**, and that **the wavelet methods estimate the map as well as the voxel
# methods or better, and markedly better than the splines**. Does that hold here? And how do the spatial
# penalties fare?
#
# ## The design
#
# As in the paper, a study has 500 images that are random sums of 32 eigenimages. There are two true maps, a
# continuous or a binary outcome, and an R² of 0.1 or 0.5. The rest differs. Our eigenimages come from simulated
# smooth fields, where theirs were sparse wavelet approximations of PET slices. Our true maps only follow their
# description, the tuning grids are funcreg's, and to save time we use 32 × 32 pixels for their 64 × 64, and four
# studies of each kind for their 100.

# %%
import itertools
import os
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import funcreg as fr

small = os.environ.get("FUNCREG_VIGNETTES") == "small"
warnings.filterwarnings("ignore", "The best|Cross-validation prefers")  # we take each method's grid as it comes

methods = {
    "wavelet PCR": fr.WaveletPCR(),
    "wavelet PLS": fr.WaveletPLS(),
    "wavelet net": fr.WaveletNet(),
    "voxel PCR": fr.WaveletPCR(wavelet=None),
    "voxel PLS": fr.WaveletPLS(wavelet=None),
    "voxel net": fr.WaveletNet(wavelet=None),
    "spline PCR": fr.SplinePCR(),
    "GraphNet": fr.GraphNet(),
    "TV-L1": fr.TVL1(),
    "FSGL": fr.FSGL(l1_ratio=0.2, fusion=0.2),
}

# %% [markdown]
# The map's error is its squared distance from the truth, as a share of an empty map's. The prediction error is the
# deviance of a fresh set of outcomes for the same images, as a multiple of the true model's.


# %%
def deviance(y, eta, family):
    return np.mean((y - eta) ** 2 if family == "gaussian" else 2 * (np.logaddexp(0, eta) - y * eta))


kinds = list(itertools.product(["gaussian", "binomial"], [0.5, 0.1], ["smooth", "bumps"]))
rows, examples = [], {}
for seed, (family, r2, pattern) in enumerate(kinds[:2] if small else kinds * 4):
    study = fr.datasets.eigenimages(seed, pattern, r2, family, side=16 if small else 32)
    images, fresh = {"x": study.images}, study.table["y_again"]
    best = deviance(fresh, np.tensordot(study.images - study.images.mean(axis=0), study.truth, 2), family)
    example = examples.setdefault(pattern, {"truth": study.truth})
    for name, method in methods.items():
        start = time.process_time()
        fit = fr.fit("y ~ img(x)", study.table, images=images, method=method, family=family, n_jobs=1)
        scores = {
            "seconds": time.process_time() - start,
            "map error": np.sum((fit.maps["x"] - study.truth) ** 2) / np.sum(study.truth**2),
            "prediction error": deviance(fresh, fit.predict(study.table, images, kind="link"), family) / best,
        }
        rows.append({"study": seed, "family": family, "R²": r2, "pattern": pattern, "method": name} | scores)
        example.setdefault(name, fit.maps["x"])
results = pd.DataFrame(rows)

# %% [markdown]
# ## The maps
#
# These are the first two studies, with a continuous outcome and an R² of 0.5. Each map has its own scale.

# %%
figure, axes = plt.subplots(4, 6, figsize=(10, 7.4), layout="constrained")
for ax in axes.flat:
    ax.axis("off")
for half, (pattern, maps) in zip((axes[:2], axes[2:]), examples.items(), strict=True):
    for ax, (name, values) in zip([half[0, 0], *half[:, 1:].flat], maps.items(), strict=True):
        limit = np.abs(values).max() or 1
        ax.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit)
        ax.set_title(f"truth: {pattern}" if name == "truth" else name)

# %% [markdown]
# ## The errors
#
# Each dot is one study, and each bar is a median. Note how different the two scales are.

# %%
figure, axes = plt.subplots(1, 2, figsize=(10, 4.4), sharey=True, layout="constrained")
for ax, measure in zip(axes, ["map error", "prediction error"], strict=True):
    for (r2, some), shift in zip(results.groupby("R²"), (-0.17, 0.17), strict=False):
        place = some["method"].map(list(methods).index) + shift
        dots = ax.plot(some[measure], place, ".", alpha=0.5, label=f"R² = {r2}")[0]
        medians = some[measure].groupby(place).median()
        ax.plot(medians, medians.index, "|", color=dots.get_color(), markersize=11, markeredgewidth=2.5)
    ax.axvline(1, color="grey", linewidth=0.8)
axes[0].set(xscale="log", xlabel="map error (1 is an empty map's)")
axes[0].set_yticks(range(len(methods)), methods)
axes[0].invert_yaxis()
axes[1].set(xlabel="prediction error (1 is the true model's)")
legend = figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)

# %%
print(f"Medians over {results['study'].nunique()} studies:")
results.groupby("method", sort=False)[["map error", "prediction error", "seconds"]].median().round(3)

# %% [markdown]
# ## Do the paper's findings hold?
#
# Every method saw the same studies, so we compare them in pairs. A ratio below 1 favours the first of the pair.
# It is the geometric mean over the studies, with a 95% interval.

# %%
logs = np.log(results.pivot(index="study", columns="method", values=["map error", "prediction error"]))
pairs = [(f"wavelet {kind}", f"voxel {kind}") for kind in ("PCR", "PLS", "net")]
pairs += [(f"wavelet {kind}", "spline PCR") for kind in ("PCR", "PLS", "net")]
pairs += [(name, "wavelet net") for name in ("GraphNet", "TV-L1", "FSGL")]


def ratio(measure, first, second):
    difference = logs[measure, first] - logs[measure, second]
    lower, upper = np.exp(stats.ttest_1samp(difference, 0).confidence_interval())
    digits = 2 if measure == "map error" else 3
    return f"{np.exp(difference.mean()):.{digits}f} ({lower:.{digits}f} to {upper:.{digits}f})"


pd.DataFrame(
    {measure: {" / ".join(pair): ratio(measure, *pair) for pair in pairs} for measure in logs.columns.unique(0)}
)

# %% [markdown]
# At the full size, two of the paper's three findings hold.
#
# - **Prediction: it holds.** No method is more than a few percent from another.
# - **Wavelets against voxels: it holds.** Each wavelet method's map is as good as its voxel twin's, or better. The
#   gap is wide for the elastic net. For PCR it comes largely from a few voxel fits that went badly wrong.
# - **Wavelets against splines: it does not hold here.** The splines match the wavelet net, and beat wavelet PCR.
#   Our images are smooth, which suits splines, and the paper's were built from a few hundred wavelets. So this
#   shows that the ranking depends on the images, not that the paper is wrong about its own.
#
# The spatial penalties do about as well as the wavelet net, on both counts. No method finds the sharp bumps:
# 32 smooth eigenimages carry no such detail.
#
# ## Advice
#
# - **With no reason to prefer a method, give `method="auto"`**, as `analyze` does.
#   [Accuracy](../docs/accuracy.md) shows how it does on real data.
# - **Of the methods here, start with `WaveletNet`.** It predicts as well as any, and is quick, which counts when a
#   test repeats the fit 999 times.
# - **For a map with exact zeros, try `GraphNet`**, or `TVL1` if you expect flat regions with sharp borders. Use
#   `FSGL` when you have [an atlas that you believe in](regions_and_networks.py).
# - **Do not read a map from the elastic net on voxels.** It predicts well, yet its map is often further from the
#   truth than an empty one.
# - **Good prediction does not vouch for a map.** Trust the features on which several methods agree.
# - If you choose among methods by their results, give them as a list, `method=["waveletnet", "graphnet"]`, so that
#   tests and held-out accuracy account for the choice.
