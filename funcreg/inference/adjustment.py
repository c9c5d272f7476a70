"""Flexible adjustment: covariates that may act along any smooth curve, for the tests and not for the fit."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from funcreg.data import Design, Study, Term
from funcreg.data.labels import column_numbers
from funcreg.families import Family
from funcreg.models.scalar_on_image import ScalarProblem
from funcreg.solvers.units import is_constant_within

# Four degrees of freedom serve 150 rows and eight serve 1,200: a cube root, by our own simulations.
_FREEDOM_AT_150_ROWS = 4
_MOST_FREEDOM = 12
_ROWS_FOR_A_COLUMN = 8  # the curves together get no more columns than this allows
_SKEWED = 1.0  # beyond this skewness, a positive variable's curve is drawn over its logarithm
CONSTANT = "a constant"
_OFFSET = "the offset"


@dataclass(frozen=True, eq=False)
class CovariateCurve:
    """A natural cubic spline in one of the table's columns, with a straight line in it beside.

    Attributes
    ----------
    scale : {"plain", "log", "root"}
        What the spline is drawn over. ``floor`` is the least value that it was made for.
    within : (term, two-valued columns, cell) or None
        The level that it is confined to, as `_cells` gives it.
    variables : frozenset of str
        The table's columns that it depends on.
    """

    column: str
    scale: str
    floor: float
    knots: np.ndarray
    within: tuple[str, tuple[str, ...], np.ndarray] | None
    variables: frozenset[str]

    def matrix(self, study: Study) -> np.ndarray:
        from scipy.interpolate import CubicSpline

        values = np.asarray(column_numbers(study, self.column))
        places = _on_scale(values, self.scale, self.floor)
        nearest = np.clip(places, self.knots[0], self.knots[-1])
        spline = CubicSpline(self.knots, np.eye(len(self.knots)), bc_type="natural")
        basis = spline(nearest) + (places - nearest)[:, None] * spline(nearest, 1)
        matrix = np.column_stack([values - self.floor, basis])
        if self.within is None:
            return matrix
        term, switches, cell = self.within
        return matrix * (_cells(study, term, switches) == cell).all(axis=1)[:, None]


@dataclass(frozen=True, eq=False)
class Adjustment:
    """What is added to a formula's own columns.

    Attributes
    ----------
    kept : ndarray of bool
        Which of the candidate columns, a constant, the offset and then each curve's, add anything.
    skipped : tuple of str
        The continuous variables for whose curves there are too few rows or events.
    """

    curves: tuple[CovariateCurve, ...]
    kept: np.ndarray
    skipped: tuple[str, ...] = ()

    @classmethod
    def of(cls, study: Study, family: Family, groups: np.ndarray | None) -> "Adjustment":
        """The most flexible adjustment that the rows can bear."""
        problem = ScalarProblem.of(study, family.reporting)
        rows = family.support.effective_rows(problem.outcome)
        room = min(rows / _ROWS_FOR_A_COLUMN, (len(study.kept) - len(study.design.columns)) / 3)
        wanted = list(_wanted(study))
        separated = problem.covariate_fit().separated
        previous = None
        for most in range(_freedom(rows), 1, -1):
            curves = tuple(filter(None, (_curve(study, *one, rows, most, groups) for one in wanted)))
            adjustment = cls(curves, _independent(study, curves))
            if (added := adjustment.kept.sum()) == previous or adjustment.kept[2:].sum() > room:
                continue
            previous = added
            if problem.covariate_fit(design=adjustment.apply(study).design.matrix).separated <= separated:
                drawn = {curve.column for curve in curves}
                return replace(adjustment, skipped=tuple(dict.fromkeys(c for c, *_ in wanted if c not in drawn)))
        return cls((), _independent(study, ()), tuple(dict.fromkeys(column for column, *_ in wanted)))

    @classmethod
    def of_nuisance(cls, study: Study, groups: np.ndarray | None, tested: frozenset[str]) -> "Adjustment":
        """The same for a response image, with no curve that depends on a ``tested`` variable."""
        rows = len(study.kept)
        room = min(rows / _ROWS_FOR_A_COLUMN, (rows - len(study.design.columns)) / 3)
        wanted = [one for one in _wanted(study) if not one[2] & tested]
        for most in range(_freedom(rows), 1, -1):
            curves = tuple(filter(None, (_curve(study, *one, rows, most, groups) for one in wanted)))
            if (kept := _independent(study, curves))[2:].sum() <= room:
                return cls(curves, kept)
        return cls((), _independent(study, ()))

    def apply(self, study: Study) -> Study:
        """The study, or other rows for its model, with the added columns after the formula's."""
        design = study.design
        matrices, columns, terms = [design.matrix], list(design.columns), list(design.terms)
        for (name, variables, cells, matrix), kept in zip(_candidates(study, self.curves), self._parts(), strict=True):
            if kept.any():
                numbers = tuple(range(len(columns), len(columns) + int(kept.sum())))
                matrices.append(matrix[:, kept])
                columns += [f"{name}[{number}]" for number in numbers]
                terms.append(Term(name, numbers, cells, variables))
        return replace(study, design=Design(np.hstack(matrices), tuple(columns), tuple(terms)))

    @property
    def adds_nothing(self) -> bool:
        return not self.kept.any()

    def describe(self) -> tuple[str, ...]:
        """What was expanded, in a few words each."""
        _, offset, *parts = self._parts()
        added = {curve.column for curve, kept in zip(self.curves, parts, strict=True) if kept.any()}
        words = ["a free coefficient for the offset"] * bool(offset.any())
        for column in dict.fromkeys(curve.column for curve in self.curves if curve.column in added):
            own = [curve for curve in self.curves if curve.column == column]
            others = sorted({name for curve in own for name in curve.variables} - {column})
            levels = f", within the levels of {' and '.join(others)}" if others else ""
            words.append(f"{column} (a spline of {max(len(c.knots) for c in own) - 1} degrees of freedom{levels})")
        return tuple(words)

    def remedy(self, name: str) -> str:
        """What to tell someone whose formula clearly misses the added term of that name."""
        consequence = "The test allows for that, but the fit's map may partly stand in for it."
        if name == _OFFSET:
            return (
                f"The outcome does not follow the offset one for one, as your formula has it. {consequence} "
                "Put the offset in the formula as a covariate."
            )
        curve = next(curve for curve in self.curves if curve.column == name)
        column = name if re.fullmatch(r"[A-Za-z][\w.]*", name) else f"`{name}`"
        scaled = {"plain": column, "log": f"log({column})", "root": f"sqrt({column})"}[curve.scale]
        return (
            f"{name} seems to have a non-linear effect that your formula misses. {consequence} "
            f"Write ns({scaled}, df={len(curve.knots) - 1}) in its place."
        )

    def _parts(self) -> list[np.ndarray]:
        return np.split(self.kept, np.cumsum([1, 1, *(len(curve.knots) + 1 for curve in self.curves)])[:-1])


def _freedom(rows: float) -> int:
    return min(round(_FREEDOM_AT_150_ROWS * (rows / 150) ** (1 / 3)), _MOST_FREEDOM)


def _wanted(study: Study) -> Iterator[tuple[str, tuple[str, tuple[str, ...], np.ndarray] | None, frozenset[str]]]:
    """Each continuous column once, and then within each level of the factors that it interacts with."""
    offsets = [column for expression in study.schema.parsed.offsets for column in expression.columns]
    terms = [term for term in study.design.terms if not term.is_strata]
    used = [column for term in terms for column in sorted(term.variables)] + offsets
    numbers = {column: column_numbers(study, column) for column in dict.fromkeys(used)}
    distinct = {column: len(np.unique(values)) for column, values in numbers.items() if values is not None}
    continuous = [column for column, count in distinct.items() if count > 2 and not _is_coded(study, column)]
    for column in continuous:
        yield column, None, frozenset([column])
    for term in terms:
        switches = tuple(column for column in sorted(term.variables) if distinct.get(column) == 2)
        own = [column for column in continuous if column in term.variables]
        if len(term.variables) > 1 and (term.cells is not None or switches):
            for cell in np.unique(_cells(study, term.name, switches), axis=0):
                for column in own:
                    yield column, (term.name, switches, cell), term.variables - set(own) | {column}


def _is_coded(study: Study, column: str) -> bool:
    """Whether the formula gives each of a column's values a level of its own."""
    values = np.asarray(column_numbers(study, column))
    own = [term for term in study.design.terms if term.variables == {column} and term.cells is not None]
    return any(is_constant_within(np.asarray(term.cells), values) for term in own)


def _cells(study: Study, term: str, switches: tuple[str, ...]) -> np.ndarray:
    """Each row's level of a term's factors, and its value of each two-valued column."""
    cells = next(one.cells for one in study.design.terms if one.name == term)
    columns = [np.zeros(len(study.kept)) if cells is None else cells]
    return np.column_stack(columns + [np.asarray(column_numbers(study, column)) for column in switches])


def _curve(
    study: Study,
    column: str,
    within: tuple[str, tuple[str, ...], np.ndarray] | None,
    variables: frozenset[str],
    rows: float,
    most: int,
    groups: np.ndarray | None,
) -> CovariateCurve | None:
    from scipy import stats

    values = np.asarray(column_numbers(study, column))
    if groups is not None and is_constant_within(groups, values):
        rows = min(rows, len(np.unique(groups)))
    if within is not None:
        inside = (_cells(study, *within[:2]) == within[2]).all(axis=1)
        values = values[inside]
        rows *= inside.mean()
    freedom = min(_freedom(rows), most)
    distinct = np.unique(values)
    if freedom < 2 or len(distinct) < 3:
        return None
    floor = float(distinct[0])
    scale = "plain" if floor < 0 or stats.skew(values) < _SKEWED else "log" if floor > 0 else "root"
    places = _on_scale(values, scale, floor)
    knots = np.unique(places if len(distinct) <= freedom + 1 else np.quantile(places, np.linspace(0, 1, freedom + 1)))
    if len(knots) < 3:  # most rows have one value
        knots = np.quantile(np.unique(places), np.linspace(0, 1, freedom + 1))
    return CovariateCurve(column, scale, floor, knots, within, variables)


def _on_scale(values: np.ndarray, scale: str, floor: float) -> np.ndarray:
    return values if scale == "plain" else (np.log if scale == "log" else np.sqrt)(np.maximum(values, floor))


def _candidates(
    study: Study, curves: tuple[CovariateCurve, ...]
) -> Iterator[tuple[str, frozenset[str], np.ndarray | None, np.ndarray]]:
    """The name, variables, cells and columns of each term that might be added."""
    offsets = frozenset(column for expression in study.schema.parsed.offsets for column in expression.columns)
    yield CONSTANT, frozenset(), None, np.ones((len(study.kept), 1))
    yield _OFFSET, offsets, None, study.offset[:, None]
    cells = {term.name: term.cells for term in study.design.terms}
    for curve in curves:
        yield curve.column, curve.variables, curve.within and cells[curve.within[0]], curve.matrix(study)


def _independent(study: Study, curves: tuple[CovariateCurve, ...]) -> np.ndarray:
    """Which candidate columns lie outside the span of the formula's and of those before them."""
    return independent_columns(study.design.matrix, np.hstack([matrix for *_, matrix in _candidates(study, curves)]))


def independent_columns(given: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Which ``candidates`` add to the span of the ``given`` columns and of the candidates before them."""
    frame = np.empty((len(given), 0))
    kept = []
    for column in np.hstack([given, candidates]).T:
        left = column - frame @ (frame.T @ column)
        left -= frame @ (frame.T @ left)  # once loses orthogonality to rounding
        kept.append(np.linalg.norm(left) > 1e-9 * np.linalg.norm(column))
        if kept[-1]:
            frame = np.column_stack([frame, left / np.linalg.norm(left)])
    return np.array(kept[given.shape[1] :], bool)
