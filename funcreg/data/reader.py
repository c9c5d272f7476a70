"""The kept rows of a source, brought block by block onto one grid."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from funcreg.data.geometry import average_blocks, block_factors, difference, reorientation
from funcreg.data.grid import Grid
from funcreg.data.imagefiles import Image, open_image, plain_array
from funcreg.data.messages import Findings, listing
from funcreg.data.sources import Items, Source
from funcreg.data.tables import describe_row
from funcreg.errors import InputError
from funcreg.parallel import Runner

_BLOCK_VALUES = 2**19

Consumer = Callable[[slice, np.ndarray], None]


class Reader:
    """Reads every header at once, so that faults show before any values are read."""

    def __init__(self, name: str, source: Source, table: pd.DataFrame, rows: np.ndarray, findings: Findings) -> None:
        self.name, self.rows, self._source, self._table = name, rows, source, table
        if isinstance(source, Items):
            self._images = [open_image(source.items[row], f"image {row} of {name!r}") for row in rows]
            self._grids = [image.grid for image in self._images]
        else:
            self._images, self._grids = [source.image], [source.grid]
        for image, grid in zip(self._images, self._grids, strict=True):
            if len(grid.shape) > 4:
                raise InputError(f"{image.name} has {len(grid.shape)} axes. An image is 1D, 2D, 3D or 3D by time.")
            image.require_room(grid.shape)
        warn_if_mirrored(self._images, findings)
        self.in_memory = all(image.in_memory for image in self._images)
        single = all(np.can_cast(dtype, np.float32) for dtype in {image.dtype for image in self._images})
        self.dtype = np.dtype(np.float32 if single else np.float64)
        self._steps: list[Callable[[np.ndarray], np.ndarray]] = []

    def usual_grid(self) -> tuple[Grid, str]:
        """The grid that most images have, so that an error names the odd one, and an image that has it."""
        keys = [(g.shape, None if g.affine is None else (g.affine.round(2) + 0).tobytes()) for g in self._grids]
        usual = keys.index(Counter([key for key in keys if key[1]] or keys).most_common(1)[0][0])
        return self._grids[usual], self._images[usual].name

    def align(self, native: Grid, grid: Grid, reference: str, accept_coarse: bool = False) -> None:
        """Plan each image's way onto ``grid``, or name the first that is not on ``native``."""
        factors = block_factors(native, grid)

        def step(image: Image, own: Grid) -> Callable[[np.ndarray], np.ndarray]:
            if (reorient := reorientation(own, native)) is not None:
                return lambda stack: average_blocks(reorient(stack), factors)
            if accept_coarse and (direct := reorientation(own, grid)) is not None:
                return direct
            raise InputError(
                f"{image.name} is not on the grid of {reference}: {difference(own, native)}. Resample the "
                "images to one grid, for instance with nilearn.image.resample_to_img."
            )

        self._steps = list(map(step, self._images, self._grids))

    def describe(self, position: int) -> str:
        """The row at a position among the kept ones, and its file."""
        row = describe_row(self._table, int(self.rows[position]))
        image = self._images[position if isinstance(self._source, Items) else 0]
        return row if image.in_memory else f"{row} in {image.name}"

    def visit(self, consume: Consumer, runner: Runner) -> None:
        """Call ``consume(positions, values)`` for every kept row; files are read in several threads."""
        source, label = self._source, f"Reading {self.name}"

        def deliver(start: int, stack: np.ndarray, step: int = 0) -> None:
            consume(slice(start, start + len(stack)), self._steps[step](stack).reshape(len(stack), -1))

        def read_one(_: Any, position: int) -> None:
            deliver(position, self._images[position].read()[None], position)

        if isinstance(source, Items):
            if self.in_memory:
                for position in range(len(self.rows)):
                    read_one(None, position)
            else:
                list(runner.map(read_one, None, range(len(self.rows)), label, prefer="local threads"))
        elif source.array is not None:
            size = max(1, _BLOCK_VALUES // math.prod(source.grid.shape))
            for start in range(0, len(self.rows), size):
                rows = self.rows[start : start + size]
                run = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] + 1 == len(rows) else rows
                deliver(start, plain_array(source.array[run]))
        else:
            with runner.bar(label, len(self.rows)) as bar:
                for position, volume in enumerate(source.image.volumes(self.rows)):
                    deliver(position, volume[None])
                    bar.update()


def warn_if_mirrored(images: list[Image], findings: Findings) -> None:
    if names := [image.name for image in images if image.mirrored]:
        findings.warn(
            f"The qform and sform of {listing(names, 3, quote=False)} disagree on left and right. The sform "
            "was used; check it against a known landmark."
        )
