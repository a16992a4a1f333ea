"""Estimate the gain at 0 Hz, which is the sum of all taps, and bound its error.

It needs a check of its own, because a slow tail can hold little of a response's energy but much of this gain.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..numeric import Array
from ..signals.filters import OnePole
from ..signals.lag_finder import is_single_event
from .smooth_prior import Prior, SmoothFit, SmoothModel
from .statistics import CorrelationSums, SufficientStatistics

DEVIATIONS = 3.0  # the standard deviations that bound an estimate's error
TAIL_DEVIATIONS = 2.0  # the same for a slow tail that may not be there at all
SLOWEST_TAIL = 0.9  # the most that a tail is taken to keep, from one half of the margin to the next
TAIL_DECAYS = (0.5, 2, 8)  # the time constants of the tails that are tried, as multiples of the lags
MIN_DECAYS = 1.5  # the samples must last this many time constants of such a tail
MIN_SAMPLES = 8


class GainEstimate(NamedTuple):
    """An estimate of the gain at 0 Hz, with a bound on its error."""

    value: complex
    bound: float


def beyond_margin(margin: Array) -> complex:
    """Return the sum of the taps after the margin, if they go on decaying as they do within it."""
    first, second = (complex(half.sum()) for half in np.array_split(margin, 2))
    kept = min(max((second / first).real, 0), SLOWEST_TAIL) if first else 0.0
    return second * kept / (1 - kept)


def smooth_gains(
    fit: SmoothFit, variance: float, statistics: SufficientStatistics, taps: int, colour: float
) -> list[GainEstimate]:
    """Return the gain of a smooth fit, and its gains with a slow tail. The likeliest comes first.

    `variance` is the fit's own at 0 Hz, and `colour` is the noise's power there over its mean.
    """
    smooth = GainEstimate(fit.response.sum() + beyond_margin(fit.response[taps:]), DEVIATIONS * variance**0.5)
    tailed = sorted(
        _with_slow_tails(statistics, taps, len(fit.response), fit.prior, colour), key=lambda each: each.bound
    )
    shown = [each for each in tailed if abs(each.value - smooth.value) > 2 * each.bound]
    return [*shown[:1], smooth, *tailed]


def _with_slow_tails(
    statistics: SufficientStatistics, taps: int, lags: int, prior: Prior, colour: float
) -> Iterator[GainEstimate]:
    """Yield the gain of an excerpt's smooth fit, if it may also have a tail too slow for the prior."""
    (x, d), is_at_rest = statistics.excerpt, statistics.excerpt_at < 0
    if (rows := len(x) - taps + 1) < MIN_SAMPLES:
        return
    before = x[0] if is_at_rest else x.mean()
    # So slow a tail may not have been at rest when the remainder was. After one event nothing could tell.
    may_be_settling = not (is_at_rest and is_single_event(x))
    x, d = np.pad(x - before, (lags - taps + 1, 0)), d[taps - 1 :]
    is_present = d != 0

    def sums_for(signal: Array) -> CorrelationSums:
        return CorrelationSums.of(0, x, signal.astype(x.dtype), is_present).centred()

    if np.count_nonzero(np.diff(is_present)) > lags or (count := int(is_present.sum())) < MIN_SAMPLES:
        return
    fit = SmoothModel(sums_for(d), count).fit(prior)
    root = fit.covariance_root / np.sqrt(fit.noise)
    for decay in {min(each * lags, rows / MIN_DECAYS) for each in TAIL_DECAYS}:
        # The columns are the tail's output, what is left of its state before the excerpt, and d.
        columns = [OnePole(float(np.exp(-1 / decay))).push(x)[lags:]]
        columns += [np.exp(-np.arange(rows) / decay)] if may_be_settling else []
        signals = np.array([*columns, d])
        centred = signals[:, is_present] - signals[:, is_present].mean(axis=1, keepdims=True)
        # The smooth response takes up a part of each by itself. Only the remainders can tell the tail's size.
        taken_up = np.array([root.conj() @ sums_for(each).cross for each in signals])
        products = centred.conj() @ centred.T - taken_up.conj() @ taken_up.T
        inverse = np.linalg.inv(
            products[:-1, :-1] + 1e-10 * np.diag(np.vecdot(centred, centred)[:-1] + 1e-200)
        )
        effects = np.eye(len(columns))[0] * decay - (taken_up[:-1] @ root).sum(axis=1)
        variance = fit.noise * abs(effects @ inverse @ effects.conj()) + fit.variance(2 * lags)[0]
        value = fit.response.sum() + effects @ inverse @ products[:-1, -1]
        yield GainEstimate(complex(value), TAIL_DEVIATIONS * float(np.sqrt(variance * colour)))
