"""Groups and verdict while a run goes on. They can take seconds, so they have a thread of their own."""

import threading
import time
from collections.abc import Callable

from dqalms.results.outcome import Outcome
from dqalms.validation.findings import Validation

EVERY = 1.5  # seconds, at least
REST = 4  # times as long as the work took, so that it has a fifth of a core


class Referee:
    def __init__(self, result_so_far: Callable[[], Outcome]) -> None:
        self._result_so_far = result_so_far
        self._thread: threading.Thread | None = None
        self._due: float | None = None
        self.latest: Outcome | None = None
        self.listeners: list[Callable[[Outcome], None]] = []  # of each judged result, on the referee's thread

    @property
    def judgement(self) -> Validation | None:
        return self.latest.judgement if self.latest else None

    def tend(self, now: float) -> None:
        """On the hub's thread."""
        if self._due is None:
            self._due = now + EVERY
        if now >= self._due and not (self._thread and self._thread.is_alive()):
            self._due = now + EVERY
            self._thread = threading.Thread(target=self._judge, args=[self._result_so_far()], daemon=True)
            self._thread.start()

    def _judge(self, result: Outcome) -> None:
        began = time.thread_time()  # not the clock's, or a busy machine would put off every warning
        result.judge()
        self.latest = result
        for listener in self.listeners:
            listener(result)
        self._due = time.monotonic() + max(EVERY, REST * (time.thread_time() - began))
