"""Notices that the system is no longer the one in the correlator's memory.

While the system stays, what each segment adds to the gradient p − R·w is noise, and a sum of such
terms grows as the root of their number. After a change they point the same way. The test is made
band by band against the noise in that band, and over windows of several lengths: a large change shows
in a short one, and a small change or a drift in a long one. The verdict is continuous in the data,
so that rounding cannot flip it.
"""

import math

import numpy as np

from ..source import Array
from ..streams import power
from .base import Setup
from .correlator import TINY, Averages
from .lags import Lags, Transform
from .segments import Segment

WINDOWS = (2, 8, 32, 128, 512)  # in segments
RARITY = 6.0  # chance passes the threshold in fewer than e^−RARITY of the tests
MARGIN = 1.2  # since the bands are not quite independent
DECISIVE = 0.25  # a test this far past its threshold cuts the memory to its window; further, to less
MODEL_ERROR = 0.05  # the coherence of x with the error that speech can have without any change
PAUSE_NOISE = 0.1  # of speech's mean noise, added to every segment's, so that its pauses decide nothing
SURGE = 2.5  # a change raises the error too: up to this factor, that does not count as noise


class ChangeDetector:
    """Spectra are (agents, trials, bands), and the sums over windows (windows, agents, trials, ...)."""

    def __init__(self, setup: Setup, lags: Lags, length: int) -> None:
        self._lags = lags
        self._transform = Transform(length + 2 * (lags.taps - 1), setup.is_complex)
        self._decay = 1 - 1 / np.array(WINDOWS)[:, None, None, None]
        # Undoing the quantizer amplifies the noise too.
        self._amplification = 1.0 if setup.quantizer is None else (1 - setup.quantizer.distortion) ** -2
        self._model_error = MODEL_ERROR * length / lags.taps
        rarity = RARITY / (lags.taps * (2 if setup.is_complex else 1))
        self._threshold = MARGIN * (1 + 2 * math.sqrt(rarity) + 2 * rarity)  # a tail bound of χ²
        self._sum = self._variance = self._excuse = self._energy = np.zeros(1)
        self._recent_noise = self._recent_energy = self._mean_noise = np.zeros(1)

    def test(
        self,
        segment: Segment,
        instrument: Array,
        energy: Array,
        before: Averages,
        after: Averages,
        response: Array,
    ) -> Array:
        """The share of the memory to keep, (agents, trials, 1).

        The segment, whose weighted x is `instrument`, brought `energy` and turned `before` into `after`.
        """
        old, new = self._gradient(before, response), self._gradient(after, response)
        # Less the old gradient, so that a w which is merely slow or swayed by neighbours is no change.
        innovation = (new - old) * np.sqrt(after.energy) * np.sqrt(np.maximum(after.energy - energy, 0))
        variance = self._temper(self._noise(segment, instrument, response), energy, after.irregularity)
        excuse = np.sqrt(after.irregularity * (self._model_error * variance + power(old * energy)))
        self._sum = self._decay * self._sum + innovation
        self._variance = self._decay**2 * self._variance + variance
        self._excuse = self._decay * self._excuse + excuse
        self._energy = self._decay * self._energy + energy
        expected = self._variance + self._excuse**2
        expected += 1e-9 * expected.max(axis=-1, keepdims=True) + TINY
        ratio = np.mean(np.minimum(power(self._sum), 1e6 * expected) / expected, axis=-1, keepdims=True)
        excess = np.clip(ratio / self._threshold - 1, 0, 10) / DECISIVE
        allowed = self._energy + 1e-9 * after.energy + TINY
        kept: Array = 1 / np.maximum(1, np.max(excess**4 * after.energy / allowed, axis=0))
        self._forget(kept)
        return kept

    def _gradient(self, averages: Averages, response: Array) -> Array:
        """The spectrum of p − R·w, per unit of x's power."""
        lags = self._lags
        auto, cross = averages.corrected / (averages.power + TINY)
        return lags.forward(cross[..., : lags.taps] - lags.times(lags.forward(auto), response))

    def _noise(self, segment: Segment, instrument: Array, response: Array) -> Array:
        """The variance of the segment's gradient, band by band, by Bartlett's formula."""
        fft, lags = self._transform, self._lags
        x, d = segment.signal
        filtered = fft.back(fft.forward(x) * fft.forward(response))
        error = (d - filtered[..., : d.shape[-1]])[..., lags.taps - 1 :]
        # The second term is for a noiseless system, whose error is nothing but rounding.
        product = power(fft.forward(instrument)) * (
            power(fft.forward(error)) + 1e-12 * np.vecdot(d, d).real[..., None]
        )
        smooth = lags.forward(lags.pick(fft.back(product), 0) * lags.triangle).real
        variance: Array = np.maximum(smooth, 0) * (self._amplification * lags.taps / error.shape[-1])
        return variance

    def _temper(self, variance: Array, energy: Array, irregularity: Array) -> Array:
        """The noise as it would be had nothing changed."""
        noise = variance.mean(axis=-1, keepdims=True)
        usual = self._recent_noise / (self._recent_energy + TINY) * energy
        surged = np.clip(usual, noise * (irregularity + (1 - irregularity) / SURGE), noise)
        self._recent_noise = 0.9 * self._recent_noise + noise
        self._recent_energy = 0.9 * self._recent_energy + energy
        self._mean_noise = 0.98 * self._mean_noise + 0.02 * noise
        tempered: Array = variance * (surged / (noise + TINY)) + irregularity * PAUSE_NOISE * self._mean_noise
        return tempered

    def _forget(self, kept: Array) -> None:
        self._sum, self._excuse, self._energy = self._sum * kept, self._excuse * kept, self._energy * kept
        self._variance = self._variance * kept**2
        self._recent_noise, self._recent_energy = self._recent_noise * kept, self._recent_energy * kept
