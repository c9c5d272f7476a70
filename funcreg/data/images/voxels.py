"""Images into the masked array, for training and for new data."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from funcreg.data import limits
from funcreg.data.images.coverage import determined
from funcreg.data.images.plans import ImagePlan, RowReader
from funcreg.data.images.raw import REMEDY, RawRows, RowsInMemory, RowsInPlace
from funcreg.data.messages import Findings, count, listing
from funcreg.errors import InputError
from funcreg.families import Support
from funcreg.geometry import Domain
from funcreg.matrix.streamed import Strip
from funcreg.matrix.streamed.matrix import finite_sums
from funcreg.parallel import Runner

AWAY_FROM_BOUND = 10

Storing = Callable[[ImagePlan, np.ndarray], Strip]  # puts the voxels of a flat mask on disk


class NewRows(NamedTuple):
    values: RawRows
    has_gaps: bool


def require_room(plans: list[ImagePlan]) -> None:
    """Refuse from the headers. Several images are held twice while they are put side by side."""
    plans = [plan for plan in plans if plan.reader.in_place() is None]
    if plans:
        names = listing(plan.reader.name for plan in plans)
        size = sum(plan.bytes for plan in plans) * min(len(plans), 2)
        limits.require_memory(size, f"The {len(plans[0].reader.rows):,} images of {names}", REMEDY)


def read_training(
    plan: ImagePlan,
    support: Support,
    design: np.ndarray | None,
    runner: Runner,
    findings: Findings,
    storing: Storing | None = None,
) -> tuple[Domain, RawRows]:
    """``design`` is what each voxel is regressed on, if the image is a response."""
    reader = plan.reader
    chosen = plan.mask is not None
    if plan.mask is not None:
        mask = plan.mask.flatten()
    else:
        mask = plan.geometry.possible().flatten()
        if reader.in_memory and storing is None and reader.in_place() is None:
            mask &= _varying(plan, runner)
    voxels: RawRows
    if storing is not None:
        voxels = RowsInPlace(storing(plan, mask), reader, runner, chosen)
    else:
        voxels = _where_best(reader, mask, runner, chosen, REMEDY)
    total, low, high = voxels.reduce(_extremes, _merged_extremes)
    mean = total / len(voxels)
    varying = low < high
    wanted = np.ones_like(varying) if chosen else reader.measured(lambda: voxels.reduce(_zeros)[0], varying)
    keep = wanted & np.isfinite(mean)
    counts = None
    if not np.isfinite(mean).all():
        if reader.coverage.allows_gaps:
            counts, total = voxels.reduce(finite_sums)
            counts = counts.astype(np.int64)
            mean = total / np.maximum(counts, 1)
            keep = _covered(reader, voxels, wanted, counts, design, findings)
        else:
            _report_gaps(reader, voxels, wanted, keep, findings)
    if not (keep & varying).any():
        raise InputError(
            f"No voxel of {reader.name!r}{' in the mask' * chosen} is finite in every row and differs "
            "between rows. Check that each row has its own image, and that the mask covers it."
        )
    if math.isfinite(support.lowest):
        _check_support(reader, voxels, keep, support)
        if not chosen and support.attained_bounds:
            keep &= _informative(reader.name, voxels, keep, support, findings)
    mask[mask] = keep
    counts = None if counts is None or counts[keep].min() == len(voxels) else counts[keep]
    domain = Domain(reader.name, plan.geometry, plan.native, mask.reshape(plan.geometry.shape), mean[keep], counts)
    reader.remark_on(domain)
    if not keep.all():
        voxels.narrow(keep)
    return domain, voxels


def read_new(reader: RowReader, domain: Domain, support: Support, runner: Runner, findings: Findings) -> NewRows:
    reader.expect(domain)
    remedy = "Give fewer rows at a time, or the images as a memory map or a Zarr array."
    voxels = _where_best(reader, domain.mask.ravel(), runner, True, remedy)
    gaps = _count_gaps(reader, voxels, np.ones(domain.size, dtype=bool))
    # Training rows lack a voxel this often at most.
    if (gaps > (1 - reader.coverage.share) * domain.size).any():
        findings.warn(
            f"{reader.name!r} has {_missing(reader)} voxels inside the model's mask in "
            f"{count(np.count_nonzero(gaps), 'row')}; they took the training mean. "
            f"Worst: {_worst(reader, gaps)}."
        )
    if math.isfinite(support.lowest):
        _check_support(reader, voxels, np.ones(domain.size, dtype=bool), support)
    return NewRows(voxels, bool(gaps.any()))


def _where_best(reader: RowReader, mask: np.ndarray, runner: Runner, is_final: bool, remedy: str) -> RawRows:
    if (source := reader.in_place()) is None:
        return RowsInMemory.read(reader, mask, runner, remedy)
    return RowsInPlace(Strip(source, reader.rows, np.flatnonzero(mask)), reader, runner, is_final)


def _varying(plan: ImagePlan, runner: Runner) -> np.ndarray:
    """A first pass over arrays in memory, so that their constant background is never copied."""
    low, high = np.full((2, math.prod(plan.geometry.shape)), np.nan, dtype=plan.reader.dtype)

    def consume(_: slice, values: np.ndarray) -> None:
        np.fmin(low, np.fmin.reduce(values), out=low)
        np.fmax(high, np.fmax.reduce(values), out=high)

    plan.reader.visit(consume, runner)
    return low < high


def _extremes(block: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, ...]:
    with np.errstate(invalid="ignore", over="ignore"):
        return block.sum(axis=0, dtype=float), np.fmin.reduce(block), np.fmax.reduce(block)


def _merged_extremes(total: Any, found: tuple) -> tuple:
    if total is None:
        return found
    with np.errstate(invalid="ignore", over="ignore"):
        return total[0] + found[0], np.fmin(total[1], found[1]), np.fmax(total[2], found[2])


def _zeros(block: np.ndarray, _: np.ndarray) -> tuple[np.ndarray]:
    return (np.sum(block == 0, axis=0),)


def _row_gaps(wanted: np.ndarray, block: np.ndarray, positions: np.ndarray) -> tuple[dict[int, np.ndarray]]:
    return ({int(positions[0]): np.sum(~np.isfinite(block) & wanted, axis=1)},)


def _count_gaps(reader: RowReader, voxels: RawRows, wanted: np.ndarray) -> np.ndarray:
    """For each row, how many wanted voxels are not finite. A row with no other kind is an error."""
    (runs,) = voxels.reduce(partial(_row_gaps, wanted))
    gaps = np.concatenate([runs[start] for start in sorted(runs)])
    if wanted.any() and len(empty := np.flatnonzero(gaps == wanted.sum())):
        raise InputError(
            f"The image {reader.name!r} is all {_missing(reader)}, wherever the model looks, in "
            f"{listing(map(reader.describe, empty.tolist()), 3, quote=False)}. Replace the image, or "
            "leave the row out."
        )
    return gaps


def _missing(reader: RowReader) -> str:
    value = reader.coverage.missing_value
    return "NaN or infinite" if value is None else f"missing ({value:g}, NaN or infinite)"


def _worst(reader: RowReader, gaps: np.ndarray) -> str:
    worst = [position for position in np.argsort(-gaps, kind="stable")[:3] if gaps[position]]
    return "; ".join(f"{reader.describe(position)}, {count(int(gaps[position]), 'voxel')}" for position in worst)


def _report_gaps(reader: RowReader, voxels: RawRows, wanted: np.ndarray, keep: np.ndarray, findings: Findings) -> None:
    gaps = _count_gaps(reader, voxels, wanted)
    lost = int(wanted.sum() - keep.sum())
    total = int(wanted.sum())
    message = (
        f"{lost:,} of the {total:,} voxels of {reader.name!r} left the mask for being {_missing(reader)} in some row."
    )
    remedy = "A coverage below 1 keeps the voxels that most rows have."
    if lost and lost == total:
        raise InputError(f"{message} {remedy} Or leave out or fill in the worst rows: {_worst(reader, gaps)}.")
    if 10 * lost > total:
        findings.warn(f"{message} {remedy} Leaving out the worst rows may keep more: {_worst(reader, gaps)}.")
    elif lost:
        findings.note(message)


def _covered(
    reader: RowReader,
    voxels: RawRows,
    wanted: np.ndarray,
    counts: np.ndarray,
    design: np.ndarray | None,
    findings: Findings,
) -> np.ndarray:
    """The wanted voxels that enough rows have."""
    name = reader.name
    least = reader.coverage.least_rows(len(voxels))
    keep = wanted & (counts >= least)
    if not keep.any():
        raise InputError(
            f"No varying voxel of {name!r} is present in {least:,} of the {len(voxels):,} rows, as "
            f"coverage={reader.coverage.share:g} asks; the most is {counts.max():,}. Give a lower coverage."
        )
    _count_gaps(reader, voxels, keep)
    if lost := np.count_nonzero(wanted & ~keep):
        findings.note(f"{count(lost, 'voxel')} of {name!r} left the mask, as fewer than {least:,} rows have them.")
    gapped = np.flatnonzero(keep & (counts < len(voxels)))
    if design is not None and len(unfit := gapped[~determined(voxels.columns, gapped, design)]):
        keep[unfit] = False
        message = (
            f"{count(len(unfit), 'voxel')} of {name!r} left the mask, as the rows that have them cannot fix every "
            "coefficient: a whole level of a factor lacks them, or too few rows remain. To keep them, merge such "
            "levels or leave the term out."
        )
        if not keep.any():
            raise InputError(message)
        findings.warn(message)
    if gaps := np.count_nonzero(keep[gapped]):
        treatment = "the mean of the training rows stands in" if design is None else "each is fitted to the other rows"
        findings.note(f"{count(gaps, 'voxel')} of {name!r} are missing in some rows; {treatment}.")
    return keep


def _strays(support: Support, keep: np.ndarray, block: np.ndarray, positions: np.ndarray) -> tuple[dict, int]:
    """The first value outside the support, by its row; and how many are above 1 by mere rounding."""
    is_rounded = (block > 1) & (block < 1 + 1e-6) & (support.highest == 1)  # 255 times a float32 scale of 1/255
    outside = support.outside(block) & np.isfinite(block) & keep & ~is_rounded
    first = np.argwhere(outside)[:1] if outside.any() else ()
    return {int(positions[row]): float(block[row, column]) for row, column in first}, int(is_rounded.sum())


def _check_support(reader: RowReader, voxels: RawRows, keep: np.ndarray, support: Support) -> None:
    strays, rounded = voxels.reduce(partial(_strays, support, keep))
    if strays:
        raise InputError(
            f"This family needs voxels that are {support.wording}, but {reader.name!r} has "
            f"{strays[min(strays)]:g} in {reader.describe(min(strays))}. Rescale the images, mask "
            "such voxels out, or choose another family."
        )
    if rounded:
        voxels.cap(1.0)


def _within_bounds(block: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    finite = np.isfinite(block)
    return np.sum(finite & (block > 0), axis=0), np.sum(finite & (block < 1), axis=0)


def _informative(name: str, voxels: RawRows, keep: np.ndarray, support: Support, findings: Findings) -> np.ndarray:
    """Voxels far enough from the family's bounds for every fold to have a finite intercept."""
    above, below = voxels.reduce(_within_bounds)
    enough = above >= AWAY_FROM_BOUND
    rule = f"at least {AWAY_FROM_BOUND} subjects above 0"
    if 1 in support.attained_bounds:
        enough &= below >= AWAY_FROM_BOUND
        rule += f" and {AWAY_FROM_BOUND} below 1"
    if not (kept := np.count_nonzero(enough & keep)):
        raise InputError(f"No voxel of {name!r} has {rule}. Give more subjects, a coarser resolution, or a mask.")
    findings.note(f"The mask keeps the {kept:,} of {int(keep.sum()):,} varying voxels of {name!r} that have {rule}.")
    return np.asarray(enough)
