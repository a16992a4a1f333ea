"""Detect that the unknown system has changed, so that the correlator can forget its old averages.

While the system is constant, each segment adds only noise to the gradient p − R·w, and a sum of such terms
grows as the square root of their number. After a change, the terms point the same way. The test compares the
sum with the noise in each frequency band, over windows of several lengths. A large change shows in a short
window, and a small change or a drift in a long one. The outcome is a continuous function of the data, so that
rounding cannot flip it.
"""

import numpy as np

from ...numeric import Array, power
from ...signals.filters import Transform
from ..base import Setup
from .correlator import TINY, Averages
from .lags import LagTransform
from .segments import Segment

WINDOW_LENGTHS = (2, 8, 32, 128, 512)  # in segments
FALSE_ALARM_EXPONENT = 6.0  # chance exceeds the threshold in fewer than e^−6 of the tests
THRESHOLD_FACTOR = 1.2  # raises the threshold, since the bands are not quite independent
# A test this far past its threshold cuts the memory to its window, and one further past cuts it more.
DECISIVE_EXCESS = 0.25
MODEL_ERROR = 0.003  # the coherence between x and the error that speech can show without any change
# This fraction of the mean noise is added to each segment's, so that pauses in speech decide nothing.
PAUSE_NOISE = 0.1
BURST_RATIO = 3.0  # a segment whose error is more than this many times the usual gets less weight
# Only a change raises a simulated input's error, so a rise up to this factor does not count as noise.
MAX_ERROR_RISE = 2.5


class ChangeDetector:
    """Tests each segment for a change of the system.

    Spectra have the shape (agents, trials, bands), and the sums over windows (windows, agents, trials, ...).
    """

    def __init__(self, setup: Setup, lags: LagTransform, length: int) -> None:
        self._lags = lags
        self._transform = Transform(length + 2 * (lags.taps - 1), setup.is_complex)
        self._decay = 1 - 1 / np.array(WINDOW_LENGTHS)[:, None, None, None]
        self._irregularity_margin = 0.15 + np.sqrt(1 - self._decay)  # one vowel can fill a short window
        # Undoing the quantizer also amplifies the noise.
        self._noise_amplification = 1.0 if setup.quantizer is None else (1 - setup.quantizer.distortion) ** -2
        self._model_error = MODEL_ERROR * length / lags.taps
        self._false_alarm_exponent = FALSE_ALARM_EXPONENT / (lags.taps * (2 if setup.is_complex else 1))
        self._sum = self._variance = self._model_error_sum = self._pause = self._energy = np.zeros(1)
        self._recent_noise = self._recent_energy = np.zeros(1)
        self._is_measured_input = setup.gain_follows_blocks
        self._loudness = self._errors = self._weight_sum = np.zeros(1)
        self._weight: Array = np.ones(1)

    def segment_weight(self, segment: Segment, response: Array) -> Array:
        """Return the weight of a segment, of shape (agents, trials, 1).

        It is less if its error is unusually large.

        Otherwise a burst of noise, such as a slammed door, would stay in the long memory.
        """
        fft = self._transform
        x, d = segment.signal
        filtered = fft.inverse(fft.forward(x) * fft.forward(response))
        self._error = (d - filtered[..., : d.shape[-1]])[..., self._lags.taps - 1 :]
        self._rounding = 1e-12 * np.vecdot(d, d).real[..., None]  # the only error of a noiseless system
        if self._is_measured_input:
            usable = segment.usable.mean(axis=-1, keepdims=True)
            x_energy = np.vecdot(x, x).real[..., None]
            self._loudness = 0.98 * self._loudness + 0.02 * x_energy
            error = np.vecdot(self._error, self._error).real[..., None] + self._rounding
            error = np.minimum(error / (x_energy + 0.1 * self._loudness + 1e-100), 1e100) + 1e-100
            usual = (self._errors + 1e-6 * error) / (self._weight_sum + 1e-6)
            self._weight = np.clip(BURST_RATIO * usual / error, 1e-3, 1)
            self._errors = 0.98 * self._errors + usable * self._weight * error
            self._weight_sum = 0.98 * self._weight_sum + usable * self._weight
        return self._weight

    def memory_to_keep(
        self, instrument: Array, energy: Array, before: Averages, after: Averages, response: Array
    ) -> Array:
        """Return the fraction of the memory to keep, of shape (agents, trials, 1).

        `instrument` and `energy` are the weighted x of the latest segment and its energy. `before` and
        `after` are the averages without and with that segment.
        """
        old, new = self._gradient(before, response), self._gradient(after, response)
        # The old gradient is subtracted, so that a w which is only slow, or pulled by its neighbours, does
        # not look like a change.
        earlier = np.maximum(after.energy - self._weight * energy, 0)
        innovation = (new - old) * (np.sqrt(after.energy) * np.sqrt(earlier) / self._weight)
        variance = self._noise_without_change(self._noise(instrument), energy)
        model_error = np.sqrt(after.irregularity * (self._model_error * variance + power(old * energy)))
        self._sum = self._decay * self._sum + innovation
        self._variance = self._decay**2 * self._variance + variance
        self._model_error_sum = self._decay * self._model_error_sum + model_error
        self._energy = self._decay * self._energy + energy
        self._pause = self._decay**2 * self._pause + after.irregularity * PAUSE_NOISE * self._recent_noise
        expected = self._variance + self._model_error_sum**2
        floor = self._pause + 1e-9 * expected.max(axis=-1, keepdims=True) + TINY
        # Bands that are nearly empty neither count in the test nor dilute it.
        effective_bands = np.mean(expected / (expected + floor), axis=-1, keepdims=True) + 1e-9
        seen = np.minimum(power(self._sum), 1e6 * floor + 1e6 * expected)
        ratio = np.mean(seen / (expected + floor), axis=-1, keepdims=True) / effective_bands
        exponent = self._false_alarm_exponent / effective_bands
        # A strong band leaks into the others, whose errors are then correlated.
        if not self._is_measured_input:
            shape = expected / (expected.mean(axis=-1, keepdims=True) + TINY)
            exponent = exponent * np.maximum(1, np.mean(shape**2, axis=-1, keepdims=True))
        # A tail bound of the χ² distribution.
        threshold = THRESHOLD_FACTOR * (1 + 2 * np.sqrt(exponent) + 2 * exponent)
        threshold *= 1 + after.irregularity * self._irregularity_margin
        excess = np.clip(ratio / threshold - 1, 0, 10) / DECISIVE_EXCESS
        allowed = self._weight * self._energy + 1e-9 * after.energy + TINY
        kept: Array = 1 / np.maximum(1, np.max(excess**4 * after.energy / allowed, axis=0))
        self._forget(kept)
        return kept

    def _gradient(self, averages: Averages, response: Array) -> Array:
        """Return the spectrum of p − R·w, divided by the power of x."""
        lags = self._lags
        auto, cross = averages.corrected / (averages.power + TINY)
        return lags.forward(cross[..., : lags.taps] - lags.times(lags.forward(auto), response))

    def _noise(self, instrument: Array) -> Array:
        """Return the variance of the segment's gradient in each band, by Bartlett's formula."""
        fft, lags, error = self._transform, self._lags, self._error
        product = power(fft.forward(instrument)) * (power(fft.forward(error)) + self._rounding)
        smooth = lags.forward(lags.pick(fft.inverse(product), 0) * lags.triangular_window).real
        variance: Array = np.maximum(smooth, 0) * (self._noise_amplification * lags.taps / error.shape[-1])
        return variance

    def _noise_without_change(self, variance: Array, energy: Array) -> Array:
        """Return the noise variance that the segment would have had if the system had not changed."""
        noise = variance.mean(axis=-1, keepdims=True)
        if self._is_measured_input:
            self._recent_noise = 0.98 * self._recent_noise + 0.02 * noise
            return variance
        usual = self._recent_noise / (self._recent_energy + TINY) * energy
        self._recent_noise = 0.9 * self._recent_noise + noise
        self._recent_energy = 0.9 * self._recent_energy + energy
        limited: Array = variance * (np.clip(usual, noise / MAX_ERROR_RISE, noise) / (noise + TINY))
        return limited

    def _forget(self, kept: Array) -> None:
        self._sum, self._model_error_sum, self._energy = (
            self._sum * kept,
            self._model_error_sum * kept,
            self._energy * kept,
        )
        self._variance, self._pause = self._variance * kept**2, self._pause * kept**2
        self._errors, self._weight_sum = self._errors * kept, self._weight_sum * kept
        self._recent_noise, self._recent_energy = self._recent_noise * kept, self._recent_energy * kept
