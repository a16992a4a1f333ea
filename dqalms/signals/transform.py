"""The FFT, at a quick size and for either kind of signal."""

import numpy as np

from ..numeric import Array


class Transform:
    """The FFT of at least this length, over the last axis; one-sided for real signals."""

    def __init__(self, at_least: int, is_complex: bool) -> None:
        self.size = min(base << max(1, (-(-at_least // base) - 1).bit_length()) for base in (1, 3, 5))
        self._is_complex = is_complex

    def forward(self, signal: Array) -> Array:
        return np.fft.fft(signal, self.size) if self._is_complex else np.fft.rfft(signal, self.size)

    def back(self, spectrum: Array) -> Array:
        return np.fft.ifft(spectrum, self.size) if self._is_complex else np.fft.irfft(spectrum, self.size)


def convolved(first: Array, second: Array) -> Array:
    """As `np.convolve`, for signals too long for that."""
    count = len(first) + len(second) - 1
    fft = Transform(count, np.iscomplexobj(first) or np.iscomplexobj(second))
    return fft.back(fft.forward(first) * fft.forward(second))[:count]


def hermitian_spectrum(lags: Array, size: int) -> Array:
    """Of a correlation that is given from lag 0 on."""
    spectrum: Array = 2 * np.fft.fft(lags, size).real - lags[0].real
    return spectrum
