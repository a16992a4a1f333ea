"""Notices that the system is no longer the one in the correlator's memory.

While the system stays, what each segment adds to the gradient p − R·w is noise, and a sum of such
terms grows as the root of their number. After a change they point the same way. The test is made
band by band against the noise in that band, and over windows of several lengths: a large change shows
in a short one, and a small change or a drift in a long one.
"""

import math

import numpy as np

from ..source import Array
from ..streams import power
from .base import Setup
from .lags import Lags, Transform
from .segments import Segment

WINDOWS = (2, 8, 32, 128, 512)  # in segments
RARITY = 6.0  # chance passes the threshold in fewer than e^−RARITY of the tests
MARGIN = 1.2
MODEL_ERROR = 0.05  # the coherence of x with the error that speech can have without any change
TINY = 1e-290


class ChangeDetector:
    def __init__(self, setup: Setup, lags: Lags, length: int) -> None:
        self._lags, self._length = lags, length
        self._transform = Transform(length + 2 * (lags.taps - 1), setup.is_complex)
        self._decay = 1 - 1 / np.array(WINDOWS)[:, None, None, None]
        # Undoing the quantizer amplifies the noise too.
        self._amplification = 1.0 if setup.quantizer is None else (1 - setup.quantizer.distortion) ** -2
        rarity = RARITY / (lags.taps * (2 if setup.is_complex else 1))
        self._threshold = MARGIN * (1 + 2 * math.sqrt(rarity) + 2 * rarity)  # a tail bound of χ²
        self._sum = self._variance = self._allowance = self._energy = np.zeros(())

    def noise(self, segment: Segment, instrument: Array, response: Array) -> Array:
        """The variance, band by band, of the gradient that this segment adds."""
        fft, lags = self._transform, self._lags
        x, d = segment.signal
        filtered = fft.back(fft.forward(x) * fft.forward(response))
        error = (d - filtered[..., : d.shape[-1]])[..., lags.taps - 1 :]
        product = power(fft.forward(instrument)) * power(fft.forward(error))
        smooth = lags.forward(lags.pick(fft.back(product), 0) * lags.triangle).real
        variance: Array = np.maximum(smooth, 0) * (self._amplification * lags.taps / error.shape[-1])
        return variance

    def limit(
        self, innovation: Array, variance: Array, excused: Array, irregularity: Array, energy: Array
    ) -> Array:
        decay = self._decay
        allowance = np.sqrt(
            irregularity * (MODEL_ERROR * self._length / self._lags.taps * variance + power(excused))
        )
        self._sum = decay * self._sum + innovation
        self._variance = decay**2 * self._variance + variance
        self._allowance = decay * self._allowance + allowance
        self._energy = decay * self._energy + energy
        expected = self._variance + self._allowance**2
        expected += 1e-9 * expected.max(axis=-1, keepdims=True) + TINY
        self.ratio = np.mean(power(self._sum) / expected, axis=-1, keepdims=True) / self._threshold
        excess = np.clip(self.ratio - 1, 0, 10)
        rate: Array = np.max(8 * excess**3 / (self._energy + TINY), axis=0)
        return rate

    def forget(self, kept: Array) -> None:
        self._sum = self._sum * kept
