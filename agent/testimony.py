"""Evidence on its way to the coordinator: in parts that fit a message, and no faster than a link bears."""

import math
from collections.abc import Callable, Sequence

PART = 2**19  # bytes
EVERY = 1.0  # seconds, at least
RATE, LOOPBACK_RATE = 200_000, 2_000_000  # bytes a second: that of a long filter goes less often


class Testimony:
    def __init__(self) -> None:
        self._pieces: Sequence[bytes | memoryview] = ()
        self._size = self._sent = 0
        self._due, self._is_last = 0.0, False

    @property
    def is_under_way(self) -> bool:
        return self._sent < self._size

    def start_over(self) -> None:
        """At once, and with the latest evidence."""
        self._pieces, self._size, self._sent, self._due = (), 0, 0, 0.0

    def next_part(
        self, gather: Callable[[], Sequence[bytes | memoryview]], now: float, is_last: bool
    ) -> tuple[bytes, int, int] | None:
        """The part, where it begins, and the size of the whole. None if nothing is due.

        The evidence that `is_last` goes with no pause, and once.
        """
        if now < self._due and not (is_last and self.is_under_way):
            return None
        if not self.is_under_way:
            self._pieces, self._sent, self._is_last = gather(), 0, is_last
            self._size = sum(map(len, self._pieces))
        part, start = [], self._sent
        for piece in self._pieces:
            part.append(piece[max(0, start) : max(0, start + PART)])
            start -= len(piece)
        return b"".join(part), self._sent, self._size

    def mark_sent(self, size: int, now: float, is_loopback: bool) -> None:
        self._sent += size
        pause = size / (LOOPBACK_RATE if is_loopback else RATE)
        if not self.is_under_way:
            self._pieces, pause = (), math.inf if self._is_last else max(pause, EVERY)
        self._due = now + pause
