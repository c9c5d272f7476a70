"""What is tested, and what it is adjusted for."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from funcreg.data import Design, Study
from funcreg.errors import InputError
from funcreg.inference.adjustment import CONSTANT, Adjustment
from funcreg.inference.voxels.contrasts import contrast_matrix, describe
from funcreg.solvers.glm import Covariates
from funcreg.solvers.orthogonal import orthogonal_part


@dataclass(frozen=True, eq=False)
class Effect:
    """The design, split so that the null hypothesis is that the ``tested`` columns have no coefficients.

    Attributes
    ----------
    variables : frozenset of str
        The table's columns that the tested ones are made from.
    expanded : tuple of str
        What flexible adjustment added to the ``nuisance``.
    """

    name: str
    tested: np.ndarray
    nuisance: np.ndarray
    variables: frozenset[str]
    expanded: tuple[str, ...] = ()

    @classmethod
    def of(cls, design: Design, term: str | None, contrast: Any) -> "Effect":
        if contrast is None:
            name, columns = _term_columns(design, term)
            parts = design.matrix[:, columns], np.delete(design.matrix, columns, axis=1)
            return cls(name, *parts, _variables(design, columns))
        if term is not None:
            raise InputError("Give either term or contrast, not both.")
        matrix = contrast_matrix(contrast, design.columns)
        norms = np.linalg.norm(design.matrix, axis=0)
        scaled = matrix / norms
        scaled /= np.linalg.norm(scaled, axis=1)[:, None]
        # One row keeps its sign; several may repeat each other, as all pairwise differences do.
        tested = scaled.T if len(scaled) == 1 else linalg.orth(scaled.T, 1e-10)
        columns_of_one = design.matrix / norms
        # Unlike a matrix product, this rounds equal rows alike, and so keeps a term constant within its groups.
        parts = np.einsum("ij,jk->ik", columns_of_one, tested), columns_of_one @ linalg.null_space(tested.T)
        return cls(describe(matrix, design.columns), *parts, _variables(design, np.flatnonzero(matrix.any(axis=0))))

    @property
    def width(self) -> int:
        return self.tested.shape[1]

    def adjusted_for(self, columns: np.ndarray) -> "Effect":
        return replace(self, nuisance=np.hstack([self.nuisance, columns]))

    def flexible(self, study: Study, groups: np.ndarray | None) -> "Effect":
        """With a curve in each continuous variable that is not tested."""
        adjustment = Adjustment.of_nuisance(study, groups, self.variables)
        design = adjustment.apply(study).design
        effect = replace(self, expanded=adjustment.describe())
        for added in (term for term in design.terms[len(study.design.terms) :] if term.name != CONSTANT):
            # Without its constant and its straight part, a curve leaves the intercept about the same mean.
            own = [at for term in study.design.terms if term.variables <= added.variables for at in term.columns]
            straight = np.column_stack([np.ones(len(design.matrix)), design.matrix[:, own]])
            curve = Covariates(straight, study.weights / study.weights.sum()).residuals(design.matrix[:, added.columns])
            effect = effect.adjusted_for(curve)
        return effect


def orthonormal(tested: np.ndarray, nuisance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal columns for what ``tested`` adds to the nuisance, and for that. One column keeps its sign."""
    others = Covariates(nuisance, np.ones(len(nuisance))).basis.T
    left = orthogonal_part(tested / np.maximum(np.linalg.norm(tested, axis=0), 1e-300), others.T)
    directions, lengths, turn = np.linalg.svd(left, full_matrices=False)
    if len(turn) == 1:
        directions *= turn
    return directions[:, lengths > 1e-10], others


def _variables(design: Design, columns: Any) -> frozenset[str]:
    return frozenset().union(*(term.variables for term in design.terms if set(term.columns) & set(columns)))


def _term_columns(design: Design, term: str | None) -> tuple[str, list[int]]:
    """A term by its name, by one of its columns, or by the variable that ``C()`` or ``factor()`` wraps."""
    terms = {one.name: one.columns for one in design.terms if one.name != "Intercept"}
    if term is None and len(terms or design.terms) == 1:
        term = next(iter(terms), "Intercept")
    known = {name: (at,) for at, name in enumerate(design.columns)} | terms
    for name in (term, f"C({term})", f"factor({term})"):
        if isinstance(name, str) and name in known:
            return name, list(known[name])
    names = ", ".join(one.name for one in design.terms)
    raise InputError(f"term is {term!r}. Name the term to test, or one of its columns: the terms are {names}.")
