"""Hold an agent's scores and sufficient statistics until they have been sent to the coordinator."""

import math
from collections import deque
from collections.abc import Callable, Sequence

from dqalms.node.scoring import EMSE, MSD_BEFORE
from dqalms.numeric import Array
from dqalms.wire.messages import MAX_SCORE_ROWS, Scores

MAX_ROWS = 2**18  # 10 MB, or 43 minutes at 100 rounds a second
_FLOAT_BYTES = 8  # bytes
_BATCH_ROWS = 4096
PART_BYTES = 2**19  # bytes
MIN_UPLOAD_INTERVAL = 1.0  # the fewest seconds between two uploads of the statistics
# Uploads are limited to these bytes a second, so a long filter's statistics are sent less often.
NETWORK_RATE, LOOPBACK_RATE = 200_000, 2_000_000


class ScoreBacklog:
    """The scores that the coordinator has not yet saved to disk. When it is full, the oldest are dropped."""

    def __init__(self, max_rows: int = MAX_ROWS) -> None:
        self._max_rows = max_rows
        self._batches: deque[Scores] = deque()
        self._rows = 0
        self._sent = 0  # all rounds before this one have been sent on the current connection

    def add(self, first_round: int, scores: Array) -> None:
        scores = scores.astype("<f8")
        batch = Scores(first_round, *(scores[:, part].tobytes() for part in (slice(EMSE), EMSE, MSD_BEFORE)))
        last = self._batches[-1] if self._batches else None
        if last and _end_round(last) == first_round and _round_count(last) + len(scores) <= _BATCH_ROWS:
            self._batches.pop()
            batch = Scores(
                last.first_round,
                last.rows + batch.rows,
                last.emse + batch.emse,
                last.msd_before + batch.msd_before,
            )
        self._batches.append(batch)
        self._rows += len(scores)
        while self._rows > self._max_rows:
            self._drop_oldest()

    def unsent(self) -> tuple[tuple[Scores, ...], bool]:
        """Return as many unsent scores as fit in one report, and whether those are all of them."""
        chosen: list[Scores] = []
        room = MAX_SCORE_ROWS
        for batch in self._batches:
            if _end_round(batch) > self._sent:
                first = max(batch.first_round, self._sent)
                room -= _end_round(batch) - first
                if room < 0 or len(chosen) == 1000:
                    return tuple(chosen), False
                sent = (first - batch.first_round) * _FLOAT_BYTES
                chosen.append(
                    Scores(first, batch.rows[sent * EMSE :], batch.emse[sent:], batch.msd_before[sent:])
                )
        return tuple(chosen), True

    def mark_sent(self, batches: tuple[Scores, ...]) -> None:
        if batches:
            self._sent = _end_round(batches[-1])

    def rewind(self) -> None:
        """Mark all scores as unsent after a reconnection, since messages on the old connection may
        be lost.
        """
        self._sent = 0

    def release(self, saved: int) -> None:
        """Drop the scores of the rounds before `saved`, which the coordinator has written to disk."""
        while self._batches and _end_round(self._batches[0]) <= saved:
            self._drop_oldest()

    def _drop_oldest(self) -> None:
        self._rows -= _round_count(self._batches.popleft())


def _end_round(batch: Scores) -> int:
    return batch.first_round + _round_count(batch)


def _round_count(batch: Scores) -> int:
    return len(batch.emse) // _FLOAT_BYTES


class StatisticsUploader:
    """Sends the sufficient statistics in parts that each fit in a message, at a limited rate."""

    def __init__(self) -> None:
        self._pieces: Sequence[bytes | memoryview] = ()
        self._size = self._sent = 0
        self._next_send_at, self._is_last = 0.0, False

    @property
    def is_under_way(self) -> bool:
        return self._sent < self._size

    def start_over(self) -> None:
        """Discard the current upload, and send the latest statistics at once."""
        self._pieces, self._size, self._sent, self._next_send_at = (), 0, 0, 0.0

    def next_part(
        self, gather: Callable[[], Sequence[bytes | memoryview]], now: float, is_last: bool
    ) -> tuple[bytes, int, int] | None:
        """Return the next part, its offset and the size of the whole upload, or None if nothing is due.

        The final statistics of a run (`is_last`) are sent only once, with no pause between their parts.
        """
        if now < self._next_send_at and not (is_last and self.is_under_way):
            return None
        if not self.is_under_way:
            self._pieces, self._sent, self._is_last = gather(), 0, is_last
            self._size = sum(map(len, self._pieces))
        part, start = [], self._sent
        for piece in self._pieces:
            part.append(piece[max(0, start) : max(0, start + PART_BYTES)])
            start -= len(piece)
        return b"".join(part), self._sent, self._size

    def mark_sent(self, size: int, now: float, is_loopback: bool) -> None:
        self._sent += size
        pause = size / (LOOPBACK_RATE if is_loopback else NETWORK_RATE)
        if not self.is_under_way:
            self._pieces, pause = (), math.inf if self._is_last else max(pause, MIN_UPLOAD_INTERVAL)
        self._next_send_at = now + pause
