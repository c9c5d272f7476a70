"""Choosing the statistics, and the resampling, that hold the level for the study at hand."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from funcreg.data import Study, row_labels
from funcreg.errors import InputError
from funcreg.inference.exchange import Exchange, image_residual_sizes, unequal_spread
from funcreg.inference.flips import ENOUGH_UNITS, SignFlips
from funcreg.inference.samples import sample_columns, sampled
from funcreg.inference.serial import about_series
from funcreg.inference.voxels.effects import Effect, orthonormal
from funcreg.inference.voxels.flipped import FlippedScores
from funcreg.inference.voxels.permuted import PermutedStatistic
from funcreg.inference.voxels.sandwich import SandwichStatistic, WorkingCorrelation
from funcreg.inference.voxels.scores import NullFit
from funcreg.inference.voxels.skewness import Skewness, without_long_tail
from funcreg.inference.voxels.statistic import VoxelStatistic
from funcreg.inference.voxels.streamed import StreamedSandwich
from funcreg.solvers.units import effective_units, is_constant_within, numbered
from funcreg.solvers.voxel_glm import Responses
from funcreg.wording import series

PERMUTATIONS = "permutations"

_SMALL_BLOCK = 10  # rows; the residuals within a smaller one are too dependent to flip one by one
_FEW_UNITS = 6
_WITHIN_GROUPS = "row by row, within the groups"
_FLIP = "Leave scheme out: the default test needs neither equal variances nor blocks of equal size."


@dataclass(frozen=True, eq=False)
class Procedure:
    """A voxel's p-value is the largest that any of the ``statistics`` gives it. The first is the one shown."""

    statistics: tuple[VoxelStatistic, ...]
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    skewness: float = 0.0  # of the first one's numerator

    def compared(self) -> list[np.ndarray]:
        """The observed values of each statistic, as they are compared with its draws."""
        first, *others = (statistic.observed() for statistic in self.statistics)
        return [without_long_tail(first, self.skewness), *others]


@dataclass(frozen=True, eq=False)
class Setup:
    """A study, what is tested in it, and what is known of its rows."""

    study: Study
    responses: Responses
    effect: Effect
    blocks: Any
    groups: np.ndarray | None
    correlation: WorkingCorrelation | None

    def procedure(self, scheme: str | None, count: int) -> Procedure:
        """That of a scheme; for None, the one that holds the level."""
        tested, others = self._basis(self.effect)
        if tested.shape[1] < self.effect.width or self.effect.width + others.shape[1] >= len(tested):
            raise InputError(
                f"{self.effect.name} cannot be tested: the other terms leave nothing of it, or no residual. "
                "Use fewer terms, or more rows."
            )
        # No order of the rows changes their mean, so a term that carries some of it needs flipped signs.
        carries_mean = bool(np.linalg.norm(np.sqrt(self.responses.weights) @ tested) > 1e-7)
        sample = sample_columns(self.study.images)
        # The mean of a binary voxel fixes its variance, and permuting keeps its skewness.
        has_two_values = np.isin(sample[self._sampled_presence()], (0, 1)).all()
        is_binary = self.responses.family.support.is_about_classes and has_two_values
        if scheme == PERMUTATIONS or (scheme is None and is_binary and self.groups is None and not carries_mean):
            return self._permuting(carries_mean, count)
        return self._flipping(sample, carries_mean, count, is_guarded=scheme is None)

    def _basis(self, effect: Effect) -> tuple[np.ndarray, np.ndarray]:
        root = np.sqrt(self.responses.weights)[:, None]
        return orthonormal(root * effect.tested, root * effect.nuisance)

    def _sampled_presence(self) -> np.ndarray:
        return self.study.images.present(sampled(self.study.images))

    def _permuting(self, carries_mean: bool, count: int) -> Procedure:
        study = self.study
        null = NullFit(self.responses, self.effect)
        if carries_mean:
            flips = self._plain_flips()
            return Procedure((PermutedStatistic(null, flips),), flips.check(count))
        exchange = Exchange.of(study, self.effect.tested, self.blocks, self.groups)
        warnings = exchange.check(count, _FLIP if self.responses.family.is_quadratic or self.groups is not None else "")
        warnings += about_series(study, exchange, self.effect.tested, self.effect.nuisance)
        if self.responses.family.is_quadratic:
            sizes = image_residual_sizes(study.images, np.linalg.qr(study.design.matrix)[0]) * np.sqrt(study.weights)
            warnings += unequal_spread(study, exchange, {"the images": sizes}, _FLIP)
        return Procedure((PermutedStatistic(null, exchange),), warnings)

    def _flipping(self, sample: np.ndarray, carries_mean: bool, count: int, is_guarded: bool) -> Procedure:
        flips, effect = self._flips_and_effect()
        if flips.count < 2:
            raise InputError("All rows lie in one group or block, which leaves no signs to flip. Leave it out.")
        statistic: VoxelStatistic
        if self.responses.family.is_quadratic:
            kind = StreamedSandwich if self.responses.by_rows else SandwichStatistic
            statistic = kind(self.responses, effect, flips, self.correlation)
        else:
            statistic = FlippedScores(NullFit(self.responses, effect), flips)
        tested, others = self._basis(effect)
        warnings = _about_few_units(effect.name, flips, tested, count, carries_mean)
        if flips.description == _WITHIN_GROUPS:
            warnings += (
                f"There are too few groups to flip as wholes, so {effect.name} was tested within them, with their "
                "rows taken as independent. The result holds for these groups, and not for others like them.",
            )
        warnings += about_series(self.study, flips, self.effect.tested, self.effect.nuisance)
        skewness = self._skewness(sample, tested, others, flips)
        if not (is_guarded and skewness.matters):
            return Procedure((statistic,), warnings)
        steps = ["the statistic was shrunk in the tail that this lengthens"] * (effect.width == 1)
        statistics: list[VoxelStatistic] = [statistic]
        weighted = self._as_weighted(effect)
        if not carries_mean and (exchange := Exchange.beside(flips, self._basis(weighted)[0])) is not None:
            statistics.append(PermutedStatistic(NullFit(self.responses, weighted), exchange))
            steps.append("each p is the larger of those from flipping signs and from permuting rows")
        note = f"The images are skewed, which flipped signs do not allow for. So {series(steps) or 'p is approximate'}."
        return Procedure(tuple(statistics), warnings, (note,), skewness.common)

    def _as_weighted(self, effect: Effect) -> Effect:
        """With the columns whose least squares has the numerator, and so the power, of the mixed model's."""
        if self.correlation is None:
            return effect
        root = np.sqrt(self.responses.weights)[:, None]
        whitened = (self.correlation.whitened(root * part, root) for part in (effect.tested, effect.nuisance))
        return replace(effect, tested=self.correlation.whitened(orthonormal(*whitened)[0], root) / root)

    @property
    def _blocks_name(self) -> str:
        return self.blocks if isinstance(self.blocks, str) else "block"

    def _plain_flips(self) -> SignFlips:
        """Flip the groups, or else the blocks, which may be people too; without either, each row."""
        if self.groups is not None:
            return SignFlips(numbered(self.groups), "for whole groups")
        if self.blocks is None:
            return SignFlips(np.arange(len(self.study.kept)), "row by row")
        return SignFlips(row_labels(self.study, self.blocks, "blocks"), f"by {self._blocks_name}")

    def _flips_and_effect(self) -> tuple[SignFlips, Effect]:
        """Blocks that the term varies within have their means adjusted for; others are flipped as wholes."""
        flips = self._plain_flips()
        if self.blocks is None:
            are_few_and_large = flips.count < ENOUGH_UNITS and flips.size >= _SMALL_BLOCK * flips.count
            if are_few_and_large and (within := self._within(flips.units)) is not None:
                return SignFlips(np.arange(flips.size), _WITHIN_GROUPS, flips.units), within
            return flips, self.effect
        labels = row_labels(self.study, self.blocks, "blocks")
        whole = SignFlips(labels, f"by {self._blocks_name}")
        if (within := self._within(labels)) is None:
            # Groups that lie inside such blocks are not independent after all; a mean alone has no such blocks.
            are_larger = is_constant_within(flips.units, labels) and self.effect.variables
            return whole if are_larger else flips, self.effect
        name = f"within {self._blocks_name}"
        if self.groups is not None:
            return SignFlips(flips.units, f"for whole groups, {name}", labels), within
        if whole.count >= ENOUGH_UNITS and whole.size < _SMALL_BLOCK * whole.count:
            return SignFlips(labels, f"{whole.description}, about the mean of each", labels), within
        return SignFlips(np.arange(whole.size), f"row by row, {name}", labels), within

    def _within(self, labels: np.ndarray) -> Effect | None:
        """The effect, adjusted for the mean of each label's rows; None if that leaves too little of it."""
        effect = self.effect.adjusted_for(1.0 * (labels[:, None] == np.arange(labels.max() + 1)))
        return effect if self._basis(effect)[0].shape[1] == effect.width else None

    def _skewness(self, sample: np.ndarray, tested: np.ndarray, others: np.ndarray, flips: SignFlips) -> Skewness:
        basis = np.hstack([tested, others])
        values = (sample - self.study.offset[:, None]) * np.sqrt(self.responses.weights)[:, None]
        residuals = (values - basis @ (basis.T @ values)) * self._sampled_presence()
        varies = np.linalg.norm(residuals, axis=0) > 1e-10 * np.linalg.norm(values, axis=0)
        return Skewness.of(tested, residuals[:, varies], flips.units)


def _about_few_units(
    name: str, flips: SignFlips, tested: np.ndarray, count: int, carries_mean: bool
) -> tuple[str, ...]:
    # Reversing every sign changes nothing in a two-sided test, which halves the arrangements.
    if (least := math.ldexp(1, 1 - flips.count)) > max(0.002, 1 / (count + 1)):
        return (
            f"Signs are flipped for only {flips.count} independent units, so a two-sided p cannot be expected to fall "
            f"below {least:.2g}. Only more units would mend that.",
        )
    units = effective_units(np.linalg.norm(tested, axis=1)[:, None], flips.units)[0] / tested.shape[1]
    if units >= _FEW_UNITS or carries_mean:
        return ()
    return (
        f"The test of {name} rests on about {units:.0f} independent units, too few to learn their own variance from. "
        "So it is approximate, and has little power. If the variances are equal, give scheme='permutations'.",
    )
