"""The filter 1 − a·z⁻¹ before both converters, which lifts the weak high bands of sounds such as speech.

Quantization noise is white, so at few bits those bands would drown in it. x and d pass the same filter,
which commutes with the system: w needs no correction, and each agent may have its own a.
"""

from typing import Literal, TypeAlias

import numpy as np

from ..numeric import Array, power
from ..signals.filters import RunningMean

MOST_BITS = 4  # with more, `auto` stays off: the noise in d then outweighs the quantizer's, and is lifted too
WINDOW = 512  # samples in a spectrum
# From so many samples on, only one window in so many is looked at, and a is chosen after each of those.
THINNING = ((2**18, 32), (2**15, 8), (0, 1))
BANDS = 64  # around the circle of frequencies
KEPT = 1 - 1 / 128  # of what earlier windows showed
PAUSE = 0.01  # of the usual energy, below which a window says nothing of the sound
EMPTY = 1e-3  # of x's mean power: below this, d shows its own noise and not the system's gain
CHOICES = np.array([0.0, 0.85, 0.95])  # nearer to 1, the lowest band would be the one to drown
# Emphasis lifts the noise in d too, which cannot be foreseen. So it must promise to halve the error, and
# it is not believed to take that below a twentieth of the quantizer's distortion.
WORTHWHILE = 2.0
OTHER_ERROR = 0.05
WORTH_A_CHANGE = 1.25  # each costs a refill of the delay line

# A fixed a, for all or as (agents, 1, 1); or "auto", for one agent with one trial.
EmphasisSetting: TypeAlias = float | Array | Literal["auto"]
# Of the changes from one sample to the next, the largest eighth in each gain block hold half of the energy
# if x is Gaussian, and two thirds if it is speech. Edges hold nearly all.
EDGY = 0.8
FORGETTING = 1 - 1 / 1024  # per gain block: a few seconds of sound


class Emphasis:
    """Signals are (2, agents, trials, samples): x, then d."""

    def __init__(self) -> None:
        self.setting: EmphasisSetting = 0.0
        self.coefficient: float | Array = 0.0  # the a in force
        self.distortion = 1.0  # of the quantizer that follows
        self._last: Array | None = None
        self._window: list[Array] = []
        self._left = self._done = 0  # samples until the next choice, and so far
        self._spectra = np.zeros((2, BANDS))  # of x and d
        self._shapes = np.zeros((len(CHOICES), BANDS))  # of x after each filter, as the quantizer meets it
        self._heard = 0.0

    def push(self, signal: Array, edgy: Array) -> Array:
        """`edgy` is a flag for each sample. Where a changes, x counts as missing: that is a refill."""
        if not isinstance(self.setting, str):
            return self._filter(signal, self.setting)
        parts, start = [], 0
        while start < signal.shape[-1]:
            a = before = self.coefficient
            if not self._left:
                a = self._choose(edgy[start])
                self._left = WINDOW * next(one_in for since, one_in in THINNING if self._done >= since)
            part = signal[..., start : start + self._left]
            parts.append(self._filter(part, a))
            if a != before:
                parts[-1] = parts[-1].copy()
                parts[-1][0, ..., 0] = np.nan
            count = part.shape[-1]
            start, self._left, self._done = start + count, self._left - count, self._done + count
            if self._left < WINDOW:
                self._window.append(part[:, 0, 0, self._left - WINDOW :].copy())
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def _filter(self, signal: Array, a: float | Array) -> Array:
        last, self._last, self.coefficient = self._last, signal[..., -1:].copy(), a
        if isinstance(a, float) and a == 0:
            return signal
        before = np.concatenate([np.zeros_like(self._last) if last is None else last, signal[..., :-1]], -1)
        filtered: Array = signal - a * before
        return filtered

    def _choose(self, edgy: bool) -> float | Array:
        """The a that promises the least bias. Edges would come out as lone spikes, and be clipped."""
        window, self._window = self._window, []
        if edgy:
            return 0.0
        if not window:
            return self.coefficient
        self._listen(np.concatenate(window, axis=-1))
        if not self._heard:
            return 0.0
        # A band whose power S lies near the quantizer's noise D is learned too small, by D / (S + D).
        # The algorithms make up for as much of that as white input would suffer.
        x, d = self._spectra
        gain, noise = d / (x + EMPTY * x.mean()), self.distortion
        shrunk = (noise / (self._shapes / self._heard + noise) - noise / (1 + noise)).clip(0)
        errors = shrunk**2 @ gain / (gain.sum() + 1e-300) + OTHER_ERROR * noise
        errors[0] /= WORTHWHILE
        errors[self.coefficient == CHOICES] /= WORTH_A_CHANGE
        return float(CHOICES[errors.argmin()])

    def _listen(self, window: Array) -> None:
        if window.shape[-1] < WINDOW or not np.isfinite(window).all():
            return
        spectra = power(np.fft.fft((window - window.mean(axis=-1, keepdims=True)) * _TAPER))
        if spectra[0].sum() <= PAUSE * (1 - KEPT) * self._spectra[0].sum():
            return
        # The gain follows each block, so a soft sound fills the quantizer as a loud one does.
        shapes = (_FILTERS * spectra[0]) @ _BANDING
        self._shapes = KEPT * self._shapes + shapes / shapes.mean(axis=-1, keepdims=True)
        self._spectra, self._heard = KEPT * self._spectra + spectra @ _BANDING, KEPT * self._heard + 1


_TAPER = np.hanning(WINDOW)
_FILTERS = power(1 - CHOICES[:, None] * np.exp(-2j * np.pi * np.arange(WINDOW) / WINDOW))
# Sums the bins of each band. The first band lies around frequency 0.
_BANDING = np.roll(np.eye(BANDS).repeat(WINDOW // BANDS, axis=0), -(WINDOW // BANDS // 2), axis=0)


class EdgeMeter:
    """Detects steps, square waves and pulses, on which emphasis and `vanvleck` both fail."""

    def __init__(self) -> None:
        self._last: Array | None = None
        self._means = RunningMean(FORGETTING)

    def push(self, blocks: Array) -> Array:
        """For each row of x, (gain blocks, samples): whether x has been mostly edges up to its end."""
        x = blocks.ravel()
        changes = x - np.concatenate([x[:1] if self._last is None else self._last, x[:-1]])
        self._last = x[-1:].copy()
        changes[~np.isfinite(changes)] = 0
        energies = power(changes).reshape(blocks.shape)
        energies.sort()
        sums = np.stack([energies[:, -blocks.shape[1] // 8 :].sum(axis=-1), energies.sum(axis=-1)])
        largest, total = self._means.push(sums)
        edgy: Array = largest > EDGY * total
        return edgy
