"""Notices that the system is no longer the one in the correlator's memory.

While the system stays, what each segment adds to the gradient p − R·w is noise, and a sum of such
terms grows as the root of their number. After a change they point the same way. The test is made
band by band against the noise in that band, and over windows of several lengths: a large change shows
in a short one, and a small change or a drift in a long one. The verdict is continuous in the data,
so that rounding cannot flip it.
"""

import numpy as np

from ...numeric import Array, power
from ...signals.filters import Transform
from ..base import Setup
from .correlator import TINY, Averages
from .lags import Lags
from .segments import Segment

WINDOWS = (2, 8, 32, 128, 512)  # in segments
RARITY = 6.0  # chance passes the threshold in fewer than e^−RARITY of the tests
MARGIN = 1.2  # since the bands are not quite independent
DECISIVE = 0.25  # a test this far past its threshold cuts the memory to its window; further, to less
MODEL_ERROR = 0.003  # the coherence of x with the error that speech can have without any change
PAUSE_NOISE = 0.1  # of speech's mean noise, added to every segment's, so that its pauses decide nothing
BURST = 3.0  # a segment whose error is more than this many times the usual counts for less
SURGE = 2.5  # only a change raises a simulated input's error: up to this factor, that is not noise


class ChangeDetector:
    """Spectra are (agents, trials, bands), and the sums over windows (windows, agents, trials, ...)."""

    def __init__(self, setup: Setup, lags: Lags, length: int) -> None:
        self._lags = lags
        self._transform = Transform(length + 2 * (lags.taps - 1), setup.is_complex)
        self._decay = 1 - 1 / np.array(WINDOWS)[:, None, None, None]
        self._caution = 0.15 + np.sqrt(1 - self._decay)  # one vowel can fill a short window
        # Undoing the quantizer amplifies the noise too.
        self._amplification = 1.0 if setup.quantizer is None else (1 - setup.quantizer.distortion) ** -2
        self._model_error = MODEL_ERROR * length / lags.taps
        self._rarity = RARITY / (lags.taps * (2 if setup.is_complex else 1))
        self._sum = self._variance = self._excuse = self._pause = self._energy = np.zeros(1)
        self._recent_noise = self._recent_energy = np.zeros(1)
        self._is_real_input = setup.gain_follows_blocks
        self._loudness = self._errors = self._trusted = np.zeros(1)
        self._trust: Array = np.ones(1)

    def inspect(self, segment: Segment, response: Array) -> Array:
        """How far to trust a segment, (agents, trials, 1): less where its error is unusually loud.

        A long memory would otherwise keep a slammed door for as long as it lasts.
        """
        fft = self._transform
        x, d = segment.signal
        filtered = fft.back(fft.forward(x) * fft.forward(response))
        self._error = (d - filtered[..., : d.shape[-1]])[..., self._lags.taps - 1 :]
        self._rounding = 1e-12 * np.vecdot(d, d).real[..., None]  # all the error that a noiseless system has
        if self._is_real_input:
            usable = segment.usable.mean(axis=-1, keepdims=True)
            x_energy = np.vecdot(x, x).real[..., None]
            self._loudness = 0.98 * self._loudness + 0.02 * x_energy
            error = np.vecdot(self._error, self._error).real[..., None] + self._rounding
            error = np.minimum(error / (x_energy + 0.1 * self._loudness + 1e-100), 1e100) + 1e-100
            usual = (self._errors + 1e-6 * error) / (self._trusted + 1e-6)
            self._trust = np.clip(BURST * usual / error, 1e-3, 1)
            self._errors = 0.98 * self._errors + usable * self._trust * error
            self._trusted = 0.98 * self._trusted + usable * self._trust
        return self._trust

    def test(
        self, instrument: Array, energy: Array, before: Averages, after: Averages, response: Array
    ) -> Array:
        """The share of the memory to keep, (agents, trials, 1).

        The segment last inspected, with weighted x `instrument` and `energy`, turned `before` into `after`.
        """
        old, new = self._gradient(before, response), self._gradient(after, response)
        # Less the old gradient, so that a w which is merely slow or swayed by neighbours is no change.
        earlier = np.maximum(after.energy - self._trust * energy, 0)
        innovation = (new - old) * (np.sqrt(after.energy) * np.sqrt(earlier) / self._trust)
        variance = self._temper(self._noise(instrument), energy)
        excuse = np.sqrt(after.irregularity * (self._model_error * variance + power(old * energy)))
        self._sum = self._decay * self._sum + innovation
        self._variance = self._decay**2 * self._variance + variance
        self._excuse = self._decay * self._excuse + excuse
        self._energy = self._decay * self._energy + energy
        self._pause = self._decay**2 * self._pause + after.irregularity * PAUSE_NOISE * self._recent_noise
        expected = self._variance + self._excuse**2
        floor = self._pause + 1e-9 * expected.max(axis=-1, keepdims=True) + TINY
        # Bands with next to nothing in them neither vote nor dilute the vote.
        votes = np.mean(expected / (expected + floor), axis=-1, keepdims=True) + 1e-9
        seen = np.minimum(power(self._sum), 1e6 * floor + 1e6 * expected)
        ratio = np.mean(seen / (expected + floor), axis=-1, keepdims=True) / votes
        rarity = self._rarity / votes
        if not self._is_real_input:  # a strong band leaks into the others, which then err together
            shape = expected / (expected.mean(axis=-1, keepdims=True) + TINY)
            rarity = rarity * np.maximum(1, np.mean(shape**2, axis=-1, keepdims=True))
        threshold = MARGIN * (1 + 2 * np.sqrt(rarity) + 2 * rarity)  # a tail bound of χ²
        threshold *= 1 + after.irregularity * self._caution
        excess = np.clip(ratio / threshold - 1, 0, 10) / DECISIVE
        allowed = self._trust * self._energy + 1e-9 * after.energy + TINY
        kept: Array = 1 / np.maximum(1, np.max(excess**4 * after.energy / allowed, axis=0))
        self._forget(kept)
        return kept

    def _gradient(self, averages: Averages, response: Array) -> Array:
        """The spectrum of p − R·w, per unit of x's power."""
        lags = self._lags
        auto, cross = averages.corrected / (averages.power + TINY)
        return lags.forward(cross[..., : lags.taps] - lags.times(lags.forward(auto), response))

    def _noise(self, instrument: Array) -> Array:
        """The variance of the segment's gradient, band by band, by Bartlett's formula."""
        fft, lags, error = self._transform, self._lags, self._error
        product = power(fft.forward(instrument)) * (power(fft.forward(error)) + self._rounding)
        smooth = lags.forward(lags.pick(fft.back(product), 0) * lags.triangle).real
        variance: Array = np.maximum(smooth, 0) * (self._amplification * lags.taps / error.shape[-1])
        return variance

    def _temper(self, variance: Array, energy: Array) -> Array:
        """The noise as it would be had nothing changed."""
        noise = variance.mean(axis=-1, keepdims=True)
        if self._is_real_input:
            self._recent_noise = 0.98 * self._recent_noise + 0.02 * noise
            return variance
        usual = self._recent_noise / (self._recent_energy + TINY) * energy
        self._recent_noise = 0.9 * self._recent_noise + noise
        self._recent_energy = 0.9 * self._recent_energy + energy
        tempered: Array = variance * (np.clip(usual, noise / SURGE, noise) / (noise + TINY))
        return tempered

    def _forget(self, kept: Array) -> None:
        self._sum, self._excuse, self._energy = self._sum * kept, self._excuse * kept, self._energy * kept
        self._variance, self._pause = self._variance * kept**2, self._pause * kept**2
        self._errors, self._trusted = self._errors * kept, self._trusted * kept
        self._recent_noise, self._recent_energy = self._recent_noise * kept, self._recent_energy * kept
