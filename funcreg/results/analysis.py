"""What the results of analyses have in common."""

from abc import ABC, abstractmethod
from dataclasses import fields
from typing import Any, Protocol, Self

import numpy as np

from funcreg.geometry import Domain
from funcreg.report.document import Summary
from funcreg.results.model import FittedModel


class Analysis(ABC):
    """An outcome of the inference layer, with the model that it is about. It prints as its summary."""

    _model: FittedModel

    @classmethod
    def _of(cls, outcome: Any, model: FittedModel, **changes: Any) -> Self:
        values = {field.name: getattr(outcome, field.name) for field in fields(outcome)}
        return cls(**values | {"_model": model} | changes)

    @abstractmethod
    def summary(self) -> Summary:
        """The findings: text under ``print``, and HTML in a notebook."""

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class HasMaps(Protocol):
    def _named_map(self, *names: Any) -> tuple[Domain, np.ndarray]:
        """One of its maps, and where that lies."""


def named_map(analysis: HasMaps, *names: str) -> tuple[Domain, np.ndarray]:
    """For the command line: the map that the analysis's ``write`` would write."""
    return analysis._named_map(*names)
