"""Where refund.wave 0.1 and fsgl are wrong. funcreg follows the papers there."""


def scale_defect(dimensions: int, min_scale: int) -> str | None:
    """What goes wrong at a ``min.scale``, if anything does."""
    if dimensions == 1 and min_scale > 0:
        return "in 1D with min.scale above 0, its fhat can fail to reproduce its fitted values"
    if dimensions == 2 and min_scale == 0:
        return "in 2D with min.scale=0, its fhat does not reproduce its fitted values"
    if dimensions == 2 and min_scale == 1:
        return "in 2D with min.scale=1, it stops with an error"
    if dimensions == 3 and min_scale > 0:
        return "in 3D it ignores min.scale and always uses 0"
    return None


UNCENTRED = "its wcr removes the covariates without an intercept, which is right only for centred images and covariates"
MEAN_SIGNAL = "its mean.signal.term does not give the fit that has each signal's mean as a covariate"
PERMUTATIONS = {
    "y-residuals": "its y.residuals permutes the full model's residuals, so the image's signal stays",
    "x-residuals": "its x.residuals adds the permuted residuals to the images themselves, so some signal stays",
}
ONE_GROUP = "with a single group, its beta collapses to zero"
