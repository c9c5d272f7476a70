"""What a search found, as a table and in sentences."""

from collections.abc import Sequence

import pandas as pd

from funcreg.methods import Problem, Setting, Solution
from funcreg.methods.problem import new_levels
from funcreg.tuning.folds import Split
from funcreg.tuning.search import Curve


def full_setting(problems: Sequence[Problem], number: int, setting: Setting) -> Setting:
    """A fitter's setting, with what its problem fixes: the space, ``delta``, and the method if there are several."""
    problem = problems[number]
    several = any(other.method is not problem.method for other in problems)
    delta = {"delta": problem.loss.parameter} if problem.loss.is_piecewise else {}
    return ({"method": problem.method.name} if several else {}) | setting | problem.space.setting | delta


def table(problems: Sequence[Problem], curves: Sequence[Curve]) -> pd.DataFrame:
    rows = [
        full_setting(problems, curve.problem, setting) | {"loss": loss, "se": se}
        for curve in curves
        for setting, loss, se in zip(curve.path.settings, curve.mean, curve.se, strict=False)
    ]
    names = [name for name in dict.fromkeys(name for row in rows for name in row) if name not in ("loss", "se")]
    return pd.DataFrame(rows, columns=[*names, "loss", "se"])


def measure(problem: Problem) -> str:
    if problem.among_deltas:
        return "mean hinge loss" if problem.loss.family == "huberized hinge" else "mean absolute error"
    return "mean squared error" if problem.loss.is_quadratic else "mean deviance"


def about_folds(problem: Problem, splits: Sequence[Split]) -> tuple[str, ...]:
    return tuple(
        f"Some level of {term.name} is missing from the training rows of a fold; "
        "held-out rows of that level take the term's training mean."
        for term in problem.design.terms
        if any(new_levels(term, *split).any() for split in splits)
    )


def about_choice(
    problem: Problem, curves: Sequence[Curve], curve: Curve, position: int, solution: Solution
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Notes and warnings: an empty map, a choice at the edge of a grid, folds that fell short."""
    notes: list[str] = []
    warnings: list[str] = []
    method = problem.method
    if not curve.converged[position]:
        notes.append("The chosen candidate did not converge in every fold, so its CV loss is approximate.")
    if not (solution.coef if problem.outcome is not None else solution.coef[~problem.unpenalized]).any():
        empty = "Cross-validation prefers no image term: the map is zero, and the fit uses the covariates alone."
        if problem.outcome is None:
            empty = "Cross-validation prefers no effect anywhere: every penalised map is zero."
        return tuple(notes), (empty,)
    chosen = curve.path.settings[position]
    for name, value in chosen.items():
        related = [curve] if name == curve.path.along else [c for c in curves if c.problem == curve.problem]
        grid = {setting[name] for other in related for setting in other.path.settings}
        if not method.is_unbounded(name) or len(grid) < 2 or min(grid) < value < max(grid):
            continue
        # Zero and one of a count, and all of the features, are the ends of the parameter itself.
        if value == 0 or (isinstance(value, int) and (value == 1 or value >= problem.images.shape[1])):
            continue
        end, beyond = ("largest", "larger") if value == max(grid) else ("smallest", "smaller")
        message = f"The best {name}, {value:.4g}, is the {end} in its grid. A grid with {beyond} values may do better."
        # A coarse default for a second parameter often ends at its best value, at little cost.
        (warnings if name == curve.path.along or getattr(method, name) is not None else notes).append(message)
    return tuple(notes), tuple(warnings)
