"""Choose the taps and the delay: widen the window until the response fits, and then trim it."""

from collections.abc import Callable

import numpy as np

from ..numeric import power
from ..validation.assessment import Assessment
from ..validation.least_squares import rough_fit
from ..validation.verdict import MISALIGNMENT_TOLERANCE, allows_good_answer, gain_scale
from .excerpt import Excerpt, Window

MIN_TAPS = 8
# The fractions of the response's energy that the taps may leave out. The prior removes the noise from a
# tail, so there a longer one costs nothing.
NEGLIGIBLE_TAIL, NEGLIGIBLE_SMOOTH_TAIL = 1e-3, 1e-5
NEGLIGIBLE_TAIL_GAIN = 0.02  # the same for the gain at 0 Hz
NEGLIGIBLE_FAR_SHARE = MISALIGNMENT_TOLERANCE / 10  # the same for a distant echo
# More taps must remove this fraction of the noise, or explain that much more of the output.
NOISE_GAIN, OUTPUT_GAIN = 0.1, 0.005
DEVIATIONS = 3.0  # the standard deviations by which that must exceed chance
SPARE_TAPS = 0.1  # a fraction of the taps
SHORT_SAMPLES_PER_TAP = 8
MIN_DELAY = 32  # a shorter dead time is left within the taps


def needs_no_change(excerpt: Excerpt, assessment: Assessment | None) -> bool:
    """Return whether a window allows a good answer, or else holds a whole response, with samples to spare."""
    if allows_good_answer(a := assessment):
        return True
    if a is None or not a.is_related or len(excerpt.x) < SHORT_SAMPLES_PER_TAP * a.taps:
        return False
    is_inside = max(a.energy_outside_taps, a.far_share) < NEGLIGIBLE_FAR_SHARE
    return is_inside and not _needs_more_taps(a, has_few_changes=False, negligible=NEGLIGIBLE_TAIL)


def choose_window(
    excerpt: Excerpt,
    rest: complex | None,
    usual: Window,
    most_taps: int,
    delay_for: Callable[[int], int] | None,
) -> tuple[Window, Assessment | None]:
    """Return the window that suits an excerpt, with its assessment.

    It keeps the `usual` taps unless others do better. `delay_for` places a number of taps by
    cross-correlation. Without it, the delay stays as it is.
    """
    # Cross-correlation places the response to a few steps or pulses only roughly, or not at all.
    has_few_changes = excerpt.has_few_changes()

    def placed(taps: int) -> Window:
        delay = (
            usual.delay
            if delay_for is None
            else max(0, delay_for(taps) - (taps // 2 if has_few_changes else 0))
        )
        return Window(min(taps, most_taps, _room_for_taps(excerpt, rest, delay)), delay)

    # Fewer taps than usual help only where each of them costs one of a few equations.
    is_short = len(excerpt.x) < SHORT_SAMPLES_PER_TAP * usual.taps
    first = window = placed(min(usual.taps, max(MIN_TAPS, len(excerpt.x) // 4)))
    at_first = assessment = excerpt.assessment(window, rest)
    if first.taps == usual.taps and needs_no_change(excerpt, at_first):
        return first, at_first
    if not is_short and at_first and not _needs_more_taps(at_first, has_few_changes, NEGLIGIBLE_TAIL):
        return first, at_first
    while assessment is None or _needs_more_taps(assessment, has_few_changes, NEGLIGIBLE_SMOOTH_TAIL):
        taps = window.taps * (4 if window.taps < 1024 else 2)
        if assessment and assessment.far_share > NEGLIGIBLE_FAR_SHARE:  # go straight to the distant echo
            taps = max(taps, 1 << abs(assessment.far_lag).bit_length())
        wider = placed(taps)
        if wider.taps <= window.taps or (widened := excerpt.assessment(wider, rest)) is None:
            break
        is_unseen = assessment is None or (has_few_changes and not assessment.is_related)
        if not (is_unseen or _explains_more(widened, window.delay - wider.delay, window.taps)):
            break
        window, assessment = wider, widened
    if assessment is None or not assessment.is_related:
        return first, at_first
    start, stop = _support(assessment, rest is not None)
    skipped = 0 if delay_for is None or start < MIN_DELAY else start - max(MIN_TAPS, start // 8)
    taps = max(_rounded_up(stop - skipped), MIN_TAPS if is_short else first.taps)
    window = Window(min(taps, max(window.taps - skipped, first.taps)), window.delay + skipped)
    return (window, assessment) if (assessment := excerpt.assessment(window, rest)) else (first, at_first)


def _room_for_taps(excerpt: Excerpt, rest: complex | None, delay: int) -> int:
    """Return the most taps that the excerpt can determine."""
    gaps = np.flatnonzero(np.isnan(excerpt.x) | np.isnan(excerpt.d))
    unbroken = int(np.diff(gaps, prepend=-1, append=len(excerpt.x)).max()) - 1
    if rest is None or len(gaps):  # each tap then costs a sample too
        return max(1, min(unbroken, len(excerpt.x) - delay) // 2)
    changes = excerpt.changes()
    return max(1, len(excerpt.x) - delay - 1 - int((changes > 0.01 * changes.max()).argmax()))


def _needs_more_taps(assessment: Assessment, has_few_changes: bool, negligible: float) -> bool:
    """Return whether more than a `negligible` fraction of the response seems to lie outside the taps."""
    a = assessment
    if any(a.drifts):  # the response slides, and more taps would only follow its smear
        return False
    if a.far_share > NEGLIGIBLE_FAR_SHARE:
        return True
    if not a.is_related:
        return has_few_changes
    energies = power(a.causal_response)
    return _has_slow_tail(a) or bool(energies[a.taps : _support(a)[1]].sum() > negligible * energies.sum())


def _explains_more(wide: Assessment, first: int, taps: int) -> bool:
    """Return whether a filter explains clearly more of d than would `taps` of its taps, from `first` on."""
    sums, first = wide.total_sums, wide.tap_slice.start + min(max(first, 0), wide.taps - taps)
    narrow, left = sums.within(slice(first, first + taps)), sums.residual(wide.padded(wide.least_squares))
    noise = left / max(wide.spare_samples, 1)
    # Each fit also takes up one sample's noise for each of its unknowns.
    gained = narrow.residual(rough_fit(narrow, wide.x_spectrum)) - noise * (sums.count - taps)
    if gained < DEVIATIONS * noise * np.sqrt(2 * (sums.count - wide.spare_samples + taps)):
        return False
    return bool(gained > min(NOISE_GAIN * noise * sums.count, OUTPUT_GAIN * (sums.energy - left)))


def _has_slow_tail(assessment: Assessment) -> bool:
    negligible = max(NEGLIGIBLE_TAIL_GAIN * gain_scale(assessment), assessment.static_gains[0].bound / 3)
    return abs(assessment.tail_gain) > negligible


def _support(assessment: Assessment, is_at_rest: bool = True) -> tuple[int, int]:
    """Return the first and the stop of the lags at which the response is worth a tap.

    A tap is worth having if it holds more energy than it adds noise, as in Mallows' Cp.
    """
    response = assessment.causal_response
    energies, lags = power(response), np.arange(1, len(response) + 1)
    # A tail below the error of the estimate is not worth the samples that its taps cost.
    error = assessment.variance.sum() / assessment.gain.sum() if not is_at_rest else 0.0
    price = float(np.clip(error, NEGLIGIBLE_SMOOTH_TAIL, NEGLIGIBLE_TAIL)) * energies.mean()
    if assessment.smooth_fit is None:
        price = max(NEGLIGIBLE_TAIL * energies.mean(), 2 * assessment.variance.mean() / assessment.taps)
    stop = 1 + int((np.cumsum(energies) - price * lags).argmax())
    start = int((np.cumsum(energies) > NEGLIGIBLE_TAIL * energies.sum() + price * lags).argmax())
    if _has_slow_tail(assessment):
        stop = len(response)
    return min(start, stop - 1), stop


def _rounded_up(taps: int) -> int:
    """Return a round number of taps with some to spare: 8, 16, 24, ... 64, 80, 96, 112, 128, 160, ..."""
    wanted = int(taps * (1 + SPARE_TAPS))
    step = max(MIN_TAPS, 1 << max(0, wanted.bit_length() - 3))
    return max(MIN_TAPS, -(-wanted // step) * step)
