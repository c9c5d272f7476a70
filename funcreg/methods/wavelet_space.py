"""The wavelet coefficients of a model's images, for the three wavelet methods."""

from collections.abc import Sequence

import numpy as np

from funcreg.bases.wavelets import WaveletBasis, default_min_scale, filter_bank
from funcreg.data.grid import Domain, column_slices
from funcreg.errors import InputError
from funcreg.methods.base import Space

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

    def transform(self, voxels: np.ndarray) -> np.ndarray:
        shape = len(voxels), self.slices[-1].stop
        # Large single-precision data stays so; anything else keeps every digit.
        out = np.empty(shape, voxels.dtype if shape[0] * shape[1] > 2e7 else float)
        sources = column_slices(self.domains)
        for domain, basis, used, source, into in zip(
            self.domains, self._bases, self._used, sources, self.slices, strict=True
        ):
            step = max(1, _CHUNK // basis.size)
            for rows in (slice(start, start + step) for start in range(0, len(voxels), step)):
                out[rows, into] = basis.forward(domain.unmask(voxels[rows, source]))[:, used]
        return out

    def to_voxels(self, coef: np.ndarray) -> np.ndarray:
        maps = []
        for domain, basis, used, features in zip(self.domains, self._bases, self._used, self.slices, strict=True):
            every = np.zeros(basis.size)
            every[used] = coef[features]
            maps.append(basis.inverse(every)[0][domain.mask])
        return np.concatenate(maps)


def check_wavelet(wavelet: str | None) -> None:
    if wavelet is not None:
        if not isinstance(wavelet, str):
            raise InputError(f"wavelet is {wavelet!r}. Give a name such as 'DaubLeAsymm10' or 'db4', or None.")
        filter_bank(wavelet)


def wavelet_spaces(domains: tuple[Domain, ...], wavelet: str | None, scales: Sequence[int | None]) -> list[Space]:
    if wavelet is None:
        return [Space(domains)]
    return [WaveletSpace(domains, wavelet, scale) for scale in scales]
