"""Decide when least squares needs the smooth prior, and how far the prior may then be trusted.

The prior's own estimate of its error can be far too small, since it assumes that the response is smooth in
the bands where x is too weak to show it. So that estimate counts only if a resonance in any band would have
shown in the samples, and none did.
"""

import numpy as np

from ..numeric import Array, power
from ..signals.filters import hermitian_spectrum
from .least_squares import RidgeSolver, rough_fit
from .smooth_prior import MAX_KNOTS, MAX_LAGS, SmoothFit, SmoothModel
from .statistics import CorrelationSums

# Data are plentiful if they are worth this many samples of white noise for each tap.
PLENTIFUL_SAMPLES_PER_TAP = 20
FEW_SAMPLES_PER_TAP = 4  # a long filter with more than this, and a white x, is not worth the prior's time
COLOURED_WASTE = 2.0  # an x with which the error is this many times that with white noise is not white
# With many samples, the prior is never used below the first misalignment, and always above the second.
NEGLIGIBLE_ERROR, LARGE_ERROR = 1e-3, 1e-2
MISFIT_RATIO = 1.5  # a prior that leaves this many times the noise of plain least squares does not suit
MIN_SPARE_FOR_MISFIT = 100  # the fewest degrees of freedom from which that can be told
DECAYS = 3  # the time constants within which a response has all but a negligible part of its energy
SPAN_LIMITS = (16, 256)  # the fewest and the most lags in which to look for a resonance
# A resonance shows once it adds this many times the noise in one sample to the energy of d.
VISIBLE_ENERGY = 2.5
MAX_DEVIATION = 12.0  # in variances; by chance, one frequency in 100,000 stands out further


def is_scarce(sums: CorrelationSums, plain: Array, x_spectrum: Array) -> bool:
    """Return whether these sums leave the solution of plain least squares uncertain enough for a prior."""
    is_long = sums.lags > MAX_KNOTS
    if sums.count < (FEW_SAMPLES_PER_TAP if is_long else PLENTIFUL_SAMPLES_PER_TAP) * sums.lags:
        return True
    noise_gain = float(RidgeSolver(sums, 0.0, x_spectrum).variance().mean())  # the trace of R⁻¹
    error = noise_gain * sums.residual(plain) / sums.count / max(float(power(plain).sum()), 1e-300)
    waste = noise_gain * sums.x_energy / sums.lags  # the samples of x that are worth one of white noise
    if error < NEGLIGIBLE_ERROR or (is_long and waste < COLOURED_WASTE):
        return False
    return error > LARGE_ERROR or sums.count < PLENTIFUL_SAMPLES_PER_TAP * sums.lags * waste


def smooth_fit(sums: CorrelationSums, count: float, x_spectrum: Array) -> SmoothFit | None:
    """Return the fit under the most likely smooth prior, or None if no such prior suits these sums."""
    if sums.lags > MAX_LAGS:
        return None
    model = SmoothModel(sums, count)
    try:
        fit = model.fit(model.best_prior())
    except np.linalg.LinAlgError:
        return None
    spare = count - sums.lags
    if sums.lags <= MAX_KNOTS or spare < MIN_SPARE_FOR_MISFIT:
        return fit
    # The knots may be too far apart for this response.
    plain_noise = sums.residual(rough_fit(sums, x_spectrum)) / spare + 1e-10 * sums.energy / count
    return fit if fit.noise <= MISFIT_RATIO * plain_noise else None


def hidden_energy(fit: SmoothFit, sums: CorrelationSums, colour: Array) -> float | None:
    """Return the energy of a resonance that the noise could hide from the fit, or None if it has missed one.

    `colour` is the spectrum of the noise over its mean.
    """
    first = min(fit.prior.onset, sums.lags - 1)
    lags = slice(first, first + int(np.clip(DECAYS * fit.prior.decay, *SPAN_LIMITS)))
    matrix, pull = sums.within(lags).matrix(), (sums.cross - sums.times(fit.response))[lags]
    # The residual is correlated with the output of a long and of a short resonance at each frequency.
    for decay in (len(pull) / DECAYS, len(pull) / DECAYS / 8):
        envelope = np.exp(-np.arange(len(pull)) / decay)
        weighted = envelope[:, None] * matrix * envelope
        diagonals = np.array([np.trace(weighted, -lag) for lag in range(len(pull))])
        by_chance = fit.noise * colour * np.abs(hermitian_spectrum(diagonals, len(colour)))
        if (power(np.fft.fft(envelope * pull, len(colour))) > MAX_DEVIATION * by_chance).any():
            return None
    return VISIBLE_ENERGY * fit.noise / max(float(np.linalg.eigvalsh(matrix)[0]), 1e-200)
