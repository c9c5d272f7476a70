"""How several classes are shown, with an order or without."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from funcreg.data.messages import count
from funcreg.report.document import Heading, Paragraph, Table, TextBlock
from funcreg.results.outcomes.presentation import Presentation

_MCCULLAGH = (
    "McCullagh P (1980). Regression models for ordinal data. Journal of the Royal Statistical Society B 42:109-142."
)
_WIDEST = 60  # characters of class names that fit over the columns of a printed table


class ClassPresentation(Presentation):
    about_scores = (
        "Balanced accuracy is the mean, over the classes, of the share of a class's rows for which it is the most "
        "probable. R² is the share of held-out deviance explained."
    )
    extra_height = 0.8
    _predicted = "most probable class"

    def facts(self) -> list[tuple[str, str]]:
        return [("Classes", ", ".join(self._counted()))]

    def _counted(self) -> list[str]:
        pairs = zip(self.model.schema.class_names, self.model.record.counts or (), strict=False)
        return [f"{name} ({count(rows, 'row')})" for name, rows in pairs]

    def scale(self) -> list[str]:
        return ["Each class has its coefficients and its map. Those of one less those of another give their log odds."]

    def sentences(self, cite: Callable[..., str]) -> list[str]:
        return [f"The classes were {', '.join(self._counted())}; each had a map, and none was a reference."]

    def table(self, values: np.ndarray) -> Any:
        if values.ndim == 1:
            return super().table(values)
        return pd.DataFrame(values, columns=self._classes(self.model.schema.response))

    def _classes(self, name: str) -> pd.Index:
        return pd.Index(self.model.schema.classes, name=name)

    def class_table(self, eta: np.ndarray) -> pd.Series:
        family = self.model.family
        return self._labels(family.mean(family.forecast(eta, self.model.baseline)).argmax(axis=1))

    def observed(self, outcome: np.ndarray) -> dict[str, Any]:
        return {"observed": self._labels(outcome.astype(int)).to_numpy()}

    def labelled(self, predictions: pd.DataFrame) -> pd.DataFrame:
        names = ("observed", *self.model.kind.compared)
        return predictions.assign(**{name: self._labels(predictions[name].to_numpy(int)).to_numpy() for name in names})

    def headline(self, scores: pd.DataFrame) -> str:
        return "balanced_accuracy"

    def chance(self, headline: str, predictions: pd.DataFrame) -> float:
        return 1 / predictions["observed"].nunique()

    def confusion(self, predictions: pd.DataFrame) -> pd.DataFrame:
        classes = self._classes("observed")
        counts = np.zeros((len(classes),) * 2, int)
        np.add.at(counts, tuple(classes.get_indexer(predictions[name]) for name in ("observed", "both")), 1)
        return pd.DataFrame(counts, classes, self._classes("predicted"))

    def accuracy_blocks(self, predictions: pd.DataFrame) -> list[TextBlock]:
        counts = self.confusion(predictions).to_numpy()
        names = headings = list(self.model.schema.class_names)
        if len("  ".join(names)) > _WIDEST:
            headings = [f"({at})" for at in range(1, len(names) + 1)]
            names = [f"{heading} {name}" for heading, name in zip(headings, names, strict=True)]
        rows = [[name, *(f"{cell:,}" for cell in cells)] for name, cells in zip(names, counts, strict=True)]
        remark = f"Held-out rows by their observed class (down) and the {self._predicted} under 'both' (across)."
        return [Heading("Confusion matrix"), Table(["observed", *headings], rows), Paragraph(remark, "aside")]

    def accuracy_tables(self, predictions: pd.DataFrame) -> dict[str, pd.DataFrame]:
        return {"confusion": self.confusion(predictions).add_prefix("predicted_").reset_index()}

    def draw(self, axes: Any, headline: str, predictions: pd.DataFrame) -> None:
        from funcreg.report import charts

        charts.draw_confusion(axes, self.confusion(predictions), self._predicted)


class GradePresentation(ClassPresentation):
    about_scores = (
        "The rank correlation is Spearman's, of the linear predictor. MAE is the number of grades by which the "
        "predicted median is off, on average."
    )
    _predicted = "median grade"

    def facts(self) -> list[tuple[str, str]]:
        return [("Grades", " < ".join(self._counted()))]

    def scale(self) -> list[str]:
        return [
            "A positive coefficient or weight raises the log odds of a higher grade. a|b is the threshold between two "
            "grades: the log odds of b or higher are the linear predictor less that."
        ]

    def sentences(self, cite: Callable[..., str]) -> list[str]:
        return [
            f"The grades, from the lowest, were {', '.join(self._counted())}, with proportional odds{cite(_MCCULLAGH)}."
        ]

    def headline(self, scores: pd.DataFrame) -> str:
        return "spearman"

    def chance(self, headline: str, predictions: pd.DataFrame) -> float:
        return 0.0
