"""Apply the pre-emphasis filter 1 − a·z⁻¹ before both converters, and choose its coefficient a.

The filter boosts the weak high bands of sounds such as speech. Quantization noise is white, so at few bits it
would mask those bands. x and d pass through the same filter, which commutes with the system. So w needs no
correction, and each agent may have its own a.
"""

from typing import Literal, TypeAlias

import numpy as np

from ..numeric import Array, power
from ..signals.filters import RunningMean

# With more bits `auto` stays off, since the noise in d then exceeds the quantizer's and is boosted too.
MAX_EMPHASIS_BITS = 4
FFT_SIZE = 512  # the samples in one spectrum
# Each pair is (n, k): after n samples only one window in k is analysed. The coefficient is chosen again after
# each analysed window.
ANALYSIS_SCHEDULE = ((2**18, 32), (2**15, 8), (0, 1))
# After BATCHED_AFTER samples the averages move slowly, so BATCH_WINDOWS windows are analysed together.
BATCHED_AFTER, BATCH_WINDOWS = 2**20, 8
BAND_COUNT = 64  # frequency bands around the unit circle
SPECTRUM_FORGETTING = 1 - 1 / 128  # the forgetting factor of the averaged spectra, per window
PAUSE_ENERGY = 0.01  # a window with less than this fraction of the usual energy is a pause, and is ignored
# In a band with less than this fraction of x's mean power, d shows noise and not the system's gain.
EMPTY_BAND_POWER = 1e-3
# With a coefficient nearer to 1, quantization noise would mask the lowest band.
CANDIDATE_COEFFICIENTS = np.array([0.0, 0.85, 0.95])
# Pre-emphasis also boosts the noise in d, by an amount that cannot be predicted. So it is used only if it is
# predicted to halve the error, and the predicted error is at least a twentieth of the quantizer's distortion.
MIN_IMPROVEMENT = 2.0
ERROR_FLOOR = 0.05
HYSTERESIS = 1.25  # the improvement that justifies a change, since each change refills the delay line

# This is a fixed coefficient, for all agents or with shape (agents, 1, 1), or "auto" for one agent with one
# trial.
EmphasisSetting: TypeAlias = float | Array | Literal["auto"]
# Take the differences between consecutive samples in a gain block. The largest eighth of them hold half of
# the energy if x is Gaussian, two thirds if it is speech, and nearly all if it consists of edges.
EDGE_ENERGY_SHARE = 0.8
FORGETTING = 1 - 1 / 1024  # per gain block, which remembers a few seconds of sound


class Emphasis:
    """The pre-emphasis filter for x and d.

    Signals have the shape (2, agents, trials, samples), with x first.
    """

    def __init__(self) -> None:
        self.setting: EmphasisSetting = 0.0
        self.coefficient: float | Array = 0.0  # the coefficient a that is in use
        self.uses_batches = False
        self.distortion = 1.0  # the distortion of the quantizer that follows
        self._last_sample: Array | None = None
        self._window: list[Array] = []  # the parts of the current window
        self._windows: list[Array] = []  # those that wait to be analysed
        # Samples until the next choice, and samples so far.
        self._samples_until_choice = self._samples_seen = 0
        self._spectra = np.zeros((2, BAND_COUNT))  # of x and d
        # The spectrum of x after each candidate filter, as the quantizer sees it.
        self._filtered_spectra = np.zeros((len(CANDIDATE_COEFFICIENTS), BAND_COUNT))
        self._window_count = 0.0

    def push(self, signal: Array, has_edges: Array) -> Array:
        """Filter the next samples. `has_edges` has a flag for each sample.

        Where the coefficient changes, x is marked as missing, so that the delay line refills.
        """
        if not isinstance(self.setting, str):
            return self._filter(signal, self.setting)
        parts, start = [], 0
        while start < signal.shape[-1]:
            a = before = self.coefficient
            if not self._samples_until_choice:
                a = self._choose_coefficient(has_edges[start])
                self._samples_until_choice = FFT_SIZE * next(
                    one_in for since, one_in in ANALYSIS_SCHEDULE if self._samples_seen >= since
                )
            part = signal[..., start : start + self._samples_until_choice]
            parts.append(self._filter(part, a))
            if a != before:
                parts[-1] = parts[-1].copy()
                parts[-1][0, ..., 0] = np.nan
            count = part.shape[-1]
            start, self._samples_until_choice, self._samples_seen = (
                start + count,
                self._samples_until_choice - count,
                self._samples_seen + count,
            )
            if self._samples_until_choice < FFT_SIZE:
                self._window.append(part[:, 0, 0, self._samples_until_choice - FFT_SIZE :].copy())
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def _filter(self, signal: Array, a: float | Array) -> Array:
        last, self._last_sample, self.coefficient = self._last_sample, signal[..., -1:].copy(), a
        if isinstance(a, float) and a == 0:
            return signal
        before = np.concatenate(
            [np.zeros_like(self._last_sample) if last is None else last, signal[..., :-1]], -1
        )
        filtered: Array = signal - a * before
        return filtered

    def _choose_coefficient(self, has_edges: bool) -> float | Array:
        """Return the coefficient with the least predicted bias.

        A signal with edges gets 0, because the filter would turn edges into spikes that the quantizer clips.
        """
        window, self._window = self._window, []
        if has_edges:
            return 0.0
        if sum(part.shape[-1] for part in window) == FFT_SIZE:
            self._windows.append(np.concatenate(window, axis=-1))
        is_batched = self.uses_batches and self._samples_seen >= BATCHED_AFTER
        if len(self._windows) < (BATCH_WINDOWS if is_batched else 1):
            return self.coefficient
        self._update_spectra(np.array(self._windows))
        self._windows = []
        if not self._window_count:
            return 0.0
        # A band whose power S is near the quantizer's noise D is underestimated by the fraction D / (S + D).
        # The algorithms correct as much of that as a white input would suffer.
        x, d = self._spectra
        gain, noise = d / (x + EMPTY_BAND_POWER * x.mean()), self.distortion
        shrunk = (noise / (self._filtered_spectra / self._window_count + noise) - noise / (1 + noise)).clip(0)
        errors = shrunk**2 @ gain / (gain.sum() + 1e-300) + ERROR_FLOOR * noise
        errors[0] /= MIN_IMPROVEMENT
        errors[self.coefficient == CANDIDATE_COEFFICIENTS] /= HYSTERESIS
        return float(CANDIDATE_COEFFICIENTS[errors.argmin()])

    def _update_spectra(self, windows: Array) -> None:
        """Add windows, of shape (windows, 2, samples), to the averages, except gaps and pauses."""
        windows = windows[np.isfinite(windows).all(axis=(1, 2))]
        spectra = power(np.fft.fft((windows - windows.mean(axis=-1, keepdims=True)) * _TAPER))
        pause = PAUSE_ENERGY * (1 - SPECTRUM_FORGETTING) * self._spectra[0].sum()
        spectra = spectra[spectra[:, 0].sum(axis=-1) > pause]
        # The gain follows each block, so a soft sound spans the quantizer just as a loud one does.
        shapes = (_CANDIDATE_POWER_RESPONSES * spectra[:, :1]) @ _BAND_SUM_MATRIX
        shapes /= shapes.mean(axis=-1, keepdims=True)
        kept = SPECTRUM_FORGETTING ** len(spectra)
        self._filtered_spectra = kept * self._filtered_spectra + shapes.sum(axis=0)
        self._spectra = kept * self._spectra + spectra.sum(axis=0) @ _BAND_SUM_MATRIX
        self._window_count = kept * self._window_count + len(spectra)


_TAPER = np.hanning(FFT_SIZE)
_CANDIDATE_POWER_RESPONSES = power(
    1 - CANDIDATE_COEFFICIENTS[:, None] * np.exp(-2j * np.pi * np.arange(FFT_SIZE) / FFT_SIZE)
)
# This matrix sums the FFT bins of each band. The first band is centred on frequency 0.
_BAND_SUM_MATRIX = np.roll(
    np.eye(BAND_COUNT).repeat(FFT_SIZE // BAND_COUNT, axis=0), -(FFT_SIZE // BAND_COUNT // 2), axis=0
)


class TransientDetector:
    """Detects steps, square waves and pulses, on which pre-emphasis and the Van Vleck correction fail."""

    def __init__(self) -> None:
        self._last_sample: complex | None = None
        self._largest, self._total = RunningMean(FORGETTING), RunningMean(FORGETTING)

    def push(self, blocks: Array) -> Array:
        """Return, for each gain block of x, whether x has consisted mostly of edges up to the end of that
        block.
        """
        x = blocks.ravel()
        changes = np.empty_like(x)
        changes[0] = 0 if self._last_sample is None else x[0] - self._last_sample
        np.subtract(x[1:], x[:-1], out=changes[1:])
        self._last_sample = x[-1]
        if not (is_finite := np.isfinite(changes)).all():
            changes[~is_finite] = 0
        energies = power(changes).reshape(blocks.shape)
        energies.sort()
        ones = np.ones(blocks.shape[1])  # a product with these is faster than a sum
        largest = self._largest.push(energies[:, -len(ones) // 8 :] @ ones[: len(ones) // 8])
        total = self._total.push(energies @ ones)
        has_edges: Array = largest > EDGE_ENERGY_SHARE * total
        return has_edges
