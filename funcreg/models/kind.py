"""What the rest of the package may ask of a kind of model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from funcreg.data import Design, Schema, Study
from funcreg.families import Family
from funcreg.families.scores import Scorer
from funcreg.geometry import Domain
from funcreg.models.problem import Problem, Solution


@dataclass(frozen=True)
class Wording:
    """How summaries and reports speak of a kind of model.

    Attributes
    ----------
    map_meaning : str
        The caption of a coefficient map.
    question : str
        Completes the sentence "This report does not test ...".
    baseline, bare_baseline : str
        What accuracy is compared with, in a model with covariates and in one without.
    no_pattern : str
        Why a model of this kind has no patterns, when it has none.
    gaps : str
        What is done about a missing value of an image.
    """

    title: str
    map_meaning: str
    question: str
    baseline: str
    bare_baseline: str
    no_pattern: str
    gaps: str


class ModelKind(ABC):
    """Which side of the formula the images are on. It holds no data.

    Attributes
    ----------
    compared : tuple of str
        The models whose accuracy `held_out` gives; the last is the user's, and one is the ``baseline``.
    baseline_is_covariates : bool
        Whether the gain over the baseline says what the image adds to the covariates.
    """

    name: ClassVar[str]
    wording: ClassVar[Wording]
    compared: ClassVar[tuple[str, ...]]
    baseline: ClassVar[str]
    baseline_is_covariates: ClassVar[bool] = False

    # Fitting

    @abstractmethod
    def unpenalized(self, names: Sequence[str], design: Design) -> np.ndarray:
        """Which of the design's columns bear no penalty, given the argument of that name."""

    @abstractmethod
    def default_method(self, schema: Schema, unpenalized: np.ndarray) -> str:
        """The name of the method that `fit` uses unless it is given one."""

    @abstractmethod
    def problem(
        self,
        study: Study,
        family: Family,
        unpenalized: np.ndarray,
        among_families: bool = False,
        groups: np.ndarray | None = None,
    ) -> Problem:
        """The study's problem in the space of its voxels."""

    # The coefficients

    @abstractmethod
    def shapes(self, schema: Schema) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The shapes of a solution's ``coef``, over the masked voxels, and of its ``params``."""

    @abstractmethod
    def map_domains(self, schema: Schema, family: Family) -> dict[str, Domain]:
        """The image on which each map lies, by the map's name."""

    @abstractmethod
    def split(self, schema: Schema, values: np.ndarray) -> Sequence[np.ndarray]:
        """An array in the shape of ``coef``, as a vector for each map."""

    @abstractmethod
    def column_maps(self, columns: Sequence[str]) -> list[str]:
        """The maps that are the coefficients of these columns of the design."""

    @abstractmethod
    def linear_predictor(self, study: Study, coef: np.ndarray, params: np.ndarray) -> np.ndarray:
        """With the kept rows first."""

    def statistics(self, study: Study, coef: np.ndarray) -> dict[str, np.ndarray]:
        """The arrays in the shape of ``coef`` that a finished fit has, whatever its method."""
        return {}

    @abstractmethod
    def describe_unpenalized(self, columns: Sequence[str]) -> list[str]:
        """The sentence, if one is needed, that says that these columns bear no penalty."""

    # Accuracy

    @abstractmethod
    def observed(self, study: Study) -> dict[str, np.ndarray]:
        """The columns that stand beside the predictions of a study's rows."""

    def tuned_versions(self, train: Study) -> list[Study]:
        """The studies that `held_out` will tune, beginning with this one."""
        return [train]

    @abstractmethod
    def held_out(self, train: Study, test: Study, family: Family, tune: Callable[[Study], Solution]) -> np.ndarray:
        """A value or several for each of the ``compared`` models and each test row. ``tune`` fits the user's method."""

    def nudged(self, family: Family, test: Study, values: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Rows of values from `held_out`, each with an effect along ``noise`` that is too small to be detected."""
        return values

    @abstractmethod
    def predictions(self, family: Family, values: np.ndarray) -> np.ndarray:
        """What users are shown of the values from `held_out`."""

    def prediction_columns(self, family: Family, predictions: np.ndarray) -> dict[str, np.ndarray]:
        """The `predictions` of the ``compared`` models, as the columns of a table."""
        return dict(zip(self.compared, predictions, strict=True))

    @abstractmethod
    def scorers(self, family: Family, test: Study, values: np.ndarray) -> list[Scorer]:
        """The accuracy of each of the ``compared`` models, from the values of `held_out`."""
