"""Is each covariate related to the outcome, which is element (ii) of confounding, and to the image anywhere?"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg

from funcreg.data import Design, Study, Term
from funcreg.families import Family
from funcreg.inference.adjustment import CONSTANT
from funcreg.inference.questions import Question
from funcreg.inference.schemes import Dependence, Resampler
from funcreg.models.scalar_on_image import ScalarProblem
from funcreg.models.scalar_on_image.likelihood import likelihood_fit
from funcreg.solvers.glm import Covariates

_CLEARLY = 0.01


def covariate_tests(study: Study, family: Family, groups: np.ndarray | None) -> pd.DataFrame:
    """Each term's estimate, 95% Wald interval and p-value in the model without the image.

    The p-value is the likelihood-ratio test's, as an F test where a dispersion is estimated. With
    repeated measures or unequal weights the likelihood overstates the evidence, so it is then the
    Wald test's under a sandwich covariance. Weights that count trials or exposure belong to the likelihood.
    """
    from scipy import stats

    design = study.design
    problem = ScalarProblem.of(study, family.reporting)
    counted = problem.family.weights_are_counts(problem.outcome, problem.weights)
    robust = groups is not None or (np.ptp(problem.weights) > 0 and not counted)
    if not counted:
        problem = replace(problem, weights=problem.weights / problem.weights.mean())
    full = likelihood_fit(problem)
    params = full.params
    covariance = full.covariance
    residual_df = full.residual_df if problem.family.has_dispersion else np.inf
    if robust:
        clusters = np.arange(len(study.kept)) if groups is None else np.unique(groups, return_inverse=True)[1]
        sums = np.zeros((clusters.max() + 1, len(params)))
        np.add.at(sums, clusters, full.row_scores)
        bread = full.covariance / full.scale
        residual_df = len(sums) - 1
        covariance = bread @ sums.T @ sums @ bread * len(sums) / residual_df * (len(clusters) - 1) / full.residual_df
    predictors = problem.family.predictors
    # Of several linear predictors, only the differences mean anything.
    between = np.diff(np.eye(predictors), axis=0) if predictors > 1 else np.eye(1)
    rows = {}
    for term in (term for term in design.terms if term.is_covariate):
        at = list(term.columns)
        others, contrasts = _null_hypothesis(design.matrix, at)
        contrasts = np.kron(between, contrasts)
        width = len(contrasts)
        if not width:
            pvalue = np.nan
        else:
            if robust:
                effects = contrasts @ params
                chi_square = effects @ np.linalg.pinv(contrasts @ covariance @ contrasts.T) @ effects
            else:
                chi_square = max(_deviance(problem, others) - _deviance(problem, design.matrix), 0) / full.scale
            pvalue = (
                stats.chi2.sf(chi_square, width)
                if residual_df == np.inf
                else stats.f.sf(chi_square / width, width, residual_df)
            )
        estimate = params[at[0]] if len(at) == predictors == 1 else np.nan
        margin = stats.t.ppf(0.975, residual_df) * np.sqrt(covariance[at[0], at[0]])
        rows[term.name] = estimate, estimate - margin, estimate + margin, pvalue
    columns = ["estimate", "lower", "upper", "p_outcome"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("term")


def _null_hypothesis(design: np.ndarray, columns: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The design without a term, and the contrasts of the coefficients that are then zero.

    A term that stands in for the intercept, as in ``0 + sex``, leaves it behind: the outcome's mean is no effect.
    """
    shares = np.full(len(design), 1 / len(design))
    full = Covariates(design, shares)
    others = np.delete(design, columns, axis=1)
    contrasts = np.eye(design.shape[1])[columns]
    if not full.has_constant or Covariates(others, shares).has_constant:
        return others, contrasts
    constant = (full.to_params @ full.constant)[columns]
    return np.column_stack([np.ones(len(design)), others]), linalg.null_space(constant[None]).T @ contrasts


def _deviance(problem: ScalarProblem, design: np.ndarray) -> float:
    return 2 * problem.weights.sum() * problem.covariate_fit(design=design).value


def flexible_pvalue(
    problem: ScalarProblem, flexible: Design, term: Term, dependence: Dependence, count: int, seed: int
) -> float:
    """Is a term related to the outcome, along any curve and whatever the variances? A score test by resampling."""
    others, tested = _around(problem.design, flexible, term)
    own = problem.design.matrix[:, term.columns]
    resampler = dependence.for_term(term).resampler(None, own, others)
    question = Question.of_outcome(problem, others, resampler, tested, count, seed)
    # The term as written is the sharper test if it is right, and its curve if it is not.
    return question.combined(question.explained(own, tested)).pvalue


def image_question(
    study: Study, adjusted: Design, term: Term, dependence: Dependence, sample: np.ndarray, count: int, seed: int
) -> Question:
    """Is a term related to the image anywhere, given the other terms?"""
    others, _ = _around(study.design, adjusted, term)
    own = study.design.matrix[:, term.columns]
    resampler = dependence.for_term(term).resampler(None, own, others)
    return Question.of(own - own.mean(axis=0), np.ones(len(own)), others, resampler, sample, count, seed)


def missed_curves(problem: ScalarProblem, flexible: Design, resampler: Resampler, seed: int) -> list[str]:
    """The variables whose added columns clearly explain some of what the formula leaves of the outcome."""
    added = [term for term in flexible.terms[len(problem.design.terms) :] if term.name != CONSTANT]
    columns = {
        name: [c for term in added if term.name == name for c in term.columns] for name in (t.name for t in added)
    }
    if not columns:
        return []
    sample = flexible.matrix[:, [column for term in added for column in term.columns]]
    question = Question.of_outcome(problem, problem.design.matrix, resampler, sample, 499, seed)
    explained = question.explained(*(flexible.matrix[:, own] for own in columns.values())).T
    return [
        name for name, one in zip(columns, explained, strict=True) if question.combined(one[:, None]).pvalue <= _CLEARLY
    ]


def _around(formula: Design, adjusted: Design, term: Term) -> tuple[np.ndarray, np.ndarray]:
    """The columns of ``adjusted`` that a term is adjusted for, and those that stand for it.

    Terms of the same variables, as are age and I(age^2), stand together. Interactions that contain
    them are on neither side, so that the answer does not depend on a factor's reference level.
    """
    own = term.variables
    written = adjusted.terms[: len(formula.terms)]
    added = adjusted.terms[len(formula.terms) :]
    others = [one for one in written if one.is_strata or (one.name != term.name and not (own and one.variables >= own))]
    tested = [one for one in written if one.name == term.name or (own and one.variables == own)]
    for one in added:
        if not one.variables & own or any(one.variables <= other.variables for other in others):
            others.append(one)
        elif one.variables <= own:
            tested.append(one)
    first, second = ([column for one in side for column in one.columns] for side in (others, tested))
    return np.column_stack([np.ones(len(adjusted.matrix)), adjusted.matrix[:, first]]), adjusted.matrix[:, second]
