"""Keep running auto- and cross-correlations of the quantized signals, and undo the quantizer's effect.

Each weighted sample of x is correlated with x and d from taps − 1 samples before it to taps − 1 after it.
Then p = R·w_o holds exactly for any weights, gaps and forgetting, and R is still Toeplitz. The cost is a
delay of taps − 1 samples, and an R that is Hermitian only on average.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...adc.converter import GAIN_BLOCK
from ...adc.quantized_correlation import van_vleck_correction
from ...numeric import Array, power
from ...signals.filters import Transform
from ..base import Setup
from .lags import LagTransform
from .segments import Segment

TINY = 1e-290
# The noise power that the weights assume, relative to the signal's long-term power.
ASSUMED_NOISE_FRACTION = 0.003
# These bound the variance of the blocks' levels divided by their mean square, which is 0.01 for white noise
# and 0.4 for speech.
REGULAR_SPREAD, IRREGULAR_SPREAD = 0.03, 0.15
# See `_colour`, which is 0 for white noise, 8 for AR(1) noise at 0.9, and the taps for a tone.
IRREGULAR_COLOUR = 4.0
# A measured input counts as non-stationary until about this many blocks have shown otherwise.
INITIAL_BLOCKS = 16


@dataclass(frozen=True)
class Averages:
    """The correlator's running averages.

    Correlations have the shape (2, agents, trials, lags): x with x, then x with d. The other fields have the
    shape (agents, trials, 1).
    """

    measured: Array
    corrected: Array
    power: Array  # the power of x
    energy: Array  # the weighted sum of which `power` is the mean
    samples: Array  # the effective number of samples
    irregularity: Array  # from 0, for stationary noise, to 1
    distortion: float | Array  # the fraction of the quantized x that is the quantizer's noise


class Correlator:
    """Running estimates of the autocorrelation of x and of its cross-correlation with d."""

    def __init__(self, setup: Setup, lags: LagTransform, piece: int) -> None:
        self._setup, self._lags, self._piece = setup, lags, piece
        self._distortion = 0.0 if setup.quantizer is None else setup.quantizer.distortion
        self._memory_samples = max(setup.memory, 4 * lags.taps)  # fewer samples could not determine the taps
        self._fft_span = piece + 2 * (lags.taps - 1)
        self._signal_fft, self._gain_fft = (
            Transform(self._fft_span, setup.is_complex),
            Transform(self._fft_span, False),
        )
        zero = np.zeros((*setup.shape[:-1], 1))
        self._sums: dict[str, Array] = {}
        self._squares = self._levels = self._irregularity = zero
        nothing = np.zeros((2, *setup.shape[:-1], lags.size), complex if setup.is_complex else float)
        self.averages = Averages(nothing, nothing, zero, zero, zero, zero, 0.0)

    def add(self, segment: Segment, segment_weight: Array) -> tuple[Array, Array]:
        """Add a segment to the averages, scaled by `segment_weight`.

        Return the weighted x, of shape (agents, trials, samples), and its energy, both before that scaling.
        """
        length = segment.usable.shape[-1]
        middle = slice(self._lags.taps - 1, self._lags.taps - 1 + length)
        # The memory counts only usable samples, so that it outlasts a pause.
        kept = np.exp(-_total(segment.usable) / self._memory_samples)
        gain = segment.gain[0, ..., middle]
        weights = segment.usable & (gain > 0)
        if self._setup.gain_follows_blocks:
            weights = weights * self._sample_weights(segment, gain, kept)
        instrument, energies = weights * segment.signal[0, ..., middle], weights * gain**2
        products = self._correlate(self._signal_fft, instrument, segment.signal)
        fresh = {"products": products.sum(axis=-2), "weight": _total(weights), "energy": _total(energies)}
        if self._setup.gain_follows_blocks:
            fresh["colour"] = self._colour(products[0], energies)
        if self._setup.quantizer is not None:
            scales = self._correlate(self._gain_fft, weights * gain, segment.gain)
            fresh["scales"] = scales.sum(axis=-2)
            if self._setup.gain_follows_blocks:
                fresh["piecewise"] = self._correction(products, scales).sum(axis=-2)
            else:
                fresh["powers"] = _powers(segment, length)
        self._sums = {
            name: kept * self._sums.get(name, 0.0) + segment_weight * value for name, value in fresh.items()
        }
        self._squares = kept**2 * self._squares + segment_weight**2 * _total(energies**2)
        self.averages = self._average()
        return instrument, fresh["energy"]

    def forget(self, kept: Array) -> None:
        """Scale down the weight of all past samples. The current averages do not change."""
        self._sums = {name: kept * value for name, value in self._sums.items()}
        self._squares = kept**2 * self._squares

    def _sample_weights(self, segment: Segment, gain: Array, kept: Array) -> Array:
        """Return a weight for each sample that is lower in loud blocks, whose quantization noise
        is larger.
        """
        x = segment.level[0]
        fresh = _total(np.stack([np.ones_like(x), x, x**2]) * segment.active)
        blocks, levels, energy = self._levels = kept * self._levels + fresh
        spread = 1 - levels**2 / (blocks * energy + TINY)
        self._irregularity = np.clip(
            (spread - REGULAR_SPREAD) / (IRREGULAR_SPREAD - REGULAR_SPREAD),
            INITIAL_BLOCKS / (INITIAL_BLOCKS + blocks),
            1,
        )
        distortion = max(self._distortion, ASSUMED_NOISE_FRACTION / 10)
        knee = energy / (blocks + TINY) * ASSUMED_NOISE_FRACTION / distortion
        weights: Array = knee / (knee + gain**2 + TINY)
        return weights

    def _colour(self, auto: Array, energies: Array) -> Array:
        """Measure how far x is from white, weighted by the energy of each piece.

        The measure is the sum of the squared correlations at all lags but 0, minus what chance would give.
        """
        energy = energies.reshape(*auto.shape[:-1], -1).sum(axis=-1)
        squares = np.minimum(power(auto[..., 1:] / (energy[..., None] + TINY)), 1).sum(axis=-1)
        return _total(energy * (squares - 2 * (self._lags.taps - 1) / self._piece))

    def _correlate(self, transform: Transform, first: Array, second: Array) -> Array:
        """Correlate `first`, (..., samples), with `second`, which has margins.

        The result is (2, ..., pieces, lags).
        """
        pieces = first.reshape(*first.shape[:-1], -1, self._piece)
        spans = sliding_window_view(second, self._fft_span, axis=-1)[..., :: self._piece, :]
        sequence = transform.inverse(transform.forward(pieces).conj() * transform.forward(spans))
        return self._lags.pick(sequence, self._lags.taps - 1)

    def _correction(self, products: Array, scales: Array) -> Array:
        """Return the Van Vleck correction for sums of products that would equal `scales` at a correlation of
        1.
        """
        assert self._setup.quantizer is not None
        scales = np.maximum(scales, 0)  # rounding in the FFT can make them negative
        correction: Array = scales * van_vleck_correction(self._setup.quantizer, products / (scales + TINY))
        correction[0, ..., 0] = 0
        return correction

    def _average(self) -> Averages:
        sums = self._sums
        products, units, correction = sums["products"], 1 / (sums["weight"] + TINY), np.zeros(1)
        colour = sums.get("colour", 0.0) / (sums["energy"] + TINY)
        irregularity = np.clip(colour / IRREGULAR_COLOUR, self._irregularity, 1)
        if "piecewise" in sums:
            # The inverse is not linear. Applied to the pooled correlation, it is right for a stationary
            # signal. Applied piece by piece, it follows speech, but noise biases it by a percent or two.
            pooled = self._correction(products, sums["scales"])
            correction = pooled + irregularity * (sums["piecewise"] - pooled)
        elif "powers" in sums:
            expected, quantized, analog = sums["powers"] + TINY
            filling, restoring = np.sqrt(quantized / expected), np.sqrt(analog / quantized)
            correction = self._correction(products, sums["scales"] * filling * filling[0])
            units = units * restoring * restoring[0]
        return Averages(
            measured=units * products,
            corrected=units * (products + correction),
            power=sums["energy"] / (sums["weight"] + TINY),
            energy=sums["energy"],
            samples=sums["energy"] ** 2 / (self._squares + TINY),
            irregularity=irregularity,
            distortion=self._distortion,
        )


def _powers(segment: Segment, length: int) -> Array:
    """Return the energy that the gains predict, that left the quantizer, and that entered it.

    The result has the shape (3, 2, agents, trials, 1).
    """
    active = segment.active.repeat(GAIN_BLOCK, axis=-1)
    gain, signal = segment.gain[..., -length:], segment.signal[..., -length:]
    analog = GAIN_BLOCK * _total(segment.level**2 * segment.active)
    return np.stack([_total(gain**2 * active), _total(power(signal) * active), analog])


def _total(values: Array) -> Array:
    total: Array = values.sum(axis=-1, keepdims=True)
    return total
