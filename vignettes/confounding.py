# %% [markdown]
# # Is it the image, or age?
#
# Reiss et al. (2015, section 6) found that maps of resting brain activity predicted a diagnosis of ADHD, and
# that the effect vanished once age, sex, IQ and head motion were in the model. We repeat their analysis on a
# simulated study of the same size, 333 children with a 64 × 64 slice each. By construction, age and sex shape
# both the image and the diagnosis, IQ shapes only the diagnosis, and **the image has no effect of its own**.

# %%
import os

import funcreg as fr

small = os.environ.get("FUNCREG_VIGNETTES") == "small"
permutations = 99 if small else 999
model = {"family": "binomial", "method": fr.WaveletNet(l1_ratio=1) if small else fr.WaveletNet()}

study = fr.datasets.adhd(effect=0)
study.table.groupby("adhd").agg(
    children=("age", "size"),
    mean_age=("age", "mean"),
    share_male=("sex", lambda sex: (sex == "M").mean()),
    mean_iq=("iq", "mean"),
).round(2)

# %% [markdown]
# ## A finding that is too good
#
# On its own the image predicts the diagnosis in held-out children, and its map has structure that invites a
# story.

# %%
alone = fr.fit("adhd ~ img(falff)", study.table, images={"falff": study.images}, **model)
print(f"Held-out AUC: {alone.evaluate().scores.loc['image', 'auc']:.2f}")
alone.plot()

# %% [markdown]
# ## The three conditions for confounding
#
# A covariate confounds the image when (i) the image predicts the outcome, (ii) the covariate predicts the
# outcome, and (iii) the covariate is related to the image. Put the suspects in the formula,
# and `confounding` checks all three. We use the score test, as `analyze` does; the paper's test is `statistic="cv"`,
# which refits the model for each permutation.

# %%
formula = "adhd ~ age + sex + iq + fd + img(falff)"
fit = fr.fit(formula, study.table, images={"falff": study.images}, **model)
analysis = fit.confounding(permutations, statistic="score")
print(analysis)

# %% [markdown]
# Head motion, `fd`, has no effect in this simulation. With four covariates tested, one can reach a small p by chance.
#
# The maps below show each covariate's correlation with each voxel. Compare those of age and sex with the
# coefficient map above: the model had found the places that tell a child's age and sex. The histograms are the
# two tests. The image helps when the observed statistic lies to the right of the resampled ones.

# %%
analysis.plot()

# %% [markdown]
# ## Restricting the sample
#
# The paper also tried the plainest remedy, which is to leave out the children over 14. That narrows the range of
# age without removing it, and does nothing about sex.

# %%
print(fit.confounding(permutations, statistic="score", subset="age <= 14").verdict)

# %% [markdown]
# ## When the image does matter
#
# Now give the image an effect of its own, of 1.5 in log odds for each standard deviation. Age and sex are as
# entangled as before.

# %%
study = fr.datasets.adhd(effect=1.5)
fit = fr.fit(formula, study.table, images={"falff": study.images}, **model)
print(fit.confounding(permutations, statistic="score").verdict)

# %%
accuracy = fit.evaluate()
print(accuracy)
accuracy.plot()

# %% [markdown]
# ## Advice
#
# - Report the test beyond the covariates, and the gain over the covariates alone. The accuracy of the image on
#   its own says little.
# - `confounded` does not show that the image is useless. A small study can miss a weak effect.
# - `adds information` holds only against the covariates in the formula. The test allows for their curves, but not
#   for a confounder that is missing or poorly measured.
# - With several sites, add `site` to the formula. See [the recipe](../docs/recipes.md#several-sites).
