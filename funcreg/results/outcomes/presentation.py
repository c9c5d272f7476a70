"""How an outcome is shown when it is one number, two classes or an image."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from funcreg.data.messages import count
from funcreg.errors import InputError
from funcreg.report.document import TextBlock
from funcreg.results.model import FittedModel


@dataclass(frozen=True, eq=False)
class Presentation:
    """``predictions`` are always those of an evaluation.

    Attributes
    ----------
    about_scores : str
        What a reader of the table of scores should know.
    extra_height : float
        The inches that its chart needs beyond the usual.
    """

    model: FittedModel

    about_scores: ClassVar[str] = "R² is the share of held-out deviance explained."
    extra_height: ClassVar[float] = 0.0

    # The fit

    def facts(self) -> list[tuple[str, str]]:
        """About the outcome of the training rows."""
        record = self.model.record
        schema = self.model.schema
        if schema.classes is None or record.positives is None:
            return []
        negative, positive = schema.classes
        rows = count(record.positives, "row"), count(record.nobs - record.positives, "row")
        return [("Positive class", f"{schema.response} = {positive} ({rows[0]}), against {negative} ({rows[1]})")]

    def scale(self) -> list[str]:
        """What the coefficients mean, where the family's name does not say."""
        return []

    def sentences(self, cite: Callable[..., str]) -> list[str]:
        """For a methods paragraph."""
        schema = self.model.schema
        return (
            [] if schema.classes is None else [f"The class modelled as 1 was {schema.response} = {schema.classes[1]}."]
        )

    # Predictions

    def table(self, values: np.ndarray) -> Any:
        """A value for each row, or one for each row and class."""
        return pd.Series(values, name=self.model.schema.response)

    def class_table(self, eta: np.ndarray) -> pd.Series:
        return self._labels(self.model.family.is_positive(eta).astype(int))

    def observed(self, outcome: np.ndarray) -> dict[str, Any]:
        """The outcome as the columns of a table."""
        return self.model.schema.support.columns(outcome)

    def _labels(self, codes: Any) -> pd.Series:
        return pd.Series(self.model.schema.classes, name=self.model.schema.response).iloc[codes].reset_index(drop=True)

    # Accuracy

    def labelled(self, predictions: pd.DataFrame) -> pd.DataFrame:
        """With the outcome's own labels, where the evaluation numbered several classes."""
        return predictions

    def headline(self, scores: pd.DataFrame) -> str:
        return "auc" if "auc" in scores else "r2"

    def chance(self, headline: str, predictions: pd.DataFrame) -> float:
        return 0.5 if headline == "auc" else 0.0

    def accuracy_blocks(self, predictions: pd.DataFrame) -> list[TextBlock]:
        return []

    def accuracy_tables(self, predictions: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """Those of `accuracy_blocks` in full, by name, for files."""
        return {}

    def has_chart(self, predictions: pd.DataFrame) -> bool:
        return "observed" in predictions and predictions["observed"].nunique() > 1

    def draw(self, axes: Any, headline: str, predictions: pd.DataFrame) -> None:
        from funcreg.report import charts

        if headline == "auc":
            charts.draw_roc(axes, predictions["observed"], predictions[list(self.model.kind.compared)])
        else:
            charts.draw_predictions(axes, predictions["observed"], predictions["both"], self.model.schema.response)

    def confusion(self, predictions: pd.DataFrame) -> pd.DataFrame:
        raise InputError("confusion needs family='multinomial' or 'ordinal'. Tabulate the predictions instead.")

    def kaplan_meier(self, predictions: pd.DataFrame) -> pd.DataFrame:
        raise InputError("kaplan_meier needs a Cox model, which has Surv(time, event) to the left of ~.")
