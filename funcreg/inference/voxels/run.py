"""A test at every voxel: from its arguments, through the draws, to its maps."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from funcreg.arguments import as_number, check_choice
from funcreg.data import Study, row_labels
from funcreg.errors import InputError
from funcreg.geometry import Domain
from funcreg.inference import resampling
from funcreg.inference.hypothesis import MAX_PERMUTATIONS, PermutationRun
from funcreg.inference.schemes import SIGN_FLIPS
from funcreg.inference.voxels import corrections
from funcreg.inference.voxels.corrections import CORRECTIONS, SIDES, Correction
from funcreg.inference.voxels.designs import PERMUTATIONS, Setup
from funcreg.inference.voxels.effects import Effect
from funcreg.inference.voxels.sandwich import SandwichStatistic, WorkingCorrelation
from funcreg.inference.voxels.statistic import VoxelStatistic
from funcreg.parallel import Runner, single_threaded_blas
from funcreg.solvers.voxel_glm import Responses
from funcreg.streams import Stream
from funcreg.tuning import Plan, Tuned

# The draws of a batch share a pass over the images. Batches start small, for tests of few draws, and then double.
_FIRST_BATCH = 32
_LARGEST_BATCH = 256
_BATCH_VALUES = 2**25
_POOLED_DRAWS = 10_000  # enough for any uncorrected p-value; later draws give only their maxima


@dataclass(frozen=True, eq=False, kw_only=True)
class VoxelRun(PermutationRun):
    """The fields of `funcreg.results.permutation.VoxelTest`, which describes them."""

    term: str
    statistic_name: str
    statistic_map: np.ndarray
    pvalue_map: np.ndarray
    uncorrected_map: np.ndarray | None = None
    signed_map: np.ndarray | None = None
    enhanced_map: np.ndarray | None = None
    correction: str = "max"
    side: str = "both"
    cluster_threshold: float | None = None
    across: tuple[str, ...] = ()
    is_robust: bool = False
    _heights: np.ndarray | None = None


Run = TypeVar("Run", bound=VoxelRun)


@dataclass(frozen=True)
class VoxelChoices:
    """The arguments of ``permutation_test`` that say how an effect is tested."""

    n_permutations: int = 999
    side: str = "both"
    correction: str = "max"
    cluster_threshold: float = 0.001
    adjust: str = "formula"
    scheme: str | None = None
    blocks: Any = None
    seed: int | None = None

    def __post_init__(self) -> None:
        count = as_number("n_permutations", self.n_permutations, least=1, most=MAX_PERMUTATIONS, whole=True)
        object.__setattr__(self, "n_permutations", count)
        check_choice("side", self.side, SIDES)
        check_choice("correction", self.correction, CORRECTIONS)
        check_choice("adjust", self.adjust, ("formula", "flexible"))
        if self.scheme is not None:
            check_choice("scheme", self.scheme, (SIGN_FLIPS, PERMUTATIONS))
        as_number("cluster_threshold, a voxel's p-value,", self.cluster_threshold, above=0, most=0.5)
        if self.seed is not None:
            object.__setattr__(self, "seed", as_number("seed", self.seed, whole=True))


@dataclass(frozen=True, eq=False)
class _Draws:
    """All that a worker needs for a batch."""

    pairs: Sequence[tuple[VoxelStatistic, Correction]]
    batches: Sequence[range]
    seed: int


def _batch(shared: _Draws, number: int) -> list[list[float]]:
    """For each statistic: each draw's maximum, and then the histogram of all voxels."""
    numbers = shared.batches[number]
    found = []
    for statistic, correction in shared.pairs:
        draws = np.array([statistic.resampler.draw(Stream.DRAWS.generator(shared.seed, at)) for at in numbers])
        values = statistic.resampled(draws)
        heights = correction.heights(values)
        counts = corrections.histogram(heights).tolist() if numbers.start < _POOLED_DRAWS else []
        found.append(correction.maxima(values, heights) + counts)
    return found


def _batches(count: int, size: int) -> list[range]:
    """``size`` is the number of values that a draw takes."""
    largest = min(max(_BATCH_VALUES // size, _FIRST_BATCH), _LARGEST_BATCH)
    batches = [range(_FIRST_BATCH)]
    while (done := batches[-1].stop) < count:
        batches.append(range(done, done + min(done, largest)))
    return batches


def voxel_test(
    study: Study,
    plan: Plan,
    runner: Runner,
    *,
    tuned: Tuned,
    choices: VoxelChoices,
    term: str | None = None,
    contrast: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> VoxelRun:
    """Test a term, a column or a contrast at each voxel. No penalised fit enters, so none can bias it."""
    count = choices.n_permutations
    seed = plan.seed if choices.seed is None else choices.seed
    domain = tuned.domains[0]
    with single_threaded_blas():
        setup = _setup(study, plan, tuned, choices, Effect.of(study.design, term, contrast))
        procedure = setup.procedure(choices.scheme, count)
        compared = procedure.compared()
        observed = procedure.statistics[0].observed()
    effect = setup.effect
    is_gaussian = tuned.family.is_quadratic
    joints = _joints(domain, choices.correction)
    settings = choices.correction, choices.side, choices.cluster_threshold
    squared = 1 if is_gaussian else effect.width
    pairs = [(one, Correction(*settings, one.reference, joints, squared)) for one in procedure.statistics]
    store = None
    if checkpoint is not None:
        data = [study.images, study.images.present(), study.offset, study.weights, effect.tested, effect.nuisance]
        draws = [(type(one).__name__, one.resampler) for one in procedure.statistics]
        store = resampling.Checkpoint(
            checkpoint, [data, tuned.family, setup.correlation, draws, settings, joints, seed]
        )
    shared = _Draws(pairs, _batches(count, max(domain.size, 8 * len(study.kept))), seed)
    if study.images.is_streamed:  # it is the passes that are shared out
        runner = Runner(1, runner.progress)
    found = resampling.run(_batch, shared, len(shared.batches), runner, "Permutations", store)
    outcomes = [
        _Outcome.of(*pair, values, [batch[at] for batch in found], shared.batches, count)
        for at, (pair, values) in enumerate(zip(pairs, compared, strict=True))
    ]
    uncorrected = np.max([outcome.uncorrected for outcome in outcomes], axis=0)
    pvalues = np.max([outcome.familywise for outcome in outcomes], axis=0)
    if choices.correction == "fdr":
        pvalues = corrections.false_discovery(uncorrected)
    statistic, correction = pairs[0]
    first = outcomes[0]
    names = ("F", "t") if is_gaussian else ("score", "z")
    return VoxelRun(
        **_overall(pvalues, count, choices.correction),
        statistic=float(first.measure.max()),
        null=first.maxima,
        scheme=statistic.scheme,
        exchange=statistic.resampler.description,
        stopped_early=False,
        seed=seed,
        warnings=procedure.warnings,
        adjust=choices.adjust,
        expanded=effect.expanded,
        notes=procedure.notes,
        term=effect.name,
        statistic_name=names[choices.side != "both"],
        statistic_map=domain.unmask(correction.shown(observed)),
        pvalue_map=domain.unmask(pvalues, fill=1.0),
        uncorrected_map=domain.unmask(uncorrected, fill=1.0),
        signed_map=domain.unmask(observed) if effect.width == 1 else None,
        enhanced_map=None if joints is None else domain.unmask(first.measure),
        correction=choices.correction,
        side=choices.side,
        cluster_threshold=float(choices.cluster_threshold) if choices.correction == "cluster" else None,
        is_robust=isinstance(statistic, SandwichStatistic),
        _heights=correction.heights(compared[0]),
    )


def _setup(study: Study, plan: Plan, tuned: Tuned, choices: VoxelChoices, effect: Effect) -> Setup:
    if choices.side != "both" and effect.width > 1:
        raise InputError(
            f"{effect.name} has {effect.width} columns, and so no direction. For side={choices.side!r}, give one "
            "column as the term, or a contrast of one row."
        )
    groups = plan.folding.groups
    if choices.adjust == "flexible":
        effect = effect.flexible(study, groups)
    total_weight = study.weights.sum()
    correlation = None
    if variances := tuned.solution.variances:
        levels = row_labels(study, study.schema.parsed.random_intercept, "The random intercept")
        ratio = np.median(variances["intercept"] / np.maximum(variances["residual"], 1e-300))
        correlation = WorkingCorrelation(levels, float(ratio * total_weight))
    responses = Responses(tuned.family, study.images, study.offset, study.weights / total_weight)
    return Setup(study, responses, effect, choices.blocks, groups, correlation)


def _joints(domain: Domain, correction: str) -> Any:
    if correction in ("max", "fdr"):
        return None
    joints = domain.joints()
    if not joints.total:
        raise InputError(
            f"correction={correction!r} pools neighbours, and {domain.name} has none: "
            f"{domain.geometry.why_no_neighbours or 'no two voxels of its mask touch'}. 'max' and 'fdr' need none."
        )
    return joints


@dataclass(frozen=True, eq=False)
class _Outcome:
    """What the draws of one statistic say."""

    measure: np.ndarray
    maxima: np.ndarray
    familywise: np.ndarray
    uncorrected: np.ndarray

    @classmethod
    def of(
        cls,
        statistic: VoxelStatistic,
        correction: Correction,
        values: np.ndarray,
        found: Sequence[list[float]],
        batches: Sequence[range],
        count: int,
    ) -> "_Outcome":
        parts = [np.split(np.array(one), [len(numbers)]) for one, numbers in zip(found, batches, strict=True)]
        maxima = np.concatenate([part[0] for part in parts])[:count]
        counts = np.sum([part[1] for part in parts if len(part[1])], axis=0)
        heights = correction.heights(values)
        measure = correction.measure(values, heights)
        familywise = corrections.familywise(measure, maxima, statistic.tie)
        return cls(measure, maxima, familywise, corrections.uncorrected(heights, counts, statistic.tie))


def _overall(pvalues: np.ndarray, count: int, correction: str, multiple: int = 1) -> dict[str, Any]:
    """The least p-value, and its Monte Carlo interval. A pooled p-value has none that is worth giving."""
    least = float(pvalues.min())
    if correction == "fdr":
        return {"pvalue": least, "interval": (least, least)}
    low, high = resampling.pvalue_interval(least, round(least * (count + 1)) - 1, count, False)
    return {"pvalue": min(multiple * least, 1.0), "interval": (min(multiple * low, 1.0), min(multiple * high, 1.0))}


def across(runs: Sequence[Run], domain: Domain) -> list[Run]:
    """Corrected for each other too: by Bonferroni's rule, or with one false discovery rate over all of their voxels."""
    correction = runs[0].correction
    count = len(runs[0].null)
    own = np.array([run.pvalue_map[domain.mask] for run in runs])
    joint = np.minimum(len(runs) * own, 1)
    if correction == "fdr":
        uncorrected = np.array([np.asarray(run.uncorrected_map)[domain.mask] for run in runs])
        own = joint = corrections.false_discovery(uncorrected.ravel()).reshape(own.shape)
    warnings = [
        f"Across {len(runs)} tests, {count:,} permutations cannot give p below {len(runs) / (count + 1):.2g}. "
        "Give more."
    ] * (correction != "fdr" and len(runs) / (count + 1) > 0.05)
    return [
        replace(
            run,
            **_overall(before, count, correction, len(runs)),
            pvalue_map=domain.unmask(after, fill=1.0),
            across=tuple(other.term for other in runs),
            warnings=(*run.warnings, *warnings),
        )
        for run, before, after in zip(runs, own, joint, strict=True)
    ]
