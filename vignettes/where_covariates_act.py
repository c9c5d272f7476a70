# %% [markdown]
# # Where does a covariate act?
#
# With the image on the left of the formula, each covariate gets a map. Chen et al. proposed SCAD2TV to find
# regions with sharp borders on a background of exact zeros, and compared it with TV-L1 and GraphNet (their
# section 4.1). We rerun that simulation: 100 subjects, 64 × 64 images, two covariates, and noise that is partly
# smooth. The three true maps are ours, and we tune by cross-validation where the paper fixed λ.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import funcreg as fr

small = os.environ.get("FUNCREG_VIGNETTES") == "small"
methods = {"SCAD2TV": fr.SCAD2TV(), "TV-L1": fr.TVL1(), "GraphNet": fr.GraphNet(), "voxelwise": fr.Voxelwise()}


def fit_all(study):
    # The paper penalises the intercept's map too. By default funcreg leaves it free.
    options = {"images": {"y": study.images}, "unpenalized": ()}
    return {name: fr.fit("img(y) ~ x1 + x2", study.table, method=one, **options) for name, one in methods.items()}


study = fr.datasets.regions(sigma=1)
fits = fit_all(study)
terms = list(fits["SCAD2TV"].maps)

# %% [markdown]
# ## The maps
#
# Grey marks the pixels that are exactly zero.

# %%
columns = {"truth": study.truth} | {name: list(fit.maps.values()) for name, fit in fits.items()}
colours = plt.get_cmap("RdBu_r").with_extremes(bad="0.75")
figure, axes = plt.subplots(3, 5, figsize=(10, 5.6), layout="constrained")
for column, (name, maps) in zip(axes.T, columns.items(), strict=True):
    column[0].set_title(name)
    for ax, term, values in zip(column, terms, maps, strict=True):
        shown = ax.imshow(np.ma.masked_equal(values, 0), cmap=colours, vmin=-2, vmax=2)
        ax.set(xticks=[], yticks=[], ylabel=term if name == "truth" else "")
bar = figure.colorbar(shown, ax=axes, shrink=0.6, label="coefficient")

# %% [markdown]
# ## The paper's table
#
# The selection rate is the share of pixels rightly called zero or not. An empty map scores well on it, so we add
# the Dice overlap with the true region, and the mean size of the estimate inside that region over the true size.
# Each figure is a mean over the three maps and a few simulated studies.

# %%
rows = []
for sigma in (1,) if small else (1, 0.1):
    for seed in range(1 if small else 2):
        simulated = fr.datasets.regions(seed, sigma)
        for name, fit in (fits if (sigma, seed) == (1, 0) else fit_all(simulated)).items():
            for estimate, truth in zip(fit.maps.values(), simulated.truth, strict=True):
                found, real = estimate != 0, truth != 0
                scores = {
                    "selection rate": np.mean(found == real),
                    "Dice": 2 * np.sum(found & real) / (found.sum() + real.sum()),
                    "size inside": np.mean(estimate[real] / truth[real]),
                    "RMSE of map": np.sqrt(np.mean((estimate - truth) ** 2)),
                }
                rows.append({"noise": f"σ = {sigma}", "method": name} | scores)
pd.DataFrame(rows).groupby(["noise", "method"], sort=False).mean().round(3).reset_index().set_index("noise")

# %% [markdown]
# The paper found that SCAD2TV selects best, that TV-L1 keeps the borders but shrinks the values inside them, and
# that GraphNet blurs. Tuning by prediction makes the convex penalties keep many small values, since removing
# those would also shrink the large ones. [Validation](../docs/validation.md) has the figures over more studies.
#
# ## A region is not yet a finding
#
# The data chose these regions, so a test inside them would use the data twice. `permutation_test` ignores the
# penalised fit, tests the term at every pixel, and corrects for the whole image.

# %%
test = fits["SCAD2TV"].permutation_test(199 if small else 999, term="x2")
print(test)
test.plot()

# %%
significant, real = test.pvalue_map <= 0.05, study.truth[2] != 0
print(f"Significant: {np.sum(significant & real)} of the {real.sum()} true pixels")
print(f"             {np.sum(significant & ~real)} of the {np.sum(~real)} others")

# %% [markdown]
# ## Advice
#
# - Show the SCAD2TV map as the estimate, and the corrected p-values as the evidence.
# - These true maps are flat with sharp borders, which is what SCAD2TV assumes. If you expect an effect that fades
#   out, give `method=["scad2tv", "graphnet"]` and let cross-validation choose.
# - Leave the intercept unpenalised, as it is by default, unless the mean image really is zero in most places.
