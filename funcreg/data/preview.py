"""A look at a study before its images are read, for choices that the reading depends on."""

from typing import Any, cast

import numpy as np

from funcreg.data.build import per_image
from funcreg.data.formula.operands import Basis
from funcreg.data.formula.parsing import Formula
from funcreg.data.images.coverage import Coverage
from funcreg.data.images.sources import by_name
from funcreg.data.images.voxels import read_training
from funcreg.data.repeats import people_columns
from funcreg.data.selection import Selection
from funcreg.data.tables.factors import Factor, as_factor
from funcreg.errors import InputError
from funcreg.families import Support
from funcreg.parallel import Runner

_SAMPLED_IMAGES = 20


class Preview:
    """It issues no warnings, and leaves most faults for `build_study` to report."""

    def __init__(self, formula: Formula, data: Any, images: Any, geometry: Any = None) -> None:
        self.formula = formula
        self._images = by_name(images, formula.images)
        geometries = per_image(geometry, "geometry", formula.images, self._images)
        domains = dict.fromkeys(formula.images)
        self._selection = Selection(
            data, formula.columns(True), self._images, domains, {}, None, geometries, is_quiet=True
        )
        self._selection.exclude_gaps(formula.possible_columns(True))
        self.rows = self._selection.kept

    def people(self) -> dict[str, np.ndarray]:
        """As `people_columns`."""
        return people_columns(self._selection.table, self.rows)

    def categories(self) -> Factor | None:
        """The outcome, if it is text or a category, and not numbers."""
        if self.formula.outcome is None or len(self.rows) < 2:
            return None
        value = self._selection.scope({}, training=True).evaluate(self.formula.outcome)
        is_factor = isinstance(value, Factor) and (value.declared or not value.is_mostly_numbers())
        return cast(Factor, value).used() if is_factor else None

    def has_two_values(self, mask: Any, resolution: Any) -> bool:
        """Whether the outcome has; or whether a sample of the response images holds only 0 and 1."""
        if len(self.rows) < 2:
            return False
        if (outcome := self.formula.outcome) is None:
            return self._has_binary_images(mask, resolution)
        value = self._selection.scope({}, training=True).evaluate(outcome)
        return not isinstance(value, Basis) and len(as_factor(value, outcome.text).used().levels) == 2

    def _has_binary_images(self, mask: Any, resolution: Any) -> bool:
        (name,) = names = self.formula.images
        findings = self._selection.findings
        sample = np.unique(self.rows[np.linspace(0, len(self.rows) - 1, _SAMPLED_IMAGES).astype(int)])
        mask = per_image(mask, "mask", names, self._images).get(name)
        resolution = per_image(resolution, "resolution", names, self._images).get(name)
        try:
            plan = self._selection.reader(name, Coverage(), sample).plan(mask, resolution)
            rows = read_training(plan, Support.REAL, None, Runner(), findings)[1]
            voxels = rows.columns(np.arange(rows.shape[1]))
        except InputError:
            return False
        return bool(np.all((voxels == 0) | (np.abs(voxels - 1) < 1e-6)))
