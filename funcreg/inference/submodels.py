"""The two models that a scalar-on-image model is compared with."""

from dataclasses import replace

import numpy as np

from funcreg.data.study import Design, Study, Term
from funcreg.methods import Problem, Solution
from funcreg.solvers.glm import Covariates, Outcome, fit_glm


def without_covariates(study: Study) -> Study:
    """The image, an intercept and the offset."""
    design = Design(np.ones((len(study.kept), 1)), ("Intercept",), (Term("Intercept", (0,)),))
    return replace(study, design=design)


def without_image(problem: Problem) -> Solution:
    """The covariates-only fit to all of a problem's rows."""
    shares = problem.shares(problem.rows)
    covariates = Covariates(problem.design.matrix, shares)
    fit = fit_glm(Outcome(problem.loss, problem.target, problem.offset, shares), covariates)
    solution = Solution(np.zeros(problem.images.shape[1]), covariates.to_params @ fit.coef, fit.converged)
    return problem.finish(solution, problem.rows)
