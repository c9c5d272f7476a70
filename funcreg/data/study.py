"""The checked, immutable study that every layer above works from."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from funcreg.data.grid import Domain

if TYPE_CHECKING:
    from funcreg.data.schema import Schema

# The values that a family allows in its outcome. "proportion" takes two classes or values in [0, 1].
Support = Literal["real", "positive", "nonnegative", "proportion", "classes"]


@dataclass(frozen=True, eq=False)
class Term:
    """One term of the formula, and the columns of the design that code it.

    ``cells`` numbers each row's level (or combination of levels) when the term involves a factor.
    """

    name: str
    columns: tuple[int, ...]
    cells: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Design:
    """The scalar covariates, one row per subject. The intercept's term and column are ``"Intercept"``."""

    matrix: np.ndarray
    columns: tuple[str, ...]
    terms: tuple[Term, ...]

    def take(self, rows: np.ndarray) -> "Design":
        terms = tuple(t if t.cells is None else replace(t, cells=t.cells[rows]) for t in self.terms)
        return Design(self.matrix[rows], self.columns, terms)


@dataclass(frozen=True, eq=False)
class Study:
    """Formula, table and images, aligned on one list of kept rows.

    Attributes
    ----------
    schema : Schema
        All that was learned about the inputs, and no subject's data.
    table : DataFrame
        Every row of the user's table, with its own index.
    kept : ndarray
        The positions in ``table`` of the rows that the arrays below hold, ascending.
    excluded : DataFrame
        A row for each row left out, under its index label: ``row`` (its position) and ``reason``.
    voxels : ndarray, (rows, voxels)
        The masked images side by side in the order of ``domains``; C-ordered float32 or float64.
    outcome : ndarray or None
        The scalar outcome, classes as 0 and 1. None when the image is the response.
    offset, weights : ndarray
        Zeros and ones when the user gave none. Weights are positive.
    notes, warnings : tuple of str
        Sentences for the summary. The warnings have been issued already.
    """

    schema: "Schema"
    table: pd.DataFrame
    kept: np.ndarray
    excluded: pd.DataFrame
    design: Design
    voxels: np.ndarray
    outcome: np.ndarray | None
    offset: np.ndarray
    weights: np.ndarray
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def domains(self) -> tuple[Domain, ...]:
        return self.schema.domains

    @property
    def index(self) -> pd.Index:
        """The table's index labels of the kept rows."""
        return self.table.index[self.kept]

    def take(self, rows: np.ndarray) -> "Study":
        """The study of some of the kept rows, given by position among them."""
        return replace(
            self,
            kept=self.kept[rows],
            design=self.design.take(rows),
            voxels=self.voxels[rows],
            outcome=None if self.outcome is None else self.outcome[rows],
            offset=self.offset[rows],
            weights=self.weights[rows],
        )
