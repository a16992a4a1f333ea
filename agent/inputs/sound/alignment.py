"""Delaying x against d by the loop's delay, which may have to be measured, and measured again."""

from collections.abc import Sequence

import numpy as np

from dqalms.numeric import Array
from dqalms.signals.clocks import HALF, slid
from dqalms.signals.lag_finder import LagFinder, onset, place_taps

from .loop_clock import LoopClock

LONGEST_DELAY = 0.5  # seconds, where it is measured
_WINDOW = 0.85  # seconds; with the longest delay it fills an FFT of 65,536 at 48 kHz
_SHAPE = 64  # lags on each side of the onset by which a response is known again


class BulkDelay:
    """x, `delay` samples late. Its memory is bounded by the longest delay."""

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
        """The `count` samples pushed last, as they were earlier: by `delay` at their end."""
        at_first = delay - drift * count
        if min(delay, at_first) < HALF + 2:  # to interpolate would take samples that are yet to come
            at_first, drift = max(0, round(delay)), 0.0
        return slid(self._memory, float(self._end - count - at_first), drift, count)

    def forget(self) -> None:
        self._memory[: self._end] = np.nan


class Aligner:
    """Pairs each d with the x that belongs at the first tap, or with NaN while that is not known.

    `delay` is None to measure it once. With `follow`, for a white probe, it is measured all the time,
    and x is resampled if the loop has two clocks.
    A measured delay puts the response's onset at the same tap for every agent: a little way
    in, or where a `reference` response has it.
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
        self.misses = 0  # searches in a row that found no trace of x in d
        self._line = BulkDelay(max(self._reach + self._window + 4 * _SHAPE, self.delay))
        self._gathered: list[Array] = []
        # In a room, the direct sound may come well before the strongest reflection.
        self._onset_tap = max(min(taps // 8, 32), taps // 64)
        self._shape: Array | None = None
        if any(reference):
            self._onset_tap = onset(np.square(reference))
            self._shape = _around(np.square(reference), self._onset_tap, _SHAPE)
        # A search across a jump sees two responses, so its shape counts only once the next window agrees.
        self._is_shape_sure = self._shape is not None
        self._clock = LoopClock(has_two_clocks, reference, self._onset_tap)
        self._creep: list[int] = []
        self._guard = _Guard(1.0)

    @property
    def is_drifting(self) -> bool:
        """Whether the delay has jumped the same way several times, which no resampling can follow."""
        return abs(sum(self._creep)) >= 3

    @property
    def drift_ppm(self) -> float:
        return round(1e6 * self._clock.drift, 1)

    def interrupt(self) -> None:
        """Frames are missing here. A duplex stream may come back with another delay."""
        self._line.forget()
        if self._follow:
            self.locked = False
            self._gathered = []

    def align(self, samples: Array) -> Array:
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
        """The onset. Once a response is known, it is the lag that puts it where it was before."""
        found = onset(energy)
        if self._shape is not None:
            match = np.correlate(_around(energy, found, 2 * _SHAPE), self._shape)
            found += int(match.argmax()) - _SHAPE
        return min(max(found, 0), self._reach)


class _Guard:
    """Sees within a few blocks that d has stopped following x, long before a search would."""

    def __init__(self, likeness: float) -> None:
        self._likeness = likeness
        # Over this many frames, a fall to half the usual likeness is five standard deviations.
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
