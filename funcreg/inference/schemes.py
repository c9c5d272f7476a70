"""Choosing how a study is resampled under the null hypothesis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from funcreg.data import Study, Term, row_labels
from funcreg.inference.exchange import Exchange
from funcreg.inference.flips import ENOUGH_UNITS, FEW_UNITS, SignFlips
from funcreg.inference.serial import is_serial
from funcreg.solvers.glm import Covariates
from funcreg.solvers.units import is_constant_within, spans

Resampler = Exchange | SignFlips
SIGN_FLIPS = "sign-flips"
SCHEMES = (SIGN_FLIPS, "x-residuals", "y-residuals", "responses")

_UNITS_FOR_A_BLOCK = 10  # in smaller blocks, permuting is exact where flipping about their means is rough
_SKEWED_SUM = 0.1  # the skewness of a voxel's score from which flipped signs cannot be trusted alone


@dataclass(frozen=True, eq=False)
class Dependence:
    """What is known of the rows: the ``blocks`` argument, and each row's group."""

    study: Study
    blocks: Any
    groups: np.ndarray | None

    def resampler(self, scheme: str | None, tested: np.ndarray, design: np.ndarray) -> Resampler:
        """That of a scheme; for None, the one that holds the level when ``tested`` is adjusted for ``design``."""
        if scheme not in (None, SIGN_FLIPS):
            return Exchange.of(self.study, tested, self.blocks, self.groups)
        flips = self.flips(tested)
        if not flips.is_by_row:
            # Nothing is left between units that have a coefficient each, or a stratum each.
            absorbed = spans(design, flips.units) or (flips.strata is not None and _nests(flips.units, flips.strata))
            if absorbed or (scheme is None and flips.count < FEW_UNITS):
                if is_serial(self.study, flips.units, tested, design, on_a_hint=flips.count >= ENOUGH_UNITS):
                    return replace(flips, description=f"{flips.description}, whose successive rows seem correlated")
                cells = flips.units if flips.strata is None else flips.units * (flips.strata.max() + 1) + flips.strata
                name = self._blocks_name if self.groups is None else "the groups"
                within = Exchange.within(np.unique(cells, return_inverse=True)[1], tested, f"within {name}")
                if scheme is not None:
                    return SignFlips(np.arange(within.size), f"row by row {within.description}", within.strata)
                if absorbed or within.idle <= within.size / 2:
                    return within
        elif (
            scheme is None and flips.strata is not None and flips.count < _UNITS_FOR_A_BLOCK * (flips.strata.max() + 1)
        ):
            return Exchange.of(self.study, tested, self.blocks, None)
        return flips

    def flips(self, tested: np.ndarray) -> SignFlips:
        """Blocks in which ``tested`` is constant are units; others are strata."""
        units = np.arange(len(tested)) if self.groups is None else np.unique(self.groups, return_inverse=True)[1]
        description = "row by row" if self.groups is None else "for whole groups"
        if self.blocks is None:
            return SignFlips(units, description)
        labels = row_labels(self.study, self.blocks, "blocks")
        if is_constant_within(labels, tested) and is_constant_within(units, labels):
            return SignFlips(labels, f"for whole blocks, by {self._blocks_name}")
        if is_constant_within(labels, tested):  # the groups are the larger units
            return SignFlips(units, description)
        return SignFlips(units, f"{description} within {self._blocks_name}", labels)

    def for_term(self, term: Term) -> "Dependence":
        """What still holds when a term is tested: the factor that makes the blocks or groups is tested between them."""

        def is_the_term(labels: np.ndarray) -> bool:
            return term.cells is not None and _nests(labels, term.cells) and _nests(term.cells, labels)

        blocks = (
            None if self.blocks is None or is_the_term(row_labels(self.study, self.blocks, "blocks")) else self.blocks
        )
        return Dependence(self.study, blocks, None if self.groups is None or is_the_term(self.groups) else self.groups)

    def for_terms(self, scheme: str | None, terms: Sequence[Term]) -> list[Resampler]:
        """How the images move under the null that they are unrelated to each term. Terms share where they can."""
        found: dict[tuple, Resampler] = {}
        resamplers = []
        for term in terms:
            columns = self.study.design.matrix[:, term.columns]
            if scheme in (None, SIGN_FLIPS):
                one = self.for_term(term).resampler(None, columns, np.ones((len(columns), 1)))
            else:
                one = self._exchange_for(term, columns)
            key = (one.description, *(np.asarray(part).tobytes() for part in getattr(one, "sets", [one.size])))
            resamplers.append(found.setdefault(key, one))
        return resamplers

    def _exchange_for(self, term: Term, columns: np.ndarray) -> Exchange:
        """The outcome's own permutations, unless they would leave the term tied to the images.

        For a term that is constant in the blocks, whole blocks then move, unless it is the factor that
        makes the blocks: then rows move between them.
        """
        usual = Exchange.of(self.study, np.asarray(self.study.outcome), self.blocks, self.groups)
        if usual.blocks is None or usual.mixes(columns):
            return usual
        makes_blocks = term.cells is not None and len(np.unique(term.cells)) == len(np.unique(usual.blocks))
        units = self.groups if makes_blocks or self.groups is not None else usual.blocks
        return Exchange.of(self.study, columns, None, units)

    @property
    def _blocks_name(self) -> str:
        return self.blocks if isinstance(self.blocks, str) else "the blocks"


def _nests(units: np.ndarray, strata: np.ndarray) -> bool:
    """Whether no stratum holds more than one unit."""
    return is_constant_within(strata, units)


def null_basis(design: np.ndarray, root: np.ndarray, strata: np.ndarray | None) -> np.ndarray:
    """Orthonormal columns for a constant, the design and any strata, with each row multiplied by ``root``."""
    columns = [np.ones((len(design), 1)), design]
    if strata is not None:
        columns.append(strata[:, None] == np.arange(strata.max() + 1))
    size = len(design)
    return Covariates(np.hstack(columns) * root[:, None], np.full(size, 1 / size)).basis.T / np.sqrt(size)


def safeguard(resampler: Resampler, residuals: np.ndarray, columns: np.ndarray) -> Exchange | None:
    """The permutations that must agree with sign flips before a result counts, if any are needed.

    Flipping makes a sum of products symmetric. It truly is so when either factor is, and nearly when the units
    are many; but not for sparse lesions with a rare class. Permuting keeps the skewness and needs equal
    variances instead, so the larger of the two p-values is safe from either fault.
    """
    if not isinstance(resampler, SignFlips):
        return None
    # The upper quartile of the columns' skewness, less what chance gives to normal ones.
    typical = np.quantile(_skewness(columns), 0.75) - 1.15 * np.sqrt(6 / resampler.count)
    skewness = typical * _skewness(residuals).max() / np.sqrt(resampler.count)
    if skewness < _SKEWED_SUM:
        return None
    return Exchange.beside(resampler, residuals)


def _skewness(columns: np.ndarray) -> np.ndarray:
    """The magnitude for each column of residuals; zero for one without any."""
    squares = columns**2
    variance = squares.mean(axis=0)
    usable = variance > 1e-20 * variance.max()
    return (
        np.abs((squares * columns)[:, usable].mean(axis=0)) / variance[usable] ** 1.5 if usable.any() else np.zeros(1)
    )
