"""Running auto- and cross-correlations of the quantized signals, with the quantizer undone.

Each sample x_t, times a weight, is correlated with x and d from taps − 1 before it to taps − 1 after.
Then p = R·w_o holds exactly for any weights, gaps and forgetting, and yet R is Toeplitz. The price is
a delay of taps − 1 samples, and an R that is Hermitian only on average.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..adc import GAIN_BLOCK
from ..correlation import van_vleck_correction
from ..source import Array
from ..streams import power
from .base import Setup
from .lags import Lags, Transform
from .segments import Segment

NOISE = 0.003  # the noise that the weights reckon with, relative to the signal's long-term power
TINY = 1e-290
V0, V1 = 0.03, 0.12


class Correlator:
    """Correlations are (2, agents, trials, lags), of x with x and then with d. They give conj(w)."""

    def __init__(self, setup: Setup, lags: Lags, piece: int) -> None:
        self._setup, self._lags, self._piece = setup, lags, piece
        self.distortion = 0.0 if setup.quantizer is None else setup.quantizer.distortion
        self._span = piece + 2 * (lags.taps - 1)
        self._signals, self._gains = Transform(self._span, setup.is_complex), Transform(self._span, False)
        self._sums: dict[str, Array] = {}
        self._levels: Array = np.zeros((4, *setup.shape[:-1], 1))  # Σ 1, x's level, and both squared
        zero = np.zeros((*setup.shape[:-1], 1))
        self._squares = zero
        self.weight = self.energy = self.samples = self.irregularity = zero
        self.measured: Array = np.zeros(
            (2, *setup.shape[:-1], lags.size), complex if setup.is_complex else float
        )
        self.correction = self.measured

    def add(self, segment: Segment) -> tuple[Array, Array]:
        """Returns the weighted x, (agents, trials, samples), and its share of the energy."""
        length = segment.usable.shape[-1]
        middle = slice(self._lags.taps - 1, self._lags.taps - 1 + length)
        # The memory counts active samples, so that it outlasts a pause.
        kept = np.exp(-segment.usable.sum(axis=-1, keepdims=True) / self._setup.memory)
        gain = segment.gain[0, ..., middle]
        weights = segment.usable * (gain > 0) * self._weights(segment, gain, kept)
        instrument = weights * segment.signal[0, ..., middle]
        products = self._correlate(self._signals, instrument, segment.signal)
        energies = weights * gain**2
        fresh = {"products": products.sum(axis=-2), "weight": weights.sum(axis=-1, keepdims=True)}
        fresh["energy"] = energies.sum(axis=-1, keepdims=True)
        if self._setup.quantizer is not None:
            scales = self._correlate(self._gains, weights * gain, segment.gain)
            fresh["scales"] = scales.sum(axis=-2)
            if self._setup.gain_follows_blocks:
                fresh["piecewise"] = self._undo(products, scales).sum(axis=-2)
            else:
                active = segment.active.repeat(GAIN_BLOCK, axis=-1)
                newest = segment.gain[..., -length:] ** 2, power(segment.signal[..., -length:])
                analog = GAIN_BLOCK * np.vecdot(segment.level**2, segment.active)
                fresh["powers"] = np.stack([*(np.vecdot(each, active) for each in newest), analog])[..., None]
        self._sums = {name: kept * self._sums.get(name, 0.0) + value for name, value in fresh.items()}
        self._squares = kept**2 * self._squares + np.vecdot(energies, energies)[..., None]
        self._update()
        return instrument, fresh["energy"]

    def forget(self, kept: Array) -> None:
        """Lets what is known so far count for less. That leaves the averages as they are."""
        self._sums = {name: kept * value for name, value in self._sums.items()}
        self._squares = kept**2 * self._squares

    def _weights(self, segment: Segment, gain: Array, kept: Array) -> float | Array:
        """A block's quantization noise grows with its level, so loud blocks must not drown the rest."""
        if not self._setup.gain_follows_blocks:
            return 1.0
        x, d = segment.level
        fresh = np.vecdot(np.stack([np.ones_like(x), x, x**2, d**2]), segment.active)
        blocks, level, x_energy, _ = self._levels = kept * self._levels + fresh[..., None]
        # The level's variance over its mean square: 0.01 for white noise, and about 0.4 for speech.
        spread = 1 - level**2 / (blocks * x_energy + TINY)
        self.irregularity = np.clip((spread - V0) / V1, 16 / (16 + blocks), 1)
        knee = x_energy / (blocks + TINY) * NOISE / max(self.distortion, NOISE / 10)
        weights: Array = knee / (knee + gain**2 + TINY)
        return weights

    def _correlate(self, transform: Transform, first: Array, second: Array) -> Array:
        """(..., samples) with (2, ..., samples and margins) → (2, ..., pieces, lags)."""
        pieces = first.reshape(*first.shape[:-1], -1, self._piece)
        spans = sliding_window_view(second, self._span, axis=-1)[..., :: self._piece, :]
        sequence = transform.back(transform.forward(pieces).conj() * transform.forward(spans))
        return self._lags.pick(sequence, self._lags.taps - 1)

    def _undo(self, products: Array, scales: Array) -> Array:
        """What to add to sums of products, which would equal `scales` at a correlation of 1."""
        assert self._setup.quantizer is not None
        scales = np.maximum(scales, 0)  # the FFT's rounding can dip below
        correction = scales * van_vleck_correction(self._setup.quantizer.bits, products / (scales + TINY))
        correction[0, ..., 0] = 0
        return correction

    def _update(self) -> None:
        sums = self._sums
        self.weight, self.energy = sums["weight"], sums["energy"]
        self.samples = self.energy**2 / (self._squares + TINY)
        units = 1 / (self.weight + TINY)
        if "piecewise" in sums:
            pooled = self._undo(sums["products"], sums["scales"])
            self.correction = units * (pooled + self.irregularity * (sums["piecewise"] - pooled))
        elif "powers" in sums:
            expected, quantized, analog = sums["powers"] + TINY
            filling, restoring = np.sqrt(quantized / expected), np.sqrt(analog / quantized)
            units = units * restoring * restoring[0]
            self.correction = units * self._undo(sums["products"], sums["scales"] * filling * filling[0])
        self.measured = units * sums["products"]
