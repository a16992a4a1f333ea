"""Scores that the coordinator has not yet put on disk. Past its bound, the oldest go."""

from collections import deque

from dqalms.node.scoring import EMSE
from dqalms.numeric import Array
from dqalms.wire.messages import MAX_SCORE_ROWS, Scores

MAX_ROWS = 2**18  # 8 MB: 43 minutes at 100 rounds a second
_NUMBER = 8  # bytes
_BATCH_ROWS = 4096


class Backlog:
    def __init__(self, max_rows: int = MAX_ROWS) -> None:
        self._max_rows = max_rows
        self._batches: deque[Scores] = deque()
        self._rows = 0
        self._sent = 0  # the round below which all was sent on this connection

    def add(self, first_round: int, scores: Array) -> None:
        scores = scores.astype("<f8")
        batch = Scores(first_round, scores[:, :EMSE].tobytes(), scores[:, EMSE].tobytes())
        last = self._batches[-1] if self._batches else None
        if last and _end(last) == first_round and _length(last) + len(scores) <= _BATCH_ROWS:
            self._batches.pop()
            batch = Scores(last.first_round, last.rows + batch.rows, last.emse + batch.emse)
        self._batches.append(batch)
        self._rows += len(scores)
        while self._rows > self._max_rows:
            self._drop_oldest()

    def unsent(self) -> tuple[tuple[Scores, ...], bool]:
        """As much as one report holds, and whether that is all."""
        chosen: list[Scores] = []
        room = MAX_SCORE_ROWS
        for batch in self._batches:
            if _end(batch) > self._sent:
                first = max(batch.first_round, self._sent)
                room -= _end(batch) - first
                if room < 0 or len(chosen) == 1000:
                    return tuple(chosen), False
                sent = (first - batch.first_round) * _NUMBER
                chosen.append(Scores(first, batch.rows[sent * EMSE :], batch.emse[sent:]))
        return tuple(chosen), True

    def mark_sent(self, batches: tuple[Scores, ...]) -> None:
        if batches:
            self._sent = _end(batches[-1])

    def rewind(self) -> None:
        """A new connection: what was in flight on the old one may be lost."""
        self._sent = 0

    def release(self, saved: int) -> None:
        while self._batches and _end(self._batches[0]) <= saved:
            self._drop_oldest()

    def _drop_oldest(self) -> None:
        self._rows -= _length(self._batches.popleft())


def _end(batch: Scores) -> int:
    return batch.first_round + _length(batch)


def _length(batch: Scores) -> int:
    return len(batch.emse) // _NUMBER
