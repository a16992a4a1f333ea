"""The verdict while a run goes on. A long filter's takes seconds, so it has a thread of its own."""

import threading
import time
from collections.abc import Callable

from dqalms.results.judging.judgement import Judgement
from dqalms.results.result import Result

EVERY = 2.0  # seconds, at least
REST = 9  # times as long as the work took, so that it has a tenth of a core


class Referee:
    def __init__(self, result_so_far: Callable[[], Result]) -> None:
        self._result_so_far = result_so_far
        self._thread: threading.Thread | None = None
        self._due: float | None = None
        self.latest: Judgement | None = None

    def tend(self, now: float) -> None:
        """On the hub's thread, while measured inputs run."""
        if self._due is None:
            self._due = now + EVERY
        if now >= self._due and not (self._thread and self._thread.is_alive()):
            self._due = now + EVERY
            self._thread = threading.Thread(target=self._judge, args=[self._result_so_far()], daemon=True)
            self._thread.start()

    def _judge(self, result: Result) -> None:
        began = time.monotonic()
        result.judge()
        ended = time.monotonic()
        self.latest, self._due = result.judgement, ended + max(EVERY, REST * (ended - began))
