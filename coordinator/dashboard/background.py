"""Work too slow for the hub's thread."""

import threading
from collections.abc import Callable
from typing import Generic, TypeVar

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

    def _run(self, question: Question) -> None:
        self._answered = question, self._work(question)
