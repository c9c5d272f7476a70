"""A finished fit without its subjects: all that predicting and describing need."""

from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np
import pandas as pd

from funcreg.data import Schema
from funcreg.data.formula.terms import names_strata
from funcreg.errors import InputError
from funcreg.families import Family
from funcreg.geometry import Domain
from funcreg.models import ModelKind, kind_of

Plain = bool | int | float | str | None


@dataclass(frozen=True)
class Record:
    """How a model was fitted and what came of it, in values that JSON can hold.

    Attributes
    ----------
    method, description : str
        The method's name, and the end of the sentence "The maps were estimated by ...".
    options : dict
        The method's parameters that are not tuned, as they would be typed.
    folding : str
        The cross-validation in words.
    cv_loss : str
        What the ``loss`` column of ``cv_results`` holds.
    exclusions : dict
        The number of rows left out for each reason.
    positives : int or None
        The number of rows in the positive class, when the outcome has two.
    r2 : float or None
        The share of the training rows' deviance that the model explains.
    unpenalized : list of str
        The design's columns that bear no penalty.
    counts : list of int or None
        The rows of each of several classes; or those without an event, and those with one.
    groups, group_column : int and str, or None
        The number of people or families that the rows came from, and the column that named them.
    """

    method: str
    description: str
    references: list[str]
    options: dict[str, str]
    tuning: dict[str, Plain]
    folding: str
    cv_loss: str
    rule: str
    refit: str
    aggregate: str
    nobs: int
    exclusions: dict[str, int]
    positives: int | None
    r2: float | None
    unpenalized: list[str]
    converged: bool
    tol: float
    seed: int
    notes: list[str]
    warnings: list[str]
    versions: dict[str, str]
    counts: list[int] | None = None
    groups: int | None = None
    group_column: str | None = None

    @property
    def is_penalised(self) -> bool:
        """Whether the maps are shrunk. A tuning parameter does not say so: a robust loss has one too."""
        return self.method != "Voxelwise"


@dataclass(frozen=True, eq=False)
class FittedModel:
    """The coefficients, the schema that reads new data for them, and the record of the fit.

    Attributes
    ----------
    coef : ndarray
        Over the masked voxels; for a response image, (design columns, voxels). Where each class has a map,
        this and ``params`` have a row for each.
    statistics : dict
        Further arrays in the shape of ``coef``: "pattern", or "se" and "t".
    obstacle : str or None
        Why the training data in the model's file cannot be used, and the remedy.
    variances : dict
        Under a random intercept, its variance and the residual one at each masked voxel.
    baseline : ndarray or None
        The family's thresholds or baseline hazard.
    """

    schema: Schema
    family: Family
    coef: np.ndarray
    params: np.ndarray
    statistics: dict[str, np.ndarray]
    cv_results: pd.DataFrame
    record: Record
    obstacle: str | None = None
    variances: dict[str, np.ndarray] = field(default_factory=dict)
    baseline: np.ndarray | None = None

    @property
    def kind(self) -> ModelKind:
        return kind_of(self.schema.parsed)

    def domains(self) -> dict[str, Domain]:
        """The image on which each map lies, by the map's name."""
        return self.kind.map_domains(self.schema, self.family)

    def image_domains(self) -> dict[str, Domain]:
        return {domain.name: domain for domain in self.schema.domains}

    @property
    def has_covariates(self) -> bool:
        return any(name != "Intercept" and not names_strata(name) for name in self.schema.columns)

    @property
    def scalars(self) -> pd.Series:
        """The scalar coefficients that users read. A baseline takes the place of the intercept and the strata."""
        family = self.family
        columns = self.schema.columns[: self.params.shape[-1]]
        names = [name for column in columns for name in family.map_names(column)]
        values = pd.Series(self.params.T.ravel(), names, float, copy=True)
        if not family.has_baseline:
            return values
        own = dict(zip(family.baseline_names, np.asarray(self.baseline), strict=False))
        kept = values[[name != "Intercept" and not names_strata(name) for name in names]]
        return pd.Series([*kept, *own.values()], [*kept.index, *own], float)

    @property
    def members(self) -> pd.DataFrame:
        """The rows of ``cv_results`` that were averaged, the heaviest first; none if one was chosen."""
        table = self.cv_results
        if "weight" not in table:
            return table.iloc[:0]
        return table[table["weight"] > 0].sort_values("weight", ascending=False, kind="stable")

    def masked(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """An array in the shape of ``coef``, split by the maps' names."""
        return dict(zip(self.domains(), self.kind.split(self.schema, values), strict=True))

    def maps(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The same, each spread over its grid."""
        domains = self.domains()
        return {name: domains[name].unmask(part) for name, part in self.masked(values).items()}


def __getattr__(name: str) -> NoReturn:
    """Every pickle of a fit by the first release asks for ``Model`` before any other class that has changed."""
    if name == "Model":  # pickle would replace the message of an AttributeError
        raise InputError(
            "This pickle was written by an earlier version of funcreg. If you trust it, convert it with "
            "fr.migrate(old_pickle, new_path), which also returns what it holds."
        )
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
