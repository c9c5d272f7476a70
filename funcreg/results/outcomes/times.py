"""How censored times are shown."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from funcreg.data.formula.terms import names_strata
from funcreg.data.messages import count
from funcreg.families.scores import ranks_of
from funcreg.quiet import ignoring_warnings
from funcreg.report.document import Heading, Paragraph, Table, TextBlock
from funcreg.results.outcomes.presentation import Presentation
from funcreg.wording import number

_COX = "Cox DR (1972). Regression models and life-tables. Journal of the Royal Statistical Society B 34:187-220."
_VERWEIJ = (
    "Verweij PJM, van Houwelingen HC (1993). Cross-validation in survival analysis. "
    "Statistics in Medicine 12:2305-2314."
)
_RISKS = ("low", "middle", "high")


class TimePresentation(Presentation):
    about_scores = (
        "Concordance is Harrell's: of the pairs of rows in one stratum whose order is known, the share in which the "
        "earlier event had the higher predicted risk. The deviance is that of the partial likelihood, for each row."
    )

    def facts(self) -> list[tuple[str, str]]:
        censored, events = self.model.record.counts or (0, 0)
        strata = [
            ("Strata", f"{len(levels):,}, each with its own baseline hazard: {name}")
            for name, levels in self.model.schema.levels.items()
            if names_strata(name)
        ]
        return [("Events", f"{events:,}, and {count(censored, 'row')} censored"), *strata]

    def scale(self) -> list[str]:
        return ["Coefficients and weights are log hazard ratios: a positive one means an earlier event."]

    def sentences(self, cite: Callable[..., str]) -> list[str]:
        events = (self.model.record.counts or (0, 0))[1]
        sentences = [f"There were {count(events, 'event')}, and hazards were taken to be proportional{cite(_COX)}."]
        if not self.model.cv_results.empty:
            sentences.append(f"A fold's loss was what its rows added to the training rows' deviance{cite(_VERWEIJ)}.")
        return sentences

    def headline(self, scores: pd.DataFrame) -> str:
        return "concordance"

    def chance(self, headline: str, predictions: pd.DataFrame) -> float:
        return 0.5

    def kaplan_meier(self, predictions: pd.DataFrame) -> pd.DataFrame:
        curves = [_curve(rows).assign(risk=risk) for risk, rows in _by_risk(predictions).items()]
        return pd.concat(curves, ignore_index=True)[["risk", "time", "at_risk", "survival"]]

    def accuracy_blocks(self, predictions: pd.DataFrame) -> list[TextBlock]:
        time = float(predictions["time"].median())
        lines = []
        for risk, rows in _by_risk(predictions).items():
            curve = _curve(rows)
            survival = np.append(1.0, curve["survival"][curve["time"] <= time])[-1]
            is_known = survival == 0 or time <= curve["time"].max()
            lines.append([risk, f"{len(rows):,}", f"{rows['event'].sum():,}", f"{survival:.3f}" * bool(is_known)])
        remark = (
            "The rows are split into thirds by their held-out risk under 'both', whatever their stratum. Survival is "
            "Kaplan and Meier's, without weights, at the median of all rows' times."
        )
        table = Table(["risk", "rows", "events", f"survival at {number(time)}"], lines)
        return [Heading("Survival by held-out risk"), table, Paragraph(remark, "aside")]

    def accuracy_tables(self, predictions: pd.DataFrame) -> dict[str, pd.DataFrame]:
        return {"kaplan_meier": self.kaplan_meier(predictions)}

    def has_chart(self, predictions: pd.DataFrame) -> bool:
        return True

    def draw(self, axes: Any, headline: str, predictions: pd.DataFrame) -> None:
        from funcreg.report import charts

        charts.draw_survival(axes, self.kaplan_meier(predictions))


def _by_risk(predictions: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Rows of equal risk stay together, so the thirds may be uneven or fewer."""
    ranks = pd.Series(ranks_of(np.log(np.clip(predictions["both"].to_numpy(), 1e-300, 1e300)))).rank().to_numpy()
    thirds = (3 * (ranks - 0.5) / len(ranks)).astype(int)
    return {risk: predictions[thirds == at] for at, risk in enumerate(_RISKS) if at in thirds}


def _curve(rows: pd.DataFrame) -> pd.DataFrame:
    """At the first time, at each time of an event, and at the last time."""
    from statsmodels.duration.survfunc import SurvfuncRight

    time = rows["time"].to_numpy(float)
    with ignoring_warnings():  # of standard errors, where the curve reaches zero
        estimate = SurvfuncRight(time, rows["event"].to_numpy())
    times = np.unique([time.min(), *estimate.surv_times, time.max()])
    survival = np.append(1.0, estimate.surv_prob)[np.searchsorted(estimate.surv_times, times, side="right")]
    return pd.DataFrame(
        {"time": times, "at_risk": len(time) - np.searchsorted(np.sort(time), times), "survival": survival}
    )
