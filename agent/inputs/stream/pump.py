"""A thread that takes a stream's samples as they come, and holds a bounded number of them."""

import threading
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dqalms.numeric import Array
from dqalms.plugins.blame import blaming_plugins
from dqalms.recordings.track import LARGEST

CAPACITY = 2**17  # samples, unless a round needs more
STALL = 2.0  # seconds without a sample,
UNUSUAL = 3.0  # and so many times the stream's usual pause: a slow sensor has not stalled
PAUSE_KEPT = 0.9  # of the usual pause, at each piece


class Piece(NamedTuple):
    samples: Array  # (count, 2): x and d, both NaN where one was bad. With none it is a sign of life.
    problem: str = ""  # until the next piece
    clipped: int = 0


class Pump:
    def __init__(self, pieces: Iterator[Piece], dtype: type, can_wait: bool) -> None:
        """A producer that `can_wait` is held up while the pump is full. Of another, the oldest samples go."""
        self._dtype, self._can_wait = dtype, can_wait
        self._gap = np.full(2, np.nan, dtype).tobytes()
        self._held, self._capacity = bytearray(), CAPACITY
        self._changed = threading.Condition()
        self._waiting_since: float | None = time.perf_counter()
        self._usual_pause = 0.0
        self._failure: BaseException | None = None
        self.has_ended = self.was_read = False
        self.problem = ""
        self.lost = self.clipped = self.good = 0
        threading.Thread(target=self._run, args=[pieces], daemon=True).start()

    def __len__(self) -> int:
        return len(self._held) // len(self._gap)

    @property
    def has_failed(self) -> bool:
        return self._failure is not None

    @property
    def is_stalled(self) -> bool:
        since = self._waiting_since
        return since is not None and time.perf_counter() - since > max(STALL, UNUSUAL * self._usual_pause)

    def holds(self, count: int) -> bool:
        """Whether so many samples are there, or all that will come. Raises a failure once it is reached."""
        with self._changed:
            self._capacity = max(self._capacity, 2 * count)
            if len(self) >= count:
                return True
            if self._failure is not None:
                raise self._failure
            self._changed.notify()  # there may be more room now
            return self.has_ended

    def peek(self, count: int) -> Array:
        """(2, count), or fewer."""
        with self._changed:
            return np.frombuffer(self._held[: count * len(self._gap)], self._dtype).reshape(-1, 2).T

    def take(self, count: int) -> Array:
        with self._changed:
            samples, self.was_read = self.peek(count), True
            del self._held[: samples.nbytes]
            if len(self) < self._capacity // 2:
                self._changed.notify()
        return samples

    def _run(self, pieces: Iterator[Piece]) -> None:
        try:
            with blaming_plugins(), np.errstate(all="ignore"):
                for piece in pieces:
                    self._put(piece)
        except BaseException as error:
            self._failure = error
        self.has_ended, self._waiting_since, self.problem = True, None, ""

    def _put(self, piece: Piece) -> None:
        had_stalled, pause = self.is_stalled, time.perf_counter() - (self._waiting_since or 0)
        self._usual_pause, self._waiting_since = max(PAUSE_KEPT * self._usual_pause, pause), None
        bad = int(np.isnan(piece.samples[:, 0]).sum())
        with self._changed:
            if self._can_wait:
                self._changed.wait_for(lambda: len(self) < self._capacity)
            elif len(self) >= self._capacity:
                dropped = len(self) // 2
                self._held[: dropped * len(self._gap)] = self._gap
                self.lost += dropped * self.was_read
            if had_stalled and self.good:  # the system went on meanwhile, so the delay line is out of date
                self._held += self._gap
            self._held += piece.samples.astype(self._dtype, copy=False).tobytes()
            self.lost, self.good = self.lost + bad, self.good + len(piece.samples) - bad
            self.problem, self.clipped = piece.problem, self.clipped + piece.clipped
        self._waiting_since = time.perf_counter()


def with_gaps(samples: Array) -> Array:
    """In place: a row with anything wrong in it is missing as a whole, so that x never shifts against d."""
    samples[~(np.abs(samples) < LARGEST).all(axis=1)] = np.nan
    return samples
