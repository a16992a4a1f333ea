"""Work too slow for the coordinator's thread."""

import threading
import time
from collections.abc import Callable
from typing import Generic, TypeVar

from dqalms.results.state import Findings, RunState, validate_run

VALIDATE_EVERY = 1.5  # seconds, at least
REST = 4  # times as long as a validation took, so that it has a fifth of a core

Question = TypeVar("Question")
Answer = TypeVar("Answer")


class Background(Generic[Question, Answer]):
    """Answers one question at a time. Those asked meanwhile are dropped, so nothing piles up."""

    def __init__(self, work: Callable[[Question], Answer]) -> None:
        self._work = work
        self._thread: threading.Thread | None = None
        self._asked: Question | None = None
        self._answered: tuple[Question, Answer] | None = None

    def answer(self, question: Question) -> Answer | None:
        """None until it is ready: ask again."""
        if question != self._asked and not (self._thread and self._thread.is_alive()):
            self._asked = question
            self._thread = threading.Thread(target=self._run, args=[question], daemon=True)
            self._thread.start()
        answered = self._answered
        return answered[1] if answered is not None and answered[0] == question else None

    def wait_for(self, question: Question) -> Answer:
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
        self.listeners: list[Callable[[RunState, Findings], None]] = []  # called on the validator's thread

    def poll(self, now: float) -> None:
        if self._due is None:
            self._due = now + VALIDATE_EVERY
        if now >= self._due and not (self._thread and self._thread.is_alive()):
            self._due = now + VALIDATE_EVERY
            self._thread = threading.Thread(target=self._validate, args=[self._snapshot()], daemon=True)
            self._thread.start()

    def _validate(self, state: RunState) -> None:
        began = time.thread_time()  # not the clock's, or a busy machine would put off every warning
        self.latest = validate_run(state)
        for listener in self.listeners:
            listener(state, self.latest)
        self._due = time.monotonic() + max(VALIDATE_EVERY, REST * (time.thread_time() - began))
