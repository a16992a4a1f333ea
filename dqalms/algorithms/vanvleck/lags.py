"""Store correlations over a range of lags, and multiply by their Toeplitz matrices with the FFT.

A correlation is stored in circular order: lag k at index k, lag −k at index −k, and zeros in between.
"""

import numpy as np

from ...numeric import Array
from ...signals.filters import Transform


class LagTransform(Transform):
    """An FFT for correlations at the lags from −(taps − 1) to taps − 1."""

    def __init__(self, taps: int, is_complex: bool) -> None:
        super().__init__(2 * taps - 1, is_complex)
        self.taps = taps
        lag = (np.arange(self.size) + self.size // 2) % self.size - self.size // 2
        self._lag, self.inside = np.clip(lag, 1 - taps, taps - 1), np.abs(lag) < taps
        # A spectrum under either lag window is a quadratic form of the Toeplitz matrix with sinusoids. The
        # triangular window uses plain sinusoids. The tapered one tapers them, so that peaks leak far less.
        self.triangular_window = np.maximum(1 - np.abs(lag) / taps, 0)
        taper = self.forward(np.sin(np.pi * np.arange(1, taps + 1) / (taps + 1)))
        overlap = self.inverse(np.abs(taper) ** 2).real
        self.tapered_window = self.inside * overlap / overlap[0]

    def pick(self, sequence: Array, centre: int) -> Array:
        """Extract these lags from a longer circular sequence that has lag 0 at index `centre`."""
        picked: Array = sequence.take(self._lag + centre, axis=-1) * self.inside
        return picked

    def times(self, spectrum: Array, vector: Array) -> Array:
        """Multiply a vector, of shape (..., taps), by the Toeplitz matrix of the correlation with this
        spectrum.
        """
        return self.inverse(spectrum * self.forward(vector))[..., : self.taps]

    def truncated(self, spectrum: Array) -> Array:
        """Return the spectrum of the same Toeplitz matrix, with all lags outside the matrix set to zero."""
        return self.forward(self.inverse(spectrum) * self.inside)
