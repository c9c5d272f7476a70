"""The kept rows of a source, brought block by block onto one grid."""

import math
import os
from collections import Counter
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from funcreg.data.images import agreement
from funcreg.data.images.coverage import Coverage
from funcreg.data.images.files import Image, open_image
from funcreg.data.images.overlays import lend_affine, read_mask
from funcreg.data.images.plans import Consumer, ImagePlan, RowReader
from funcreg.data.images.sources import Items, Source, Stack
from funcreg.data.images.stacks import is_left_in_place, runs_of_rows
from funcreg.data.messages import Findings
from funcreg.data.tables.frames import describe_row
from funcreg.errors import InputError
from funcreg.geometry import Domain, Grid
from funcreg.geometry.grid.affines import voxel_sizes
from funcreg.geometry.grid.resampling import average_blocks, block_factors, coarse_grid, difference, reorientation
from funcreg.matrix.streamed import RowSource, source_of
from funcreg.parallel import Runner
from funcreg.wording import dimensions

# Of one hemisphere and of both, in FreeSurfer's and HCP's templates; and HCP's cortex and grayordinates.
_VERTEX_COUNTS = {n * both for n in (642, 2562, 10242, 40962, 163842, 32492) for both in (1, 2)} | {59412, 91282}


class GridReader(RowReader):
    """Reads every header at once, so that faults show before any values are read."""

    def __init__(
        self, name: str, source: Source, table: pd.DataFrame, rows: np.ndarray, findings: Findings, coverage: Coverage
    ) -> None:
        self.name = name
        self.coverage = coverage
        self.rows = rows
        self._source = source
        self._table = table
        self._findings = findings
        if isinstance(source, Items):
            self._images = [open_image(source.items[row], f"image {row} of {name!r}", source.edition) for row in rows]
            self._grids = [image.grid for image in self._images]
        else:
            self._images = [source.image]
            self._grids = [source.grid]
        for image, grid in zip(self._images, self._grids, strict=True):
            if len(grid.shape) > 4:
                raise InputError(f"{image.name} has {len(grid.shape)} axes. An image is 1D, 2D, 3D or 3D by time.")
            image.require_room(grid.shape)
        agreement.warn_of_doubts(self._images, findings)
        if isinstance(source, Stack) and source.grid.edition == 1 and source.image.brick_factors is not None:
            findings.warn(
                f"The scale factors of {source.image.title} were applied. This model is from a version of funcreg "
                "that left them out of a 4D AFNI file: if it was fitted to one, fit it again."
            )
        self.in_memory = all(image.in_memory for image in self._images)
        single = all(np.can_cast(dtype, np.float32) for dtype in {image.dtype for image in self._images})
        self.dtype = np.dtype(np.float32 if single else np.float64)
        self.is_half = all(image.dtype == np.float16 for image in self._images)
        self._is_in_place = isinstance(source, Stack) and is_left_in_place(source.array, source.path is not None)
        self._steps: list[Callable[[np.ndarray], np.ndarray]] = []

    def plan(self, mask: Any, resolution: Any) -> ImagePlan:
        findings = self._findings
        native, reference = self.usual_grid()
        mask_image = None if mask is None else open_image(mask, f"the mask of {self.name!r}")
        grid = native = lend_affine(mask_image, native)
        if native.affine is not None and not native.oriented:
            findings.note(
                f"{self.name!r} has no stated orientation, so left and right are unknown and its maps have no "
                "coordinates. For those, give the files an sform, or give a NIfTI mask of their shape that has one."
            )
        if resolution is not None:
            if (
                isinstance(resolution, bool)
                or not isinstance(resolution, Real)
                or not 0 < cast(float, resolution) < 1e9
            ):
                raise InputError(f"resolution is {resolution!r}. Give a voxel size in mm, above zero.")
            if native.affine is None:
                raise InputError(
                    f"resolution is in mm, but {self.name!r} has no voxel size. Give NIfTI images or a NIfTI "
                    "mask of their shape, or leave resolution out."
                )
            grid = coarse_grid(native, float(resolution))
            assert grid.affine is not None
            sizes = " x ".join(f"{size:.3g}" for size in voxel_sizes(grid.affine)[: len(grid.shape)])
            if grid is native:
                findings.note(f"{self.name!r} keeps its voxels of {sizes} mm, the nearest to that resolution.")
            else:
                blocks = dimensions(block_factors(native, grid))
                findings.note(f"{self.name!r} was averaged in blocks of {blocks} voxels, to {sizes} mm.")
        self.align(native, grid, reference)
        return ImagePlan(
            self, native, grid, None if mask_image is None else read_mask(mask_image, native, grid, findings)
        )

    def expect(self, domain: Domain) -> None:
        self.align(domain.native_grid, domain.grid, "the images that the model was fitted to", predicting=True)
        self.compare(domain.native_grid)

    def remark_on(self, domain: Domain) -> None:
        shape = [length for length in domain.grid.shape if length > 1]
        is_file = domain.grid.affine is not None
        if len(shape) == 1 and (shape[0] in _VERTEX_COUNTS or is_file):
            self._findings.note(
                f"{self.name!r} looks like the vertices of a surface, and was read as a curve, in which the order of "
                "the values is their place. For a surface, give geometry=fr.Surface(...) or 'fsaverage5'."
            )
        elif len(shape) == 2 and shape[0] == shape[1] > 2:
            mean = domain.unmask(domain.mean).reshape(shape)
            if np.ptp(domain.mean) and np.allclose(mean, mean.T, 0, 1e-6 * np.ptp(domain.mean)):
                self._findings.note(
                    f"{self.name!r} looks like a connectome, and was read as a picture, in which each edge counts "
                    "twice and the order of the nodes is their place. For a connectome, give geometry=fr.Connectome()."
                )

    def usual_grid(self) -> tuple[Grid, str]:
        """The grid that most images have, so that an error names the odd one, and an image that has it."""
        stated = [position for position, grid in enumerate(self._grids) if grid.oriented]
        placed = [position for position, grid in enumerate(self._grids) if grid.affine is not None]
        keys = {position: _key(self._grids[position]) for position in stated or placed or range(len(self._grids))}
        commonest = Counter(keys.values()).most_common(1)[0][0]
        usual = next(position for position, key in keys.items() if key == commonest)
        return self.compare(self._grids[usual]), self._images[usual].name

    def compare(self, native: Grid) -> Grid:
        """``native``, less what the images' headers contradict, with a word on that."""
        if native.edition == 1:
            return native
        return agreement.common_grid(self._images, self._grids, native, self._findings)

    def align(self, native: Grid, grid: Grid, reference: str, predicting: bool = False) -> None:
        """Plan each image's way onto ``grid``, or name the first that is not on ``native``.

        Images for prediction may be on ``grid`` already.
        """
        factors = block_factors(native, grid)

        def step(image: Image, own: Grid) -> Callable[[np.ndarray], np.ndarray]:
            if (reorient := reorientation(own, native)) is not None:
                return lambda stack: average_blocks(reorient(stack), factors)
            if predicting and (direct := reorientation(own, grid)) is not None:
                return direct
            unoriented = own.affine is not None and own.oriented != native.oriented
            raise InputError(
                f"{image.name} is not on the grid of {reference}: {difference(own, native)}. "
                + "One of the two states no orientation, so its place is a guess. " * unoriented
                + "Resample the images to one grid, for instance with nilearn.image.resample_to_img."
            )

        self._steps = list(map(step, self._images, self._believed_grids(native, predicting)))
        self._blocks = native.shape, factors, math.prod(grid.shape)

    def _believed_grids(self, native: Grid, predicting: bool) -> list[Grid]:
        """Each image's grid, with what its header lacks made up from ``native``."""
        grids = []
        mislabelled, as_stored, guessed = [], [], []
        some_oriented = any(grid.oriented for grid in self._grids)
        for image, own in zip(self._images, self._grids, strict=True):
            if agreement.is_mislabelled(own, native):
                own = agreement.in_unit_of(own, native)
                mislabelled.append(image)
            if agreement.matches_as_stored(own, native):
                own = Grid(own.shape)
                as_stored.append(image)
            elif own.affine is None and native.oriented and some_oriented:
                as_stored.append(image)
            elif own.affine is not None and native.affine is not None and own.oriented != native.oriented:
                guessed.append(image)
            grids.append(own)
        if not native.oriented:
            agreement.check_against_arrays(self._images, self._grids, native, self._findings)
        elif as_stored and not (some_oriented or predicting):
            self._findings.note(f"{self.name!r} states no orientation, and took that of its mask.")
        elif as_stored:
            agreement.warn_of_guess(as_stored, True, self._findings)
        if guessed:
            agreement.warn_of_guess(guessed, False, self._findings)
        if mislabelled:
            agreement.warn_of_units(mislabelled, native, self._findings)
        return grids

    def describe(self, position: int) -> str:
        row = describe_row(self._table, int(self.rows[position]))
        image = self._images[position if isinstance(self._source, Items) else 0]
        return row if image.in_memory else f"{row} in {image.name}"

    def in_place(self) -> RowSource | None:
        if not self._is_in_place:
            return None
        assert isinstance(self._source, Stack)
        shape, factors, size = self._blocks
        if math.prod(self._source.grid.shape) == size:
            if self.coverage.missing_value is None:
                return source_of(self._source.array, size)
            shape, factors = (size,), (1,)
        return source_of(self._source.array, size, partial(_prepared, self.coverage, shape, factors, self.dtype))

    def files(self, position: int) -> list[tuple[str, Any]]:
        row = int(self.rows[position])
        path, part = (self._source.items[row], None) if isinstance(self._source, Items) else (self._source.path, row)
        return [(os.path.expanduser(path), part)] if isinstance(path, str) else []

    def subset(self, positions: np.ndarray) -> Self:
        twin = super().subset(positions)
        if isinstance(self._source, Items):
            twin._images = [self._images[at] for at in positions]
            twin._steps = [self._steps[at] for at in positions]
        return twin

    def visit(self, consume: Consumer, runner: Runner) -> None:
        source = self._source
        label = f"Reading {self.name}"

        def deliver(start: int, stack: np.ndarray, step: int = 0) -> None:
            values = self._steps[step](self.coverage.marked(stack))
            consume(slice(start, start + len(stack)), values.reshape(len(stack), -1))

        def read_one(_: Any, position: int) -> None:
            deliver(position, self._images[position].read()[None], position)

        if isinstance(source, Items):
            if self.in_memory:
                for position in range(len(self.rows)):
                    read_one(None, position)
            else:
                list(runner.map(read_one, None, range(len(self.rows)), label, prefer="local threads"))
        elif source.array is not None:
            with (Runner() if self.in_memory else runner).bar(label, len(self.rows)) as bar:
                for start, stack in runs_of_rows(source.array, self.rows):
                    deliver(start, stack)
                    bar.update(len(stack))
        else:
            with runner.bar(label, len(self.rows)) as bar:
                for position, volume in enumerate(source.image.volumes(self.rows)):
                    deliver(position, volume[None])
                    bar.update()


def _prepared(
    coverage: Coverage, shape: tuple[int, ...], factors: tuple[int, ...], dtype: np.dtype, stack: np.ndarray
) -> np.ndarray:
    return np.asarray(average_blocks(coverage.marked(stack).reshape(-1, *shape), factors), dtype)


def _key(grid: Grid) -> tuple[tuple[int, ...], bytes | None]:
    return grid.shape, None if grid.affine is None else (grid.affine.round(2) + 0).tobytes()
