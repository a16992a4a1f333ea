"""Running auto- and cross-correlations of the quantized signals, with the quantizer undone.

Each sample of x, times a weight, is correlated with x and d from taps − 1 before it to taps − 1 after.
Then p = R·w_o holds exactly for any weights, gaps and forgetting, and yet R is Toeplitz. The price is
a delay of taps − 1 samples, and an R that is Hermitian only on average.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...adc.converter import GAIN_BLOCK
from ...adc.quantized_correlation import van_vleck_correction
from ...numeric import Array, power
from ...signals.filters import Transform
from ..base import Setup
from .lags import Lags
from .segments import Segment

TINY = 1e-290
NOISE = 0.003  # the noise that the weights reckon with, relative to the signal's long-term power
# The variance of the blocks' levels over their mean square: 0.01 for white noise, 0.4 for speech.
REGULAR_SPREAD, IRREGULAR_SPREAD = 0.03, 0.15
IRREGULAR_COLOUR = 4.0  # see `_colour`: 0 for white noise, 8 for AR(1) noise at 0.9, taps for a tone
PROBATION_BLOCKS = 16  # a real input is taken to be irregular until it has shown otherwise


@dataclass(frozen=True)
class Averages:
    """Correlations are (2, agents, trials, lags): x with x, then with d. The rest is (agents, trials, 1)."""

    measured: Array
    corrected: Array
    power: Array  # of x
    energy: Array  # the sum, of which `power` is the weighted mean
    samples: Array  # how many of equal weight would tell as much
    irregularity: Array  # from 0, for stationary noise, to 1


class Correlator:
    def __init__(self, setup: Setup, lags: Lags, piece: int) -> None:
        self._setup, self._lags, self._piece = setup, lags, piece
        self._memory = max(setup.memory, 4 * lags.taps)  # fewer samples cannot determine the taps
        self._span = piece + 2 * (lags.taps - 1)
        self._signals, self._gains = Transform(self._span, setup.is_complex), Transform(self._span, False)
        zero = np.zeros((*setup.shape[:-1], 1))
        self._sums: dict[str, Array] = {}
        self._squares = self._levels = self._irregularity = zero
        nothing = np.zeros((2, *setup.shape[:-1], lags.size), complex if setup.is_complex else float)
        self.averages = Averages(nothing, nothing, zero, zero, zero, zero)

    def add(self, segment: Segment, trust: Array) -> tuple[Array, Array]:
        """Returns the weighted x, (agents, trials, samples), and its energy, before `trust` scales them."""
        length = segment.usable.shape[-1]
        middle = slice(self._lags.taps - 1, self._lags.taps - 1 + length)
        # The memory counts usable samples, so that it outlasts a pause.
        kept = np.exp(-_total(segment.usable) / self._memory)
        gain = segment.gain[0, ..., middle]
        weights = segment.usable & (gain > 0)
        if self._setup.gain_follows_blocks:
            weights = weights * self._weigh(segment, gain, kept)
        instrument, energies = weights * segment.signal[0, ..., middle], weights * gain**2
        products = self._correlate(self._signals, instrument, segment.signal)
        fresh = {"products": products.sum(axis=-2), "weight": _total(weights), "energy": _total(energies)}
        if self._setup.gain_follows_blocks:
            fresh["colour"] = self._colour(products[0], energies)
        if self._setup.quantizer is not None:
            scales = self._correlate(self._gains, weights * gain, segment.gain)
            fresh["scales"] = scales.sum(axis=-2)
            if self._setup.gain_follows_blocks:
                fresh["piecewise"] = self._correction(products, scales).sum(axis=-2)
            else:
                fresh["powers"] = _powers(segment, length)
        self._sums = {name: kept * self._sums.get(name, 0.0) + trust * value for name, value in fresh.items()}
        self._squares = kept**2 * self._squares + trust**2 * _total(energies**2)
        self.averages = self._average()
        return instrument, fresh["energy"]

    def forget(self, kept: Array) -> None:
        """Lets what is known so far count for less. That leaves the averages as they are."""
        self._sums = {name: kept * value for name, value in self._sums.items()}
        self._squares = kept**2 * self._squares

    def _weigh(self, segment: Segment, gain: Array, kept: Array) -> Array:
        """A block's quantization noise grows with its level, so loud blocks must not drown the rest."""
        x = segment.level[0]
        fresh = _total(np.stack([np.ones_like(x), x, x**2]) * segment.active)
        blocks, levels, energy = self._levels = kept * self._levels + fresh
        spread = 1 - levels**2 / (blocks * energy + TINY)
        self._irregularity = np.clip(
            (spread - REGULAR_SPREAD) / (IRREGULAR_SPREAD - REGULAR_SPREAD),
            PROBATION_BLOCKS / (PROBATION_BLOCKS + blocks),
            1,
        )
        distortion = 0.0 if self._setup.quantizer is None else self._setup.quantizer.distortion
        knee = energy / (blocks + TINY) * NOISE / max(distortion, NOISE / 10)
        weights: Array = knee / (knee + gain**2 + TINY)
        return weights

    def _colour(self, auto: Array, energies: Array) -> Array:
        """Each piece's squared correlations beyond chance, summed over the lags but 0, times its energy."""
        energy = energies.reshape(*auto.shape[:-1], -1).sum(axis=-1)
        squares = np.minimum(power(auto[..., 1:] / (energy[..., None] + TINY)), 1).sum(axis=-1)
        return _total(energy * (squares - 2 * (self._lags.taps - 1) / self._piece))

    def _correlate(self, transform: Transform, first: Array, second: Array) -> Array:
        """(..., samples) with (2, ..., samples and margins) → (2, ..., pieces, lags)."""
        pieces = first.reshape(*first.shape[:-1], -1, self._piece)
        spans = sliding_window_view(second, self._span, axis=-1)[..., :: self._piece, :]
        sequence = transform.back(transform.forward(pieces).conj() * transform.forward(spans))
        return self._lags.pick(sequence, self._lags.taps - 1)

    def _correction(self, products: Array, scales: Array) -> Array:
        """What to add to sums of products, which would equal `scales` at a correlation of 1."""
        assert self._setup.quantizer is not None
        scales = np.maximum(scales, 0)  # the FFT's rounding can dip below
        correction: Array = scales * van_vleck_correction(
            self._setup.quantizer.bits, products / (scales + TINY)
        )
        correction[0, ..., 0] = 0
        return correction

    def _average(self) -> Averages:
        sums = self._sums
        products, units, correction = sums["products"], 1 / (sums["weight"] + TINY), np.zeros(1)
        colour = sums.get("colour", 0.0) / (sums["energy"] + TINY)
        irregularity = np.clip(colour / IRREGULAR_COLOUR, self._irregularity, 1)
        if "piecewise" in sums:
            # The inverse is not linear. Taken of the pooled correlation it is right for a stationary
            # signal; taken piece by piece it follows speech, but noise biases it by a percent or two.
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
        )


def _powers(segment: Segment, length: int) -> Array:
    """(3, 2, agents, trials, 1): the energy that the gains expected, that came out and that went in."""
    active = segment.active.repeat(GAIN_BLOCK, axis=-1)
    gain, signal = segment.gain[..., -length:], segment.signal[..., -length:]
    analog = GAIN_BLOCK * _total(segment.level**2 * segment.active)
    return np.stack([_total(gain**2 * active), _total(power(signal) * active), analog])


def _total(values: Array) -> Array:
    total: Array = values.sum(axis=-1, keepdims=True)
    return total
