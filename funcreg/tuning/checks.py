"""Models that cannot be fitted, or need a warning, whatever the method."""

import numpy as np

from funcreg.data.study import Study
from funcreg.errors import InputError
from funcreg.losses import Loss
from funcreg.solvers.glm import Covariates, Outcome, fit_glm


def check_model(study: Study, loss: Loss) -> tuple[str, ...]:
    """Fit the covariates alone. Raise where that leaves nothing for an image to explain; return warnings."""
    if study.outcome is None:
        if loss.support == "classes":
            raise InputError(f"An image cannot be the response under {loss.family}. Use family='binomial'.")
        return ()
    shares = study.weights / study.weights.sum()
    covariates = Covariates(study.design.matrix, shares)
    if loss.is_scoring and (study.offset.any() or not covariates.has_constant):
        raise InputError(
            "Optimal scoring needs an intercept and takes no offset. Change the formula, or use 'binomial'."
        )
    target, name = loss.target(study.outcome, study.weights), study.schema.response
    fit = fit_glm(Outcome(loss, target, study.offset, shares), covariates)
    if fit.separated == len(target):
        raise InputError(
            f"The covariates alone separate {name} perfectly, so their coefficients are infinite and no image "
            "can add to them. Remove the covariate that encodes the outcome."
        )
    if fit.value == 0 or (loss.is_quadratic and fit.value <= 1e-24 * (shares @ target**2)):
        raise InputError(
            f"The covariates alone fit {name} exactly, so no image can add to them. "
            "Check that the outcome varies, and remove any covariate that encodes it."
        )
    if not fit.separated:
        return ()
    params = np.abs(covariates.to_params @ fit.coef) * study.design.matrix.std(axis=0)
    suspect = next(term.name for term in study.design.terms if params.argmax() in term.columns)
    return (
        f"The covariates separate {name} perfectly in {fit.separated} rows, as when every row of one level has the "
        f"same outcome; see {suspect}. Its coefficients are arbitrary, and those rows do not inform the map. "
        "Merge or drop such levels.",
    )
