"""Find out whether the system was at rest before the first sample, and what x was then.

If it was, least squares can use the first samples, which is where a step or a hammer's blow usually is.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..numeric import Array, power
from ..signals.lag_finder import is_single_event
from ..validation.least_squares import rough_fit
from ..validation.smooth_prior import SmoothModel
from ..validation.statistics import CorrelationSums
from .excerpt import Excerpt, Window

FIRST_CHANGE = 0.1  # x has changed once it has moved by this fraction of its largest excursion
FLAT_X = 0.02  # until then, its standard deviation must stay below this fraction
FLAT_D = 10.0  # the most variance of d meanwhile, in multiples of its white noise; noise is seldom all white
DEVIATIONS = 3.0  # the standard deviations by which a slope or a misfit must exceed chance
HARMLESS_DRIFT = 0.05  # a fraction of the range of d, over the whole excerpt
BROADBAND_SAMPLES, BROADBAND_LAGS = 2**16, 16
EMPTY_BAND_POWER = 1e-4  # a fraction of the mean power of x
CONVINCING_LEAD_IN = 8  # samples
HARMLESS_MISFIT = 1e-5  # a fraction of the energy of d
HEAD_SHARES = (1 / 10, 1 / 3)  # the parts at the start of an excerpt that are checked against the remainder


def possible_levels(excerpt: Excerpt) -> list[complex]:
    """Return the values at which x may have rested, less its offset, with the likelier one first."""
    if excerpt.start:
        return []
    levels, lead_in = [], lead_in_length(excerpt)
    if lead_in and _is_flat(excerpt.d, lead_in):
        levels.append(excerpt.x[:lead_in].mean().item())
        if lead_in >= CONVINCING_LEAD_IN:
            return levels
    # A signal that is played or computed is zero before it begins.
    zero, reach = zero_level(excerpt), np.nanmax(np.abs(excerpt.x))
    is_new = all(abs(zero - level) > FLAT_X * reach for level in levels)
    if is_new and abs(zero) <= 1.5 * reach and not is_single_event(excerpt.x) and _is_broadband(excerpt.x):
        levels.append(zero)
    return levels


def stated_level(excerpt: Excerpt) -> complex:
    """Return the value at which x rested, for a user who says that it did."""
    lead_in = lead_in_length(excerpt)
    level: complex = excerpt.x[:lead_in].mean().item() if lead_in else zero_level(excerpt)
    return level


def zero_level(excerpt: Excerpt) -> complex:
    return -excerpt.x_offset if excerpt.info.is_complex else -excerpt.x_offset.real


def lead_in_length(excerpt: Excerpt) -> int:
    """Return for how many samples x is constant at the start, or 0 if for fewer than two."""
    distances = np.nan_to_num(np.abs(excerpt.x - excerpt.x[0]))
    count = int((distances > FIRST_CHANGE * distances.max()).argmax())
    return count if count >= 2 and excerpt.x[:count].std() <= FLAT_X * distances.max() else 0


def fits_rest(excerpt: Excerpt, window: Window, level: complex) -> bool:
    """Return whether the first samples fit as well as the later ones, if x was at this level before them.

    This is the predictive test of G. C. Chow, "Tests of equality between sets of coefficients in two linear
    regressions", Econometrica, 1960.
    """
    if is_single_event(excerpt.x):  # nothing later could check it
        return True
    if excerpt.is_costly(window):
        return _is_flat(excerpt.d, max(lead_in_length(excerpt), 2 * CONVINCING_LEAD_IN))
    if (assessment := excerpt.assessment(window, level)) is None:
        return False
    fit = assessment.smooth_fit

    def misfit(sums: CorrelationSums) -> float:
        if fit is not None:
            return SmoothModel(sums, sums.count).penalised_residual(fit.prior)
        return sums.residual(rough_fit(sums, assessment.x_spectrum))

    every = excerpt.sums(window, level, with_tail=True)
    assert every is not None
    total = misfit(every)
    for head in {min(int(share * len(excerpt.x)), window.delay + window.taps) for share in HEAD_SHARES}:
        later = excerpt.sums(window, level, head, with_tail=True)
        if later is None or (added := every.count - later.count) < 1:
            continue
        spare = max(later.count - (later.lags if fit is None else 1), 1)
        noise = (left := misfit(later)) / spare
        chance = DEVIATIONS * np.sqrt(2 / added + 2 / spare) * assessment.noise_colour.max() ** 0.5
        if total - left > added * noise * (1 + chance) + HARMLESS_MISFIT * every.energy:
            return False
    return True


def _is_broadband(x: Array) -> bool:
    """Return whether x excites nearly all bands, so that its later samples can check a start from rest.

    After a tone, for example, some response fits the first samples whatever came before them.
    """
    rows = sliding_window_view(np.nan_to_num(x[:BROADBAND_SAMPLES]), min(BROADBAND_LAGS, len(x) // 4 + 1))
    rows = rows - rows.mean(axis=0)
    powers = np.linalg.eigvalsh(rows.conj().T @ rows)
    return bool(powers[len(powers) // 4] > EMPTY_BAND_POWER * powers.mean())


def _is_flat(d: Array, count: int) -> bool:
    """Return whether the first `count` samples of d are constant, apart from noise."""
    present, lead_in = d[np.isfinite(d)], d[:count]
    if len(present) < 4 or np.isnan(lead_in).any():
        return False
    # Second differences leave out a slow response. A coarse sensor's are mostly 0, so its step counts too.
    steps = power(np.diff(present))
    noise = max(np.median(power(np.diff(present, 2))) / 2.7, steps[steps > 0].min(initial=steps.max()) / 12)
    time = np.arange(count) - (count - 1) / 2
    slope = time @ lead_in / (time @ time)
    left = lead_in - lead_in.mean() - slope * time
    extent = float(np.abs(present - present[0]).max())
    if left.var() > max(FLAT_D * noise, (HARMLESS_DRIFT * extent / 5) ** 2):
        return False
    correlation = np.clip(np.vdot(left[:-1], left[1:]).real / (power(left).sum() + 1e-300), 0, 0.9)
    slope_variance = max(noise, left.var()) / (time @ time) * (1 + correlation) / (1 - correlation)
    return bool(abs(slope) <= max(DEVIATIONS * np.sqrt(slope_variance), HARMLESS_DRIFT * extent / len(d)))
