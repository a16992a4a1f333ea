"""The normal equations R̂·w = p̂: made safe to descend, and descended by FFT.

Undoing the quantizer subtracts its noise from R̂'s diagonal. Where x is weaker than the error of that
subtraction, R̂ comes out singular or indefinite, and a descent would never end.
"""

import math

import numpy as np

from ...numeric import Array
from ..base import Setup
from .correlator import TINY, Averages
from .lags import Lags

# The floor under R̂'s spectrum, in units of the quantizer's noise power. One part is for real inputs,
# which need not be Gaussian. The other, times √(taps / samples), is for chance.
MODEL_FLOOR = 0.25
CHANCE_FLOOR = 0.5
LOCAL_FLOOR = 0.5  # of the correction in that band, for sounds whose distortion gathers in a few
LEAST_DISTORTION = (
    4e-5  # that of 8 bits. Even with no quantizer, a tone's R̂ is indefinite and needs the floor.
)
PROBE_DEGREE = 10
# A normalised step is up to this many times NLMS's: an averaged gradient has little noise to amplify.
NORMALISED_SPEED = 32
# The longer the averages, the slower they move; and the shorter the steps, the more of its neighbours'
# averages an agent takes in. So steps shrink, down to SLOWEST of their size, for as long as even the
# weakest band's time constant stays within 1 / PURSUIT of the samples averaged.
PURSUIT = 8
SLOWEST = 0.2


def normalised_unit(taps: int) -> float:
    """What a normalised step size of 1 amounts to, for an input of unit power."""
    return min(1, NORMALISED_SPEED / taps)


class NormalEquations:
    """Vectors are (agents, trials, taps), and spectra (agents, trials, bands)."""

    def __init__(self, setup: Setup, lags: Lags, segment_length: int) -> None:
        self._setup, self._lags = setup, lags
        self._distortion = 0.0 if setup.quantizer is None else setup.quantizer.distortion
        if setup.safeguards:
            self._distortion = max(self._distortion, LEAST_DISTORTION)
        # Enough for a round of ordinary steps, which shrink with the length of a long filter.
        self._stages = math.ceil(math.sqrt(setup.exchange_every * min(1, 128 / lags.taps)) / 2)
        self._rounds_per_update = max(1, segment_length / setup.exchange_every)
        self._chirp = np.cos(np.pi * np.arange(lags.taps) ** 2 / lags.taps) / math.sqrt(lags.taps)
        self._probe: Array = np.zeros(setup.shape)
        self._spectrum = self._p = self._largest = self._doubt = self._enough = self._unit = np.zeros(1)

    def update(self, averages: Averages) -> None:
        lags, power = self._lags, averages.power + TINY
        # From here on in units of x's power, whose fourth power can then neither overflow nor vanish.
        measured, corrected = averages.measured / power, averages.corrected / power
        auto, cross = lags.forward(corrected)
        bands = lags.forward(corrected[0] * lags.tapered)
        if self._distortion:
            is_real_input = self._setup.gain_follows_blocks
            chance = np.sqrt(lags.taps / np.maximum(averages.samples, 1))
            floor = least = self._distortion * (MODEL_FLOOR * is_real_input + CHANCE_FLOOR * chance)
            if is_real_input:
                change = lags.forward((corrected[0] - measured[0]) * lags.triangle)
                floor = np.maximum(least, LOCAL_FLOOR * np.abs(change))
            lift = np.sqrt(np.hypot(np.maximum(bands.real, 0) ** 2, floor**2)) - bands.real  # a soft maximum
            if is_real_input:  # real sounds have notches narrower than a band
                lift += np.maximum(least / 2 - self._lowest_eigenvalue((auto + lift).real), 0)
            # Lifting R̂ alone would pull those bands to zero. This pulls them to the uncorrected answer.
            plain_auto, plain_cross = lags.forward(measured * lags.tapered)
            cross = cross + lift / (np.maximum(plain_auto.real, 0) + lift + TINY) * plain_cross
            auto, bands = auto + lift, bands + lift
        self._spectrum, self._p = lags.truncated(auto), lags.back(cross)[..., : lags.taps]
        self._largest = 1.1 * np.abs(self._spectrum).max(axis=-1, keepdims=True)
        # After few samples R̂ is far from Hermitian, and then long steps would spiral outwards.
        skew = np.maximum(np.abs(bands.imag) - bands.real, 0).max(axis=-1, keepdims=True)
        self._doubt = self._rounds_per_update * skew
        weakest = np.maximum(bands.real.min(axis=-1, keepdims=True), 0)
        self._enough = PURSUIT * self._setup.exchange_every / (averages.samples * weakest + 1e-9)
        self._unit = np.full(1, normalised_unit(lags.taps)) if self._setup.normalised else power

    def descend(self, response: Array, step: Array) -> Array:
        """The move of a round whose samples' step sizes add up to `step`, (agents, trials or 1, 1).

        It solves (I + step·R̂)·move = step·(p̂ − R̂·w) by a fixed number of Chebyshev iterations. For a
        short step that is the plain gradient step, and no step is long enough to make it unstable.
        """
        step = step * self._unit
        step = np.clip(self._enough, SLOWEST * step, step)
        step = step / (1 + step * self._doubt)
        step = np.minimum(
            step, 2 * self._stages**2 / (self._largest + TINY)
        )  # past it, some bands would stall
        radius = step * self._largest / 2  # the matrix's eigenvalues lie in centre ± radius
        centre = 1 + radius
        gradient = self._p - self._lags.times(self._spectrum, response)
        residual = gradient * step
        total: Array = residual * (1 / centre)
        move, rho = total, radius / centre
        for _ in range(self._stages - 1):
            residual = residual - move - step * self._lags.times(self._spectrum.real, move)
            scale = 1 / (2 * centre - radius * rho)
            move, rho = radius * scale * rho * move + 2 * scale * residual, radius * scale
            total = total + move
        return total * self._safe_share(gradient, total) if self._setup.safeguards else total

    def _safe_share(self, gradient: Array, move: Array) -> Array:
        """As much of the move as shrinks p̂ − R̂·w: all, unless R̂ is so skew that w would spiral outwards."""
        change = self._lags.times(self._spectrum, move)
        share: Array = np.vecdot(change, gradient).real / (np.vecdot(change, change).real + TINY)
        return share.clip(0, 1)[..., None]

    def _lowest_eigenvalue(self, spectrum: Array) -> Array:
        """From above, by a power iteration that goes on from segment to segment."""
        lags = self._lags
        spectrum = lags.truncated(spectrum).real
        top = np.abs(spectrum).max(axis=-1, keepdims=True) + TINY
        mapped = 1 + 2 / PROBE_DEGREE**2 - 2 * spectrum / top  # Chebyshev's polynomial soars above 1
        older = self._probe + 0.01 * self._chirp  # else a new direction would have to grow from rounding
        v = lags.times(mapped, older)
        for _ in range(PROBE_DEGREE - 1):
            older, v = v, 2 * lags.times(mapped, v) - older
        v = self._probe = v / (np.linalg.norm(v, axis=-1, keepdims=True) + TINY)
        quotient: Array = np.vecdot(v, lags.times(spectrum, v)).real[..., None]
        return quotient
