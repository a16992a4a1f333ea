"""Regularise the normal equations R̂·w = p̂, and take gradient steps on them with the FFT.

Undoing the quantizer subtracts its noise from the diagonal of R̂. In bands where x is weaker than the error
of that subtraction, R̂ becomes singular or indefinite, and gradient descent would diverge.
"""

import math

import numpy as np

from ...numeric import Array
from ..base import Setup
from .correlator import TINY, Averages
from .lags import LagTransform

# These set the floor under the spectrum of R̂, in units of the quantizer's noise power. The first is for
# measured inputs, which need not be Gaussian. The second, times √(taps / samples), is for estimation noise.
MODEL_FLOOR = 0.25
CHANCE_FLOOR = 0.5
# A fraction of the correction in that band, for sounds whose distortion is concentrated in a few bands.
LOCAL_FLOOR = 0.5
# This is the distortion of 8 bits. Even with no quantizer, the R̂ of a tone is indefinite and needs a floor.
MIN_DISTORTION = 4e-5
PROBE_DEGREE = 10
# A normalised step is up to this many times that of NLMS, because an averaged gradient has little noise to
# amplify.
NORMALISED_SPEED = 32
# Long averages change slowly, and shorter steps let an agent take in more of its neighbours' averages. So the
# step shrinks, down to MIN_STEP_FRACTION of its size, as long as the time constant of the weakest band stays
# within 1 / TIME_CONSTANTS of the samples averaged.
TIME_CONSTANTS = 8
MIN_STEP_FRACTION = 0.2


def normalised_unit(taps: int) -> float:
    """Return the plain step size that equals a normalised step size of 1, for an input of unit power."""
    return min(1, NORMALISED_SPEED / taps)


class NormalEquations:
    """Holds R̂ and p̂ and steps towards their solution.

    Vectors have the shape (agents, trials, taps), and spectra (agents, trials, bands).
    """

    def __init__(self, setup: Setup, lags: LagTransform, segment_length: int) -> None:
        self._setup, self._lags = setup, lags
        # These Chebyshev iterations suffice for a round of ordinary steps, which shrink as the filter grows.
        self._chebyshev_iterations = math.ceil(math.sqrt(setup.exchange_every * min(1, 128 / lags.taps)) / 2)
        self._rounds_per_update = max(1, segment_length / setup.exchange_every)
        self._chirp = np.cos(np.pi * np.arange(lags.taps) ** 2 / lags.taps) / math.sqrt(lags.taps)
        self._power_iteration_vector: Array = np.zeros(setup.shape)
        self._spectrum = self._p = self._largest_eigenvalue = self._skew = self._sufficient_step = (
            self._unit
        ) = np.zeros(1)

    def update(self, averages: Averages) -> None:
        lags, power = self._lags, averages.power + TINY
        # From here on the unit is the power of x, so that its fourth power can neither overflow nor
        # underflow.
        measured, corrected = averages.measured / power, averages.corrected / power
        auto, cross = lags.forward(corrected)
        bands = lags.forward(corrected[0] * lags.tapered_window)
        distortion = np.maximum(averages.distortion, MIN_DISTORTION * self._setup.safeguards)
        if distortion.any():
            is_measured_input = self._setup.gain_follows_blocks
            chance = np.sqrt(lags.taps / np.maximum(averages.samples, 1))
            floor = least = distortion * (MODEL_FLOOR * is_measured_input + CHANCE_FLOOR * chance)
            if is_measured_input:
                change = lags.forward((corrected[0] - measured[0]) * lags.triangular_window)
                floor = np.maximum(least, LOCAL_FLOOR * np.abs(change))
            lift = np.sqrt(np.hypot(np.maximum(bands.real, 0) ** 2, floor**2)) - bands.real  # a soft maximum
            if is_measured_input:  # real sounds have notches narrower than a band
                lift += np.maximum(least / 2 - self._lowest_eigenvalue((auto + lift).real), 0)
            # Raising R̂ alone would pull those bands to zero. This pulls them to the uncorrected solution
            # instead.
            plain_auto, plain_cross = lags.forward(measured * lags.tapered_window)
            cross = cross + lift / (np.maximum(plain_auto.real, 0) + lift + TINY) * plain_cross
            auto, bands = auto + lift, bands + lift
        self._spectrum, self._p = lags.truncated(auto), lags.inverse(cross)[..., : lags.taps]
        self._largest_eigenvalue = 1.1 * np.abs(self._spectrum).max(axis=-1, keepdims=True)
        # After few samples R̂ is far from Hermitian, and long steps would then diverge in a spiral.
        skew = np.maximum(np.abs(bands.imag) - bands.real, 0).max(axis=-1, keepdims=True)
        self._skew = self._rounds_per_update * skew
        weakest = np.maximum(bands.real.min(axis=-1, keepdims=True), 0)
        self._sufficient_step = (
            TIME_CONSTANTS * self._setup.exchange_every / (averages.samples * weakest + 1e-9)
        )
        self._unit = np.full(1, normalised_unit(lags.taps)) if self._setup.normalised else power

    def descend(self, response: Array, step: Array) -> Array:
        """Return the change in the response over a round whose step sizes add up to `step`.

        `step` has the shape (agents, trials or 1, 1). This solves (I + step·R̂)·move = step·(p̂ − R̂·w) by a
        fixed number of Chebyshev iterations; see Y. Saad, "Iterative Methods for Sparse Linear Systems",
        2003. For a short step that is the plain gradient step, and no step is long enough to make it
        unstable.
        """
        step = step * self._unit
        step = np.clip(self._sufficient_step, MIN_STEP_FRACTION * step, step)
        step = step / (1 + step * self._skew)
        # With a longer step, some bands would stall.
        step = np.minimum(step, 2 * self._chebyshev_iterations**2 / (self._largest_eigenvalue + TINY))
        radius = step * self._largest_eigenvalue / 2  # the matrix's eigenvalues lie in centre ± radius
        centre = 1 + radius
        gradient = self._p - self._lags.times(self._spectrum, response)
        residual = gradient * step
        total: Array = residual * (1 / centre)
        move, rho = total, radius / centre
        for _ in range(self._chebyshev_iterations - 1):
            residual = residual - move - step * self._lags.times(self._spectrum.real, move)
            scale = 1 / (2 * centre - radius * rho)
            move, rho = radius * scale * rho * move + 2 * scale * residual, radius * scale
            total = total + move
        return total * self._safe_fraction(gradient, total) if self._setup.safeguards else total

    def _safe_fraction(self, gradient: Array, move: Array) -> Array:
        """Return the fraction of the move that best reduces p̂ − R̂·w.

        It is 1 unless R̂ is far from Hermitian.
        """
        change = self._lags.times(self._spectrum, move)
        share: Array = np.vecdot(change, gradient).real / (np.vecdot(change, change).real + TINY)
        return share.clip(0, 1)[..., None]

    def _lowest_eigenvalue(self, spectrum: Array) -> Array:
        """Return an upper estimate of the smallest eigenvalue, from a power iteration that spans the
        segments.
        """
        lags = self._lags
        spectrum = lags.truncated(spectrum).real
        top = np.abs(spectrum).max(axis=-1, keepdims=True) + TINY
        mapped = 1 + 2 / PROBE_DEGREE**2 - 2 * spectrum / top  # a Chebyshev polynomial grows quickly above 1
        # Otherwise a new direction would have to grow from rounding errors.
        older = self._power_iteration_vector + 0.01 * self._chirp
        v = lags.times(mapped, older)
        for _ in range(PROBE_DEGREE - 1):
            older, v = v, 2 * lags.times(mapped, v) - older
        v = self._power_iteration_vector = v / (np.linalg.norm(v, axis=-1, keepdims=True) + TINY)
        quotient: Array = np.vecdot(v, lags.times(spectrum, v)).real[..., None]
        return quotient
