"""Principal component regression and partial least squares on screened wavelet coefficients."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from funcreg.data.grid import Domain
from funcreg.errors import InputError
from funcreg.methods import references
from funcreg.methods.base import Fitter, Method, Path, Setting, Solution, Space
from funcreg.methods.problem import Problem
from funcreg.methods.training import Training
from funcreg.methods.wavelet_space import check_wavelet, wavelet_spaces
from funcreg.solvers import components


@dataclass(frozen=True, kw_only=True)
class _Components(Method):
    n_components: int | Sequence[int] | None = None
    n_features: int | Sequence[int] | None = None
    min_scale: int | Sequence[int] | None = None
    wavelet: str | None = "DaubLeAsymm10"

    references = (references.REISS,)
    _kind: ClassVar[str]
    _component_grid: ClassVar[tuple[int, ...]]
    _ranges: ClassVar[dict[str, dict[str, Any]]] = {
        "n_components": {"whole": True},
        "n_features": {"least": 1, "whole": True},
        "min_scale": {"whole": True, "most": 30},
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        check_wavelet(self.wavelet)

    @property
    def description(self) -> str:
        return f"sparse {self._kind} on " + ("voxels" if self.wavelet is None else "wavelet coefficients")

    def spaces(self, domains: tuple[Domain, ...]) -> list[Space]:
        return wavelet_spaces(domains, self.wavelet, self._grid("min_scale"))

    def fitter(self, problem: Problem, rows: np.ndarray) -> Fitter:
        return _ComponentFitter(self, Training(problem, rows, "pooled"))

    @abstractmethod
    def _merit(self, training: Training) -> np.ndarray:
        """What the coefficients are screened by."""

    @abstractmethod
    def _directions(self, training: Training, weighted: np.ndarray, count: int) -> np.ndarray: ...


@dataclass(frozen=True, kw_only=True)
class WaveletPCR(_Components):
    """Regression on principal components of the wavelet coefficients of highest variance (Reiss et al. 2015).

    The covariates are removed from the kept coefficients before the components are formed.

    Parameters
    ----------
    n_components, n_features : int, sequence or None
        The numbers of components and of kept coefficients. None derives a grid from the data.
    min_scale, wavelet
        As for `WaveletNet`.
    """

    _kind = "principal component regression"
    _component_grid = (0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 27, 36, 48, 64)

    def _merit(self, training: Training) -> np.ndarray:
        return training.columns.variance * training.columns.factor**2

    def _directions(self, training: Training, weighted: np.ndarray, count: int) -> np.ndarray:
        return components.principal_directions(weighted, count)


@dataclass(frozen=True, kw_only=True)
class WaveletPLS(_Components):
    """Partial least squares on the wavelet coefficients that covary most with the outcome (Reiss et al. 2015).

    The components are formed as for a linear model, and then enter the family's own regression.

    Parameters
    ----------
    n_components, n_features, min_scale, wavelet
        As for `WaveletPCR`.
    """

    _kind = "partial least squares"
    _component_grid = (0, 1, 2, 3, 4, 5, 6, 8, 10, 13, 16)

    def _merit(self, training: Training) -> np.ndarray:
        response, weights = self._response(training), training.outcome.weights
        return np.abs(training.columns.raw_product(weights * (response - weights @ response)))

    def _directions(self, training: Training, weighted: np.ndarray, count: int) -> np.ndarray:
        response = np.sqrt(training.outcome.weights) * training.covariates.residuals(self._response(training))
        return components.partial_least_squares_directions(weighted, response, count)

    @staticmethod
    def _response(training: Training) -> np.ndarray:
        """The outcome, less what an offset alone accounts for."""
        outcome = training.outcome
        if not outcome.offset.any() or outcome.loss.link == "identity":
            return outcome.target - outcome.offset
        return outcome.target - outcome.loss.mean(training.null.eta)


class _ComponentFitter(Fitter):
    def __init__(self, method: _Components, training: Training) -> None:
        self._method, self._training = method, training

    def paths(self) -> list[Path]:
        method, training = self._method, self._training
        size, room = len(training.columns.factor), len(training.rows) - len(training.covariates.basis)
        screens = [count for count in (25, 100, 400, 1600, 6400) if 2 * count <= size] + [size]
        counts = sorted(method._grid("n_components", [k for k in method._component_grid if k <= max(room / 2, 1)]))
        paths = [
            Path(settings, "n_components")
            for kept in method._grid("n_features", screens)
            if (
                settings := tuple({"n_components": k, "n_features": kept} for k in counts if k <= min(kept, size, room))
            )
        ]
        if not paths:
            raise InputError(
                f"n_components={counts[0]} is more than there are: it can be at most n_features, the number of "
                f"coefficients ({size}), and the rows less the covariates ({room}). Give a smaller number."
            )
        return paths

    def walk(self, settings: Sequence[Setting], tol: float) -> Iterator[Solution]:
        training = self._training
        kept = training.top(self._method._merit(training), settings[0]["n_features"])
        root, weighted = np.sqrt(training.outcome.weights), training.columns.dense(kept)
        weighted *= root
        directions = self._method._directions(training, weighted, max(s["n_components"] for s in settings))
        scores = (weighted.T @ directions) / root[:, None]

        def to_coef(values: np.ndarray) -> np.ndarray:
            coef = np.zeros(len(training.columns.factor))
            coef[kept] = directions[:, : len(values)] @ values
            return coef * training.columns.factor

        return (training.regress(scores[:, : setting["n_components"]], to_coef) for setting in settings)
