"""Finding the frames that a stream has lost."""

import math

from .capture import CapturedBlock

_WINDOW = 1.0  # seconds


class LossMeter:
    """Counts frames against the clock, since they can vanish with no overflow flag.

    A block may be late for many reasons, and then the next ones catch up. Lost frames make all
    later blocks late, so the test is on the least lateness in each second. From one second to the
    next, the drift between the card's clock and the computer's is too small to matter.
    """

    def __init__(self, sample_rate: float) -> None:
        self._rate = sample_rate
        self._next: int | None = None
        self._window_end: float | None = None
        self._least = self._least_before = math.inf

    def lost_before(self, block: CapturedBlock) -> int:
        frames = block.samples.shape[1]
        lost = 0 if self._next is None else block.position - self._next
        self._next = block.position + frames
        if block.glitch:  # the flag gives no size; the clock will tell if it was more than a block
            lost += frames
            self._least += frames / self._rate
            self._least_before += frames / self._rate

        self._least = min(self._least, block.time - self._next / self._rate)
        if self._window_end is None:
            self._window_end = self._next + _WINDOW * self._rate
        elif self._next >= self._window_end:
            slip = (self._least - self._least_before) * self._rate
            if slip > 1.5 * frames:
                lost += round(slip)
            self._least_before, self._least = self._least, math.inf
            self._window_end = self._next + _WINDOW * self._rate
        return lost
