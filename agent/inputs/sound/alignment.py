"""Align x with d by compensating for the delay between a sound card's output and its input.

The delay may be given, measured once, or tracked continuously.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from dqalms.numeric import Array
from dqalms.signals.clocks import BEFORE, HALF, LAGS, Glimpse, glimpse, shift, slid, steady_drift
from dqalms.signals.lag_finder import LagFinder, onset, place_taps

PARTS = 6  # a window is cut into this many parts, whose responses give the first estimate of the drift
SLIDING = 0.15  # samples; a delay that has moved by more than this shows two clocks, even within one device
JUMP = 0.75  # samples; an unexpected shift of more than this in one window is a lost block, and not drift
MEMORY = 16  # windows over which the drift is averaged, since a crystal's rate changes with its temperature
KEPT = 0.9  # the weight of the old average response when a new window is added
FRACTIONS = np.arange(-10, 10) / 20

# A function of the lag at the end of the latest window and of the drift. It returns the delayed x for each
# sample of that window.
Delayed: TypeAlias = Callable[[float, float], Array]
LONGEST_DELAY = 0.5  # seconds; the longest delay that a search can find
_WINDOW = 0.85  # seconds; with the longest delay it fills an FFT of 65,536 at 48 kHz
_SHAPE = 64  # lags on each side of the onset that are used to recognise the same response again


class LoopClock:
    """Tracks the delay and the clock drift between a probe's output and input, to a fraction of a sample."""

    def __init__(self, has_two_clocks: bool, reference: Sequence[float], onset_tap: int) -> None:
        self.is_sliding = has_two_clocks
        self.lag = 0.0  # the current lag of the response's onset, in samples
        self.drift = 0.0  # defined in `dqalms.signals.clocks`
        self._windows = 2  # windows behind the drift estimate; the first estimate counts as two
        self._usual: Glimpse | None = None
        if has_two_clocks and any(reference):
            near = np.pad(reference, (BEFORE, LAGS))[onset_tap : onset_tap + LAGS]
            self._usual = Glimpse(0, np.fft.fft(near, 2 * LAGS), np.ones(2 * LAGS))

    def lock(self, onset: int, delayed: Delayed, d: Array) -> None:
        """Start tracking from `onset`, the whole-sample lag that a search found for the middle of this
        window.
        """
        if self._windows == 2:
            self._guess_drift(delayed(onset, 0.0), d)
        self.lag = onset + self.drift * len(d) / 2
        seen = glimpse(0, delayed(self.lag, self.drift), d)
        if self.is_sliding:  # any fraction of a sample is possible, so return to the fraction used before
            later, weight = (0.0, 0.0) if self._usual is None else shift(self._usual, seen)
            self.lag += later if weight else _sharpest(seen)
            seen = glimpse(0, delayed(self.lag, self.drift), d)
        self._usual = seen

    def follow(self, delayed: Delayed, d: Array) -> bool:
        """Update the lag and the drift from this window.

        Return False if the response has jumped or vanished.
        """
        assert self._usual is not None
        seen = glimpse(0, delayed(self.lag, self.drift), d)
        later, weight = shift(self._usual, seen)
        if not weight or abs(later) > JUMP:
            return False
        self.is_sliding |= abs(later) > SLIDING
        if self.is_sliding:
            # These are the gains of an alpha-beta filter that fits a straight line to the k latest windows by
            # least squares.
            k = self._windows = min(self._windows + 1, MEMORY)
            faster = 6 / (k * (k + 1)) * later / len(d)
            self.lag += 2 * (2 * k - 1) / (k * (k + 1)) * later + faster * len(d) / 2
            self.drift += faster
        self._usual = seen._replace(spectrum=KEPT * self._usual.spectrum + (1 - KEPT) * _earlier(seen, later))
        return True

    def _guess_drift(self, x: Array, d: Array) -> None:
        part = len(d) // PARTS
        glimpses = [glimpse(at, x[at : at + part], d[at : at + part]) for at in range(0, PARTS * part, part)]
        self.is_sliding |= abs(steady_drift(glimpses)) * len(d) > SLIDING
        shifts = [later for later, weight in itertools.starmap(shift, itertools.pairwise(glimpses)) if weight]
        if self.is_sliding and shifts:
            self.drift = float(np.mean(shifts)) / part


def _earlier(seen: Glimpse, samples: float) -> Array:
    """Return the spectrum of the response advanced by `samples`, which may be a fraction."""
    spectrum: Array = seen.spectrum * np.exp(2j * np.pi * np.fft.fftfreq(len(seen.spectrum)) * samples)
    return spectrum


def _sharpest(seen: Glimpse) -> float:
    """Return the fractional delay at which the response rings least.

    Every agent that sees the same response then samples it at the same instants.
    """
    return float(
        min(FRACTIONS, key=lambda fraction: np.abs(np.fft.ifft(_earlier(seen, fraction)).real).sum())
    )


class BulkDelay:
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
        if min(delay, at_first) < HALF + 2:  # interpolation would need samples that have not arrived yet
            at_first, drift = max(0, round(delay)), 0.0
        return slid(self._memory, float(self._end - count - at_first), drift, count)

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
        self._reach, self._window = int(LONGEST_DELAY * sample_rate), int(_WINDOW * sample_rate)
        self.delay = 0 if follow else delay or 0
        self.locked = delay is not None and not follow
        self.misses = 0  # consecutive searches that found no correlation between x and d
        self._line = BulkDelay(max(self._reach + self._window + 4 * _SHAPE, self.delay))
        self._gathered: list[Array] = []
        # In a room, the direct sound may come well before the strongest reflection.
        self._onset_tap = max(min(taps // 8, 32), taps // 64)
        self._shape: Array | None = None
        if any(reference):
            self._onset_tap = onset(np.square(reference))
            self._shape = _around(np.square(reference), self._onset_tap, _SHAPE)
        # A search across a jump in the delay sees two responses. So the shape that it found is trusted only
        # once the next window agrees.
        self._is_shape_sure = self._shape is not None
        self._clock = LoopClock(has_two_clocks, reference, self._onset_tap)
        self._creep: list[int] = []
        self._guard = _Guard(1.0)

    @property
    def is_drifting(self) -> bool:
        """Whether the delay has jumped several times in one direction, which resampling cannot correct."""
        return abs(sum(self._creep)) >= 3

    @property
    def drift_ppm(self) -> float:
        return round(1e6 * self._clock.drift, 1)

    def interrupt(self) -> None:
        """Record that frames were lost. A duplex stream may resume with a different delay."""
        self._line.forget()
        if self._follow:
            self.locked = False
            self._gathered = []

    def align(self, samples: Array) -> Array:
        """Return a block of x and d, of shape (2, frames), with x delayed to match d."""
        x, d = samples
        self._line.push(x)
        clock = self._clock
        clock.lag += clock.drift * len(x) * self.locked
        if self._follow and self.locked and not self._is_in_place(d):
            self.locked = False
            self._gathered = []
        elif self._follow or not self.locked:
            self._gathered.append(samples)
            if len(self._gathered) * len(x) >= self._window:
                window, self._gathered = np.concatenate(self._gathered, axis=1)[:, -self._window :], []
                if self.locked and clock.follow(self._delayed, window[1]):
                    self._is_shape_sure = True
                else:
                    self._search(window)
        if not self.locked:
            return np.full_like(samples, np.nan)
        if not self._follow:
            return np.array([self._line.last(len(x), self.delay), d])
        delay = max(0.0, clock.lag - self._onset_tap)
        self.delay = round(delay)
        return np.array([self._line.last(len(x), delay, clock.drift), d])

    def _is_in_place(self, d: Array) -> bool:
        lag, drift = self._clock.lag, self._clock.drift
        return 0 <= lag <= self._reach and self._guard.holds(self._line.last(len(d), lag, drift), d)

    def _delayed(self, lag: float, drift: float) -> Array:
        return np.nan_to_num(self._line.last(self._window, lag, drift))

    def _search(self, samples: Array) -> None:
        """Search the window for the delay of d behind x, and lock on to it if one is found."""
        x, d = samples
        finder = LagFinder(self._reach, len(x))
        finder.add(x, d)
        energy = finder.energy(white=self._follow)[self._reach :]
        self.locked = bool(energy.any())
        self.misses = 0 if self.locked else self.misses + 1
        if not self.locked:
            return
        if not self._is_shape_sure:
            self._shape = None
        if not self._follow and self._shape is None and place_taps(energy, self._taps) == 0:
            return
        found = self._recognise(energy)
        if self._shape is None:
            self._shape = _around(energy, found, _SHAPE)
        elif 0 < abs(found - self._clock.lag) <= _SHAPE // 2 and not self._clock.is_sliding:
            self._creep = [*self._creep[-3:], 1 if found > self._clock.lag else -1]
        self.delay = max(0, found - self._onset_tap)
        if self._follow:
            self._clock.lock(found, self._delayed, d)
            self._guard = _Guard(
                _likeness(self._delayed(self._clock.lag, self._clock.drift)[found:], d[found:])
            )

    def _recognise(self, energy: Array) -> int:
        """Return the lag of the response's onset, matched to the shape of the earlier response if one is
        known.
        """
        found = onset(energy)
        if self._shape is not None:
            match = np.correlate(_around(energy, found, 2 * _SHAPE), self._shape)
            found += int(match.argmax()) - _SHAPE
        return min(max(found, 0), self._reach)


class _Guard:
    """Detects within a few blocks that d no longer correlates with x, much sooner than a search would."""

    def __init__(self, likeness: float) -> None:
        self._likeness = likeness
        # Over this many frames, a fall to half the usual correlation is five standard deviations.
        self._frames = 100 / max(likeness**2, 1e-6)
        self._sums = np.zeros(4)

    def holds(self, x: Array, d: Array) -> bool:
        self._sums += np.array([len(x), x @ d, x @ x, d @ d])
        frames, xd, xx, dd = self._sums
        if frames < self._frames:
            return True
        self._sums = np.zeros(4)
        return bool(xd * np.sign(self._likeness) > abs(self._likeness) / 2 * np.sqrt(xx * dd))


def _likeness(x: Array, d: Array) -> float:
    return float(x @ d / max(np.sqrt((x @ x) * (d @ d)), 1e-30))


def _around(energy: Array, lag: int, reach: int) -> Array:
    return np.pad(energy, reach)[lag : lag + 2 * reach + 1]
