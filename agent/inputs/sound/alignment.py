"""Align x with d by compensating for the delay between a sound card's output and its input.

The delay may be given, measured once, or tracked continuously.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from dqalms.numeric import Array
from dqalms.signals.clocks import (
    HALF_KERNEL,
    LAGS,
    LAGS_BEFORE_PEAK,
    SegmentResponse,
    interpolate_with_drift,
    relative_delay,
    segment_response,
    steady_drift,
)
from dqalms.signals.lag_finder import LagFinder, onset, place_taps

# A window is cut into this many parts, whose responses give the first estimate of the drift.
PARTS_PER_WINDOW = 6
# Samples; a delay that has moved by more than this shows two clocks, even within one device.
TWO_CLOCKS_SHIFT = 0.15
# Samples; an unexpected shift of more than this in one window is a lost block, and not drift.
JUMP_THRESHOLD = 0.75
# Windows over which the drift is averaged, since a crystal's rate changes with its temperature.
DRIFT_MEMORY = 16
RESPONSE_FORGETTING = 0.9  # the weight of the old average response when a new window is added
FRACTIONAL_DELAYS = np.arange(-10, 10) / 20

# A function of the lag at the end of the latest window and of the drift. It returns the delayed x for each
# sample of that window.
DelayedInput: TypeAlias = Callable[[float, float], Array]
LONGEST_DELAY = 0.5  # seconds; the longest delay that a search can find
_SEARCH_WINDOW_SECONDS = 0.85  # seconds; with the longest delay it fills an FFT of 65,536 at 48 kHz
_SHAPE_LAGS = 64  # lags on each side of the onset that are used to recognise the same response again


class DelayTracker:
    """Tracks the delay and the clock drift between a probe's output and input, to a fraction of a sample."""

    def __init__(self, has_two_clocks: bool, reference: Sequence[float], onset_tap: int) -> None:
        self.has_two_clocks = has_two_clocks
        self.lag = 0.0  # the current lag of the response's onset, in samples
        self.drift = 0.0  # defined in `dqalms.signals.clocks`
        self._drift_window_count = 2  # windows behind the drift estimate; the first estimate counts as two
        self._average_response: SegmentResponse | None = None
        if has_two_clocks and any(reference):
            near = np.pad(reference, (LAGS_BEFORE_PEAK, LAGS))[onset_tap : onset_tap + LAGS]
            self._average_response = SegmentResponse(0, np.fft.fft(near, 2 * LAGS), np.ones(2 * LAGS))

    def lock(self, onset: int, delayed: DelayedInput, d: Array) -> None:
        """Start tracking from `onset`, the whole-sample lag that a search found for the middle of this
        window.
        """
        if self._drift_window_count == 2:
            self._guess_drift(delayed(onset, 0.0), d)
        self.lag = onset + self.drift * len(d) / 2
        response = segment_response(0, delayed(self.lag, self.drift), d)
        if self.has_two_clocks:  # any fraction of a sample is possible, so return to the fraction used before
            offset, weight = (
                (0.0, 0.0)
                if self._average_response is None
                else relative_delay(self._average_response, response)
            )
            self.lag += offset if weight else _sharpest_fraction(response)
            response = segment_response(0, delayed(self.lag, self.drift), d)
        self._average_response = response

    def follow(self, delayed: DelayedInput, d: Array) -> bool:
        """Update the lag and the drift from this window.

        Return False if the response has jumped or vanished.
        """
        assert self._average_response is not None
        response = segment_response(0, delayed(self.lag, self.drift), d)
        offset, weight = relative_delay(self._average_response, response)
        if not weight or abs(offset) > JUMP_THRESHOLD:
            return False
        self.has_two_clocks |= abs(offset) > TWO_CLOCKS_SHIFT
        if self.has_two_clocks:
            # These are the gains of an alpha-beta filter that fits a straight line to the k latest windows by
            # least squares.
            k = self._drift_window_count = min(self._drift_window_count + 1, DRIFT_MEMORY)
            drift_change = 6 / (k * (k + 1)) * offset / len(d)
            self.lag += 2 * (2 * k - 1) / (k * (k + 1)) * offset + drift_change * len(d) / 2
            self.drift += drift_change
        self._average_response = response._replace(
            spectrum=RESPONSE_FORGETTING * self._average_response.spectrum
            + (1 - RESPONSE_FORGETTING) * _advanced_spectrum(response, offset)
        )
        return True

    def _guess_drift(self, x: Array, d: Array) -> None:
        part = len(d) // PARTS_PER_WINDOW
        responses = [
            segment_response(at, x[at : at + part], d[at : at + part])
            for at in range(0, PARTS_PER_WINDOW * part, part)
        ]
        self.has_two_clocks |= abs(steady_drift(responses)) * len(d) > TWO_CLOCKS_SHIFT
        shifts = [
            offset
            for offset, weight in itertools.starmap(relative_delay, itertools.pairwise(responses))
            if weight
        ]
        if self.has_two_clocks and shifts:
            self.drift = float(np.mean(shifts)) / part


def _advanced_spectrum(response: SegmentResponse, samples: float) -> Array:
    """Return the spectrum of the response advanced by `samples`, which may be a fraction."""
    spectrum: Array = response.spectrum * np.exp(
        2j * np.pi * np.fft.fftfreq(len(response.spectrum)) * samples
    )
    return spectrum


def _sharpest_fraction(response: SegmentResponse) -> float:
    """Return the fractional delay at which the response rings least.

    Every agent that sees the same response then samples it at the same instants.
    """
    return float(
        min(
            FRACTIONAL_DELAYS,
            key=lambda fraction: np.abs(np.fft.ifft(_advanced_spectrum(response, fraction)).real).sum(),
        )
    )


class DelayLine:
    """A delay line for x, whose memory is bounded by the longest delay."""

    def __init__(self, longest: int) -> None:
        self._longest = longest
        self._memory = np.full(2 * longest + 4096, np.nan)
        self._end = longest

    def push(self, x: Array) -> None:
        if self._end + len(x) > len(self._memory):
            kept = self._memory[self._end - self._longest : self._end]
            self._memory = np.concatenate([kept, np.empty(self._longest + 4096 + len(x))])
            self._end = self._longest
        self._memory[self._end : self._end + len(x)] = x
        self._end += len(x)

    def last(self, count: int, delay: float, drift: float = 0.0) -> Array:
        """Return the latest `count` samples, delayed by `delay` samples at their end and resampled by
        `drift`.
        """
        at_first = delay - drift * count
        # Interpolation would need samples that have not arrived yet.
        if min(delay, at_first) < HALF_KERNEL + 2:
            at_first, drift = max(0, round(delay)), 0.0
        return interpolate_with_drift(self._memory, float(self._end - count - at_first), drift, count)

    def forget(self) -> None:
        self._memory[: self._end] = np.nan


class Aligner:
    """Pairs each sample of d with the x that belongs at the first tap, or with NaN while the delay is
    unknown.

    If `delay` is None, it is measured once. With `follow`, which needs a white probe signal, it is measured
    continuously, and x is resampled if the output and the input have different clocks.

    A measured delay puts the onset of the response at the same tap for every agent: either a few taps from
    the start, or where a `reference` response has its onset.
    """

    def __init__(
        self,
        sample_rate: float,
        taps: int,
        delay: int | None,
        follow: bool,
        reference: Sequence[float] = (),
        has_two_clocks: bool = False,
    ) -> None:
        self._taps, self._follow = taps, follow
        self._max_lag, self._window_samples = (
            int(LONGEST_DELAY * sample_rate),
            int(_SEARCH_WINDOW_SECONDS * sample_rate),
        )
        self.delay = 0 if follow else delay or 0
        self.is_locked = delay is not None and not follow
        self.failed_searches = 0  # consecutive searches that found no correlation between x and d
        self._delay_line = DelayLine(max(self._max_lag + self._window_samples + 4 * _SHAPE_LAGS, self.delay))
        self._window_blocks: list[Array] = []
        # In a room, the direct sound may come well before the strongest reflection.
        self._onset_tap = max(min(taps // 8, 32), taps // 64)
        self._response_shape: Array | None = None
        if any(reference):
            self._onset_tap = onset(np.square(reference))
            self._response_shape = _slice_around(np.square(reference), self._onset_tap, _SHAPE_LAGS)
        # A search across a jump in the delay sees two responses. So the shape that it found is trusted only
        # once the next window agrees.
        self._is_shape_sure = self._response_shape is not None
        self._delay_tracker = DelayTracker(has_two_clocks, reference, self._onset_tap)
        self._recent_jumps: list[int] = []
        self._correlation_monitor = _CorrelationMonitor(1.0)

    @property
    def is_drifting(self) -> bool:
        """Whether the delay has jumped several times in one direction, which resampling cannot correct."""
        return abs(sum(self._recent_jumps)) >= 3

    @property
    def drift_ppm(self) -> float:
        return round(1e6 * self._delay_tracker.drift, 1)

    def interrupt(self) -> None:
        """Record that frames were lost. A duplex stream may resume with a different delay."""
        self._delay_line.forget()
        if self._follow:
            self.is_locked = False
            self._window_blocks = []

    def align(self, samples: Array) -> Array:
        """Return a block of x and d, of shape (2, frames), with x delayed to match d."""
        x, d = samples
        self._delay_line.push(x)
        clock = self._delay_tracker
        clock.lag += clock.drift * len(x) * self.is_locked
        if self._follow and self.is_locked and not self._is_still_aligned(d):
            self.is_locked = False
            self._window_blocks = []
        elif self._follow or not self.is_locked:
            self._window_blocks.append(samples)
            if len(self._window_blocks) * len(x) >= self._window_samples:
                window, self._window_blocks = (
                    np.concatenate(self._window_blocks, axis=1)[:, -self._window_samples :],
                    [],
                )
                if self.is_locked and clock.follow(self._delayed_window, window[1]):
                    self._is_shape_sure = True
                else:
                    self._search(window)
        if not self.is_locked:
            return np.full_like(samples, np.nan)
        if not self._follow:
            return np.array([self._delay_line.last(len(x), self.delay), d])
        delay = max(0.0, clock.lag - self._onset_tap)
        self.delay = round(delay)
        return np.array([self._delay_line.last(len(x), delay, clock.drift), d])

    def _is_still_aligned(self, d: Array) -> bool:
        lag, drift = self._delay_tracker.lag, self._delay_tracker.drift
        return 0 <= lag <= self._max_lag and self._correlation_monitor.is_still_correlated(
            self._delay_line.last(len(d), lag, drift), d
        )

    def _delayed_window(self, lag: float, drift: float) -> Array:
        return np.nan_to_num(self._delay_line.last(self._window_samples, lag, drift))

    def _search(self, samples: Array) -> None:
        """Search the window for the delay of d behind x, and lock on to it if one is found."""
        x, d = samples
        finder = LagFinder(self._max_lag, len(x))
        finder.add(x, d)
        energy = finder.energy(white=self._follow)[self._max_lag :]
        self.is_locked = bool(energy.any())
        self.failed_searches = 0 if self.is_locked else self.failed_searches + 1
        if not self.is_locked:
            return
        if not self._is_shape_sure:
            self._response_shape = None
        if not self._follow and self._response_shape is None and place_taps(energy, self._taps) == 0:
            return
        found = self._find_onset(energy)
        if self._response_shape is None:
            self._response_shape = _slice_around(energy, found, _SHAPE_LAGS)
        elif (
            0 < abs(found - self._delay_tracker.lag) <= _SHAPE_LAGS // 2
            and not self._delay_tracker.has_two_clocks
        ):
            self._recent_jumps = [*self._recent_jumps[-3:], 1 if found > self._delay_tracker.lag else -1]
        self.delay = max(0, found - self._onset_tap)
        if self._follow:
            self._delay_tracker.lock(found, self._delayed_window, d)
            self._correlation_monitor = _CorrelationMonitor(
                _correlation(
                    self._delayed_window(self._delay_tracker.lag, self._delay_tracker.drift)[found:],
                    d[found:],
                )
            )

    def _find_onset(self, energy: Array) -> int:
        """Return the lag of the response's onset, matched to the shape of the earlier response if one is
        known.
        """
        found = onset(energy)
        if self._response_shape is not None:
            match = np.correlate(_slice_around(energy, found, 2 * _SHAPE_LAGS), self._response_shape)
            found += int(match.argmax()) - _SHAPE_LAGS
        return min(max(found, 0), self._max_lag)


class _CorrelationMonitor:
    """Detects within a few blocks that d no longer correlates with x, much sooner than a search would."""

    def __init__(self, correlation: float) -> None:
        self._usual_correlation = correlation
        # Over this many frames, a fall to half the usual correlation is five standard deviations.
        self._frames_per_check = 100 / max(correlation**2, 1e-6)
        self._sums = np.zeros(4)

    def is_still_correlated(self, x: Array, d: Array) -> bool:
        self._sums += np.array([len(x), x @ d, x @ x, d @ d])
        frames, xd, xx, dd = self._sums
        if frames < self._frames_per_check:
            return True
        self._sums = np.zeros(4)
        return bool(
            xd * np.sign(self._usual_correlation) > abs(self._usual_correlation) / 2 * np.sqrt(xx * dd)
        )


def _correlation(x: Array, d: Array) -> float:
    return float(x @ d / max(np.sqrt((x @ x) * (d @ d)), 1e-30))


def _slice_around(energy: Array, lag: int, half_width: int) -> Array:
    return np.pad(energy, half_width)[lag : lag + 2 * half_width + 1]
