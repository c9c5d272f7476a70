# %% [markdown]
# # From refund.wave to funcreg
#
# Suppose that you have an analysis in R's refund.wave. This page moves it over in three steps: the same call in
# Python, the same model as a formula, and the result back in R. None of it needs R to be installed.
# [Coming from R](../docs/r.md) lists every argument and every known difference.
#
# ## Your data, as R saved it
#
# We stand in for your `saveRDS(list(y = y, age = age, xfuncs = xfuncs), "study.rds")` with a simulated study.

# %%
import matplotlib.pyplot as plt
import numpy as np
import rdata

import funcreg as fr

study = fr.datasets.scenario("1A", n=200)
xfuncs, age = study.images[:, :16, :16], np.random.default_rng(1).uniform(20, 70, 200)
y = study.table["y"].to_numpy() + 0.2 * age
rdata.write_rds("study.rds", {"y": y, "age": age, "xfuncs": xfuncs})

# %% [markdown]
# ## The same call
#
# ```r
# old <- wnet(y, xfuncs, covt = age, min.scale = 2, alpha = c(0.5, 1), seed = 1)
# ```
#
# Dots become underscores. The arguments, their defaults and the scale of lambda are R's.

# %%
old = fr.r.wnet(y, xfuncs, covt=age, min_scale=2, alpha=[0.5, 1], seed=1)
print(old.tuning_params)
print(f"Rsq {old.Rsq:.3f}, coefficients {old.coef_params.round(3)}")

# %% [markdown]
# ## The same model, as a formula
#
# `fr.fit` reads the R file itself. It has one scale of penalty for all of its methods, so a fixed `alpha` and
# `lambda` need converting. For the lasso that is a single factor, which glmnet brings in when it spreads the
# penalty over the 257 image columns and the one covariate.

# %%
lasso = fr.r.wnet(y, xfuncs, covt=age, min_scale=2, alpha=1, lambda_=0.3)
method = fr.WaveletNet(lam=0.3 * 258 / 257, l1_ratio=1, min_scale=2, standardize=False)
same = fr.fit("y ~ age + img(xfuncs)", "study.rds", method=method, tol=1e-10)
print(f"Largest difference between the two maps: {np.abs(same.maps['xfuncs'] - lasso.fhat).max():.1e}")

# %% [markdown]
# In new work, let `fr.fit` tune. You also gain R's formula syntax, images of any shape, and penalties that
# refund.wave lacks. The true map here is a flat square, so we let total variation compete with the wavelets.

# %%
new = fr.fit("y ~ poly(age, 2) + img(xfuncs)", "study.rds", method=["waveletnet", "tvl1"])
print(new.summary())

# %%
maps = {"truth": study.truth[:16, :16], "wnet": old.fhat, f"fr.fit chose {new.tuning['method']}": new.maps["xfuncs"]}
figure, axes = plt.subplots(1, 3, figsize=(8, 2.7), layout="constrained")
for ax, (name, values) in zip(axes, maps.items(), strict=True):
    shown = ax.imshow(values, cmap="RdBu_r", vmin=-4, vmax=4)
    ax.set(title=name, xticks=[], yticks=[])
bar = figure.colorbar(shown, ax=axes, shrink=0.8, label="coefficient")

# %% [markdown]
# ## Back to R

# %%
fr.r.write_rds(new, "fit.rds", overwrite=True)
print(*rdata.read_rds("fit.rds"), sep=", ")

# %% [markdown]
# ```r
# fit <- readRDS("fit.rds")
# image(fit$maps$xfuncs)
# ```
#
# ## Advice
#
# - Reproduce your old result with `funcreg.r` first, then move to `fr.fit`.
# - Read the warnings. In a few cases, such as 2D images at the default `min.scale = 0`, refund.wave's answer is
#   wrong, and funcreg says that it differs.
# - Rerun any permutation test that had covariates: `wnet.perm` leaves some of the signal in its permuted data.
# - With R and the `r` extra installed, `fr.r.crosscheck(same)` refits your own model in R and compares the two.
