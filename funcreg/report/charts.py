"""Drawing cross-validation curves, null distributions and held-out predictions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator, MaxNLocator

from funcreg.canvas import BLUE, GREY, RED, literal
from funcreg.wording import number

_MOST_NAMED = 6  # curves that a legend tells apart
_MOST_COUNTED = 12  # classes whose counts fit in a confusion matrix
_LONGEST_TICK = 18
_AVERAGED = {"facecolors": "none", "edgecolors": "black", "zorder": 4, "label": "averaged; area is weight"}


def _tidy(axes: Any, **labels: Any) -> None:
    axes.set(**labels)
    axes.spines[["top", "right"]].set_visible(False)


def draw_tuning(figure: Any, table: pd.DataFrame, chosen: Mapping[str, Any], measure: str) -> None:
    """The CV loss of every candidate, a panel for each method, with standard errors along each best curve."""
    table = table[np.isfinite(table["loss"])]
    parts = list(table.groupby("method", sort=False)) if "method" in table and len(table) else [("", table)]
    row = figure.subplots(1, len(parts), sharey=True, squeeze=False)[0]
    for axes, (method, part) in zip(row, parts, strict=True):
        _tidy(axes, title=literal(str(method)))
        if len(part):
            is_chosen = np.ones(len(part), bool)
            for name in part.columns.intersection(list(chosen)):
                is_chosen &= part[name].isna() if chosen[name] is None else part[name] == chosen[name]
            _curves(axes, part.reset_index(drop=True), np.asarray(is_chosen))
    row[0].set_ylabel(f"CV {literal(measure)}")
    if len(table):
        # A path that has overfitted badly would flatten the part that matters.
        best = table.iloc[table["loss"].argmin()]
        usual = max(table["loss"].iloc[0], table["loss"].median())
        if table["loss"].max() > 2 * usual > 0:
            row[0].set_ylim(best["loss"] - max(1.2 * np.nan_to_num(best["se"]), 0.05 * usual), 2 * usual)


def _curves(axes: Any, table: pd.DataFrame, is_chosen: np.ndarray) -> None:
    counts = table.drop(columns=["loss", "se", "weight"], errors="ignore").nunique(dropna=False)
    varying = list(counts.index[counts > 1])
    numeric = [name for name in varying if pd.api.types.is_numeric_dtype(table[name])]
    along = max(numeric, key=counts.get, default=None)
    others = [name for name in varying if name != along] if along else []
    x = table[along].to_numpy(float) if along else np.arange(1.0, len(table) + 1)
    curves = list(table.groupby(others, sort=False, dropna=False)) if others else [((), table)]
    best = int(is_chosen.argmax() if is_chosen.any() else table["loss"].argmin())
    named = 1 < len(curves) <= (_MOST_NAMED // 2 if "weight" in table else _MOST_NAMED)
    for at, (key, curve) in enumerate(curves):
        rows = curve.index[np.argsort(x[curve.index])]
        loss = table["loss"][rows]
        se = table["se"][rows]
        is_best = best in rows
        colour = f"C{at}" if named else BLUE if is_best else GREY
        name = ", ".join(f"{other}={number(value) or 'none'}" for other, value in zip(others, key, strict=True))
        style = {"linewidth": 1.8, "zorder": 3} if is_best else {"linewidth": 0.9, "alpha": 0.7}
        label = literal(name) if name and (named or is_best) else None
        axes.plot(x[rows], loss, color=colour, marker=".", markersize=4 if is_best else 2, label=label, **style)
        if is_best:
            axes.errorbar(x[rows], loss, se.abs(), fmt="none", color=colour, alpha=0.35, label="± 1 standard error")
    if "weight" in table:
        weight = table["weight"].to_numpy()
        if (used := weight > 0).any():
            axes.scatter(x[used], table["loss"][used], 400 * weight[used], **_AVERAGED)
    elif is_chosen.any():
        axes.plot(x[best], table["loss"][best], "o", color="black", fillstyle="none", ms=10, label="chosen", zorder=4)
    _scale_x(axes, np.unique(x[np.isfinite(x)]))
    axes.set_xlabel(literal(along or "candidate"))
    axes.legend(fontsize=8, frameon=False)


def _scale_x(axes: Any, values: np.ndarray) -> None:
    positive = values[values > 0]
    if np.all(values == np.round(values)) and np.all(values <= 50):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    elif len(positive) > 2 and positive[-1] > 10 * positive[0]:
        if len(positive) == len(values):
            axes.set_xscale("log")
            if positive[-1] < 100 * positive[0]:  # matplotlib would label the minor ticks, which then overlap
                axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
                axes.xaxis.set_major_formatter("{x:g}")
                axes.tick_params(axis="x", which="minor", labelbottom=False)
        else:
            axes.set_xscale("symlog", linthresh=positive[0])


def draw_null(axes: Any, null: np.ndarray, observed: float, measure: str, title: str, finding: str) -> None:
    """The permuted statistics as a histogram, and the observed one as a line."""
    finite = null[np.isfinite(null)]
    low, high = (function([*finite, observed]) for function in (np.min, np.max))
    margin = 0.03 * max(high - low, 1e-3 * abs(high)) or 1.0
    edges = np.linspace(low - margin, high + margin, int(np.clip(2 * np.sqrt(len(null)), 15, 50)))
    axes.hist(finite, edges.tolist(), color=GREY, edgecolor="white", linewidth=0.5, label="resampled")
    axes.axvline(observed, color=RED, linewidth=2, label="observed")
    axes.set_title(f"{literal(title)}\n{finding}", fontsize=10)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.ticklabel_format(axis="x", useOffset=False)
    _tidy(axes, xlabel=literal(measure), ylabel="permutations")
    axes.legend(fontsize=8, frameon=False)


def draw_scores(axes: Any, scores: pd.Series, label: str, chance: float) -> None:
    """Each model's score, as a bar from the score of chance."""
    scores = scores.where(np.isfinite(scores))
    bars = axes.barh(scores.index, scores - chance, left=chance, color=[GREY] * (len(scores) - 1) + [BLUE])
    axes.bar_label(bars, [f"{score:.3f}" for score in scores], padding=3, fontsize=9)
    axes.axvline(chance, color="black", linewidth=0.8)
    axes.invert_yaxis()
    axes.use_sticky_edges = False
    axes.margins(x=0.25)
    _tidy(axes, xlabel=f"held-out {label}")


def draw_predictions(axes: Any, observed: np.ndarray, predicted: np.ndarray, outcome: str) -> None:
    axes.scatter(predicted, observed, s=12, color=BLUE, alpha=0.5, linewidths=0)
    axes.axline((np.mean(observed),) * 2, slope=1, color=GREY, linewidth=0.8)
    _tidy(axes, xlabel="held-out prediction (both)", ylabel=literal(f"observed {outcome}"))


def draw_roc(axes: Any, observed: np.ndarray, predictions: pd.DataFrame) -> None:
    from sklearn.metrics import roc_curve

    axes.plot((0, 1), (0, 1), color="0.85", linewidth=0.8)
    for (name, predicted), colour in zip(predictions.items(), (GREY, RED, BLUE), strict=True):
        axes.plot(*roc_curve(observed, predicted)[:2], color=colour, label=name)
    _tidy(axes, xlabel="1 − specificity", ylabel="sensitivity", aspect="equal")
    axes.legend(fontsize=8, frameon=False, loc="lower right")


def draw_confusion(axes: Any, counts: pd.DataFrame, predicted: str) -> None:
    """Shaded by the share of each observed class."""
    values = counts.to_numpy()
    shares = values / np.maximum(values.sum(axis=1, keepdims=True), 1)
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    names = [
        literal(name if len(name) <= _LONGEST_TICK else f"{name[: _LONGEST_TICK - 1]}…") for name in map(str, counts)
    ]
    if len(names) <= _MOST_COUNTED:
        for (row, column), rows in np.ndenumerate(values):
            colour = "white" if shares[row, column] > 0.6 else "black"
            axes.text(column, row, str(rows), ha="center", va="center", fontsize=8, color=colour)
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if sum(map(len, names)) > 24 else {}
    axes.set_xticks(range(len(names)), names, fontsize=8, **slant)
    axes.set_yticks(range(len(names)), names, fontsize=8)
    axes.set(xlabel=f"held-out {predicted} (both)", ylabel="observed")


def draw_survival(axes: Any, curves: pd.DataFrame) -> None:
    colours = {"low": BLUE, "high": RED}
    for risk, curve in curves.groupby("risk", sort=False):
        label = f"{risk} risk ({curve['at_risk'].iloc[0]:,} rows)"
        axes.step(
            [0, *curve["time"]], [1, *curve["survival"]], where="post", color=colours.get(risk, GREY), label=label
        )
    _tidy(axes, xlabel="time", ylabel="Kaplan-Meier survival", ylim=(0, 1.02), xlim=(0, None))
    axes.legend(fontsize=8, frameon=False, title="held out (both)", title_fontsize=8)
