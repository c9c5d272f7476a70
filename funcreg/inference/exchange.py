"""Which rows may trade places under the null hypothesis."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from funcreg.data import Study, row_labels
from funcreg.errors import InputError
from funcreg.inference.flips import SignFlips
from funcreg.matrix import ImageMatrix, Residuals
from funcreg.solvers.units import is_constant_within

_KEPT_BY_ORDER = 0.2  # the share of a tested column that every draw may keep; each then keeps that of its effect


@dataclass(frozen=True, eq=False)
class Exchange:
    """Sets of interchangeable units. Each set is an array, (units, rows in a unit), of row numbers.

    Attributes
    ----------
    description : str
        Completes the sentence "Rows were permuted ...".
    blocks : ndarray or None
        Each row's block: no row leaves its block alone.
    idle : int
        The number of rows whose moves change nothing, or that cannot move.
    strata : ndarray or None
        Each row's stratum, which it never leaves.
    shuffles : bool
        Whether the rows of a unit also change their order as it moves.
    """

    size: int
    sets: tuple[np.ndarray, ...]
    description: str
    blocks: np.ndarray | None = None
    idle: int = 0
    strata: np.ndarray | None = None
    shuffles: bool = False

    fixed_strata = None  # permuting keeps the mean of each stratum without being told of it

    @classmethod
    def of(cls, study: Study, tested: np.ndarray, blocks: Any, groups: np.ndarray | None) -> "Exchange":
        """Permute within blocks, or whole blocks where ``tested`` is constant within them.

        The folds' ``groups`` are the default blocks. Given both, groups keep their role inside the blocks.
        """
        size = len(study.kept)
        if blocks is None and groups is None:
            return cls(size, (np.arange(size)[:, None],), "freely")
        tested = tested.reshape(size, -1)
        name = "the groups" if blocks is None else blocks if isinstance(blocks, str) else "the blocks"
        strata, units = _strata_and_units(study, tested, blocks, groups)
        nested = blocks is not None and units.max() > strata.max() > 0
        if not is_constant_within(units, tested):
            return cls.within(units, tested, f"within the groups in {name}" if nested else f"within {name}")
        whole = f"groups of equal size within {name}" if nested else f"blocks of equal size, by {name}"
        return cls.as_wholes(units, strata, f"as whole {whole}")

    @classmethod
    def within(cls, units: np.ndarray, tested: np.ndarray, description: str) -> "Exchange":
        """The rows of each unit trade places."""
        members = _members(units)
        idle = sum(len(rows) for rows in members if (tested[rows] == tested[rows[0]]).all())
        return cls(len(units), tuple(rows[:, None] for rows in members), description, units, idle, units)

    @classmethod
    def as_wholes(cls, units: np.ndarray, strata: np.ndarray, description: str) -> "Exchange":
        """Units of one size and one stratum trade places, row for row."""
        alike: dict[tuple[int, int], list[np.ndarray]] = {}
        for rows in _members(units):
            alike.setdefault((strata[rows[0]], len(rows)), []).append(rows)
        sets = tuple(np.array(members) for members in alike.values())
        idle = sum(members.size for members in sets if len(members) == 1)
        return cls(len(units), sets, description, units, idle, strata if strata.any() else None)

    @classmethod
    def beside(cls, flips: SignFlips, tested: np.ndarray) -> "Exchange | None":
        """The permutations of the flipped units, which keep the skewness that flips lose; None if few rows can move.

        Units that trade places row for row all keep their order of visits, and with it any effect of time. Where
        that is much of the orthonormal columns ``tested``, their rows are shuffled too.
        """
        strata = np.zeros(flips.size, int) if flips.strata is None else flips.strata
        whole = cls.as_wholes(flips.units, strata, "as whole units of equal size")
        courses = ((len(units), tested[units].mean(axis=0)) for units in whole.sets)
        if sum(count * np.sum((course - course.mean(axis=0)) ** 2) for count, course in courses) > _KEPT_BY_ORDER:
            return replace(whole, description=f"{whole.description}, and within them", idle=0, shuffles=True)
        return whole if whole.idle <= whole.size / 2 else None

    @property
    def is_by_row(self) -> bool:
        return all(units.shape[1] == 1 for units in self.sets)

    def check(self, n_permutations: int, remedy: str = "") -> tuple[str, ...]:
        """Refuse if nothing can move; return warnings if little can. ``remedy`` is a better one than ours."""
        orders = sum(math.lgamma(len(units) + 1) for units in self.sets)
        if orders == 0:
            raise InputError(
                f"No row can be permuted {self.description}: no two blocks have the same number of rows. "
                + (remedy or "Keep the same number of rows in each block, or average the rows of each.")
            )
        warnings = []
        if orders < math.log(n_permutations):
            warnings.append(
                f"The blocks allow only {round(math.exp(orders))} arrangements, which limits how small p can be."
            )
        if self.idle > self.size / 2:
            warnings.append(
                f"Permuting {self.description} changes nothing for {self.idle} of the {self.size} rows, so the test "
                "has little power. "
                + (remedy or "Blocks should all vary in what is tested, or be of equal size and constant in it.")
            )
        return tuple(warnings)

    def mixes(self, values: np.ndarray) -> bool:
        """Whether rows that differ in ``values`` ever trade places."""
        return any((values[units] != values[units[0]]).any() for units in self.sets)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """For each row, the row whose place it takes."""
        order = np.empty(self.size, int)
        for units in self.sets:
            order[units] = self._shuffled(units[rng.permutation(len(units))], rng)
        return order

    def draws(self, residuals: np.ndarray, basis: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
        """Null versions, (draws, columns, rows), of residuals."""
        orders = np.empty((count, self.size), int)
        for units in self.sets:
            moved = units[rng.permuted(np.tile(np.arange(len(units)), (count, 1)), axis=1)]
            orders[:, units] = self._shuffled(moved, rng)
        return residuals[orders].swapaxes(1, 2)

    def _shuffled(self, units: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.permuted(units, axis=-1) if self.shuffles else units

    def split(self, images: ImageMatrix, basis: np.ndarray, rough: bool) -> Residuals:
        return images.residuals(basis, rough)

    def images(self, residuals: Residuals, draw: np.ndarray) -> ImageMatrix:
        return residuals.permuted(draw)


def _strata_and_units(
    study: Study, tested: np.ndarray, blocks: Any, groups: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's stratum, which it never leaves, and its unit, which it never leaves alone; both from 0."""
    one = np.zeros(len(tested), int)
    if blocks is None:
        return one, np.unique(np.asarray(groups), return_inverse=True)[1]
    labels = row_labels(study, blocks, "blocks")
    if is_constant_within(labels, tested):  # nothing would change inside a block, so the blocks are the units
        return one, labels
    if groups is None:
        return labels, labels
    return labels, np.unique(np.column_stack([labels, groups]), axis=0, return_inverse=True)[1].ravel()


def _members(units: np.ndarray) -> list[np.ndarray]:
    """The rows of each unit."""
    return np.split(np.argsort(units, kind="stable"), np.cumsum(np.bincount(units))[:-1])


def unequal_spread(
    study: Study, exchange: Exchange, residual_sizes: dict[str, np.ndarray], remedy: str = "Give that column as blocks."
) -> tuple[str, ...]:
    """Warnings for each factor whose levels clearly differ in the size of residuals that the test mixes."""
    from scipy import stats

    warnings = []
    for term in study.design.terms:
        if term.cells is None or not exchange.mixes(term.cells):
            continue
        levels = [term.cells == level for level in np.unique(term.cells) if np.sum(term.cells == level) >= 5]
        for what, sizes in residual_sizes.items():
            spreads = [np.sqrt(np.mean(sizes[rows] ** 2)) for rows in levels]
            if len(levels) < 2 or not max(spreads) > 1.5 * min(spreads):
                continue
            if stats.f_oneway(*(sizes[rows] for rows in levels)).pvalue < 1e-3:
                warnings.append(
                    f"The residual spread of {what} differs between the levels of {term.name}, so rows are not "
                    f"exchangeable and p may be too small. {remedy}"
                )
                break
    return tuple(warnings)


def image_residual_sizes(images: ImageMatrix, basis: np.ndarray) -> np.ndarray:
    """Each row's root mean square residual on the orthonormal columns of ``basis``, over a sample of voxels."""
    sample = images.columns(slice(None, None, max(1, images.shape[1] // min(2000, max(2**23 // len(images), 50)))))
    return np.sqrt(np.mean((sample - basis @ (basis.T @ sample)) ** 2, axis=1))
