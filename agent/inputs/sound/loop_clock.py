"""Following a probe's loop to a fraction of a sample, where one clock plays and another records."""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from dqalms.numeric import Array
from dqalms.signals.clocks import BEFORE, LAGS, Glimpse, glimpse, shift, steady_drift

PARTS = 6  # of a window, whose responses are compared for a first idea of the drift
SLIDING = 0.15  # samples: a loop that has moved by more has two clocks, even if it is one device
JUMP = 0.75  # samples in one window, beyond what was foreseen: a lost block, and no drift
MEMORY = 16  # windows, over which the drift is averaged. Crystals change with their temperature.
KEPT = 0.9  # of the usual response, at each window
FRACTIONS = np.arange(-10, 10) / 20

# x for each sample of the latest window, given the lag at its end and the drift.
Delayed: TypeAlias = Callable[[float, float], Array]


class LoopClock:
    def __init__(self, has_two_clocks: bool, reference: Sequence[float], onset_tap: int) -> None:
        self.is_sliding = has_two_clocks
        self.lag = 0.0  # of the response's onset, now
        self.drift = 0.0  # see `dqalms.signals.clocks`
        self._windows = 2  # that the drift rests on; the first idea counts for two
        self._usual: Glimpse | None = None
        if has_two_clocks and any(reference):
            near = np.pad(reference, (BEFORE, LAGS))[onset_tap : onset_tap + LAGS]
            self._usual = Glimpse(0, np.fft.fft(near, 2 * LAGS), np.ones(2 * LAGS))

    def lock(self, onset: int, delayed: Delayed, d: Array) -> None:
        """`onset` is the whole lag at which a search found the response, in the middle of this window."""
        if self._windows == 2:
            self._guess_drift(delayed(onset, 0.0), d)
        self.lag = onset + self.drift * len(d) / 2
        seen = glimpse(0, delayed(self.lag, self.drift), d)
        if self.is_sliding:  # any fraction of a sample is possible, so come back to the one of before
            later, weight = (0.0, 0.0) if self._usual is None else shift(self._usual, seen)
            self.lag += later if weight else _sharpest(seen)
            seen = glimpse(0, delayed(self.lag, self.drift), d)
        self._usual = seen

    def follow(self, delayed: Delayed, d: Array) -> bool:
        """Corrects the lag and the drift by this window. False if the response is not where it was."""
        assert self._usual is not None
        seen = glimpse(0, delayed(self.lag, self.drift), d)
        later, weight = shift(self._usual, seen)
        if not weight or abs(later) > JUMP:
            return False
        self.is_sliding |= abs(later) > SLIDING
        if self.is_sliding:
            # These two gains make a straight line that fits the k latest windows best.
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
    spectrum: Array = seen.spectrum * np.exp(2j * np.pi * np.fft.fftfreq(len(seen.spectrum)) * samples)
    return spectrum


def _sharpest(seen: Glimpse) -> float:
    """The fraction at which the response rings least. Every agent that sees it then samples it alike."""
    return float(
        min(FRACTIONS, key=lambda fraction: np.abs(np.fft.ifft(_earlier(seen, fraction)).real).sum())
    )
