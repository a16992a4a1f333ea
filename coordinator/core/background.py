"""Run slow computations on background threads, so that the coordinator's loop does not stall."""

import threading
import time
from collections.abc import Callable
from typing import Generic, TypeVar

from dqalms.results.state import Findings, RunState, validate_run

VALIDATE_EVERY = 1.5  # the fewest seconds between two validations
REST = 4  # the pause is this many times as long as the last validation, which limits it to a fifth of a core

Question = TypeVar("Question")
Answer = TypeVar("Answer")


class Background(Generic[Question, Answer]):
    """Computes a function on a background thread, and caches its latest result.

    Requests that arrive during a computation are dropped, so work does not pile up.
    """

    def __init__(self, work: Callable[[Question], Answer]) -> None:
        self._work = work
        self._thread: threading.Thread | None = None
        self._asked: Question | None = None
        self._answered: tuple[Question, Answer] | None = None

    def answer(self, question: Question) -> Answer | None:
        """Return the result for this argument if it is ready.

        Otherwise start computing it and return None.
        """
        if question != self._asked and not (self._thread and self._thread.is_alive()):
            self._asked = question
            self._thread = threading.Thread(target=self._run, args=[question], daemon=True)
            self._thread.start()
        answered = self._answered
        return answered[1] if answered is not None and answered[0] == question else None

    def wait_for(self, question: Question) -> Answer:
        """Return the result for this argument, and compute it on the calling thread if it is not cached."""
        answered = self._answered
        return answered[1] if answered is not None and answered[0] == question else self._work(question)

    def _run(self, question: Question) -> None:
        self._answered = question, self._work(question)


class BackgroundValidator:
    """Keeps the groups and the verdict up to date while a run goes on."""

    def __init__(self, snapshot: Callable[[], RunState]) -> None:
        self._snapshot = snapshot
        self._thread: threading.Thread | None = None
        self._due: float | None = None
        self.latest = Findings()
        # They are called on the validator's thread.
        self.listeners: list[Callable[[RunState, Findings], None]] = []

    def poll(self, now: float) -> None:
        if self._due is None:
            self._due = now + VALIDATE_EVERY
        if now >= self._due and not (self._thread and self._thread.is_alive()):
            self._due = now + VALIDATE_EVERY
            self._thread = threading.Thread(target=self._validate, args=[self._snapshot()], daemon=True)
            self._thread.start()

    def _validate(self, state: RunState) -> None:
        # Processor time, since by the wall clock a busy machine would delay every warning.
        began = time.thread_time()
        self.latest = validate_run(state)
        for listener in self.listeners:
            listener(state, self.latest)
        self._due = time.monotonic() + max(VALIDATE_EVERY, REST * (time.thread_time() - began))
