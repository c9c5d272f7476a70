"""The wavelet coefficients of a model's images, for the three wavelet methods."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from funcreg.bases.wavelets import WaveletBasis, default_min_scale, filter_bank
from funcreg.errors import InputError
from funcreg.geometry import Domain, column_slices
from funcreg.matrix import ImageMatrix, LinearMap
from funcreg.methods import references
from funcreg.methods.base import Method
from funcreg.models import Space

_CHUNK = 1 << 19  # coefficients transformed at a time


class WaveletSpace(Space):
    """Each image's coefficients, less those whose wavelet lies wholly outside the mask."""

    def __init__(self, domains: tuple[Domain, ...], wavelet: str, min_scale: int | None) -> None:
        super().__init__(domains)
        scales = [default_min_scale(d.grid.shape) if min_scale is None else min_scale for d in domains]
        self._bases = [WaveletBasis(d.grid.shape, wavelet, j) for d, j in zip(domains, scales, strict=True)]
        self._used = [basis.touching(domain.mask) for basis, domain in zip(self._bases, domains, strict=True)]
        ends = np.cumsum([len(used) for used in self._used])
        self.slices = [slice(end - len(used), end) for end, used in zip(ends, self._used, strict=True)]
        self.setting = {"min_scale": scales[0] if len(set(scales)) == 1 else None}

    def transform(self, images: ImageMatrix) -> ImageMatrix:
        rows = max(1, _CHUNK // max(basis.size for basis in self._bases))
        return images.mapped(LinearMap(self._coefficients, self.slices[-1].stop, rows, self._voxels))

    def _coefficients(self, voxels: np.ndarray) -> np.ndarray:
        parts = zip(self.domains, self._bases, self._used, column_slices(self.domains), strict=True)
        return np.hstack([basis.forward(d.unmask(voxels[:, source]))[:, used] for d, basis, used, source in parts])

    def to_voxels(self, coef: np.ndarray) -> np.ndarray:
        return self._voxels(coef[None])[0]

    def _voxels(self, coef: np.ndarray) -> np.ndarray:
        maps = []
        for domain, basis, used, features in zip(self.domains, self._bases, self._used, self.slices, strict=True):
            every = np.zeros((len(coef), basis.size))
            every[:, used] = coef[:, features]
            maps.append(basis.inverse(every)[:, domain.mask])
        return np.hstack(maps)


@dataclass(frozen=True, kw_only=True)
class WaveletMethod(Method):
    """A method on the ``n_features`` best coefficients of a wavelet basis."""

    n_features: int | Sequence[int] | None = None
    min_scale: int | Sequence[int] | None = None
    wavelet: str | None = "DaubLeAsymm10"

    references = (references.REISS,)
    _ranges: ClassVar[dict[str, dict[str, Any]]] = {
        "n_features": {"least": 1, "whole": True},
        "min_scale": {"whole": True, "most": 30},
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.wavelet is not None:
            if not isinstance(self.wavelet, str):
                raise InputError(f"wavelet is {self.wavelet!r}. Give a name such as 'DaubLeAsymm10' or 'db4', or None.")
            filter_bank(self.wavelet)

    @property
    def _features(self) -> str:
        return "voxels" if self.wavelet is None else "wavelet coefficients"

    def spaces(self, domains: tuple[Domain, ...]) -> list[Space]:
        if self.wavelet is None:
            return [Space(domains)]
        return [WaveletSpace(domains, self.wavelet, scale) for scale in self._grid("min_scale")]
