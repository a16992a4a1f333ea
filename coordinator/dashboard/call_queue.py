"""The one way from the web server's thread to the coordinator's, which alone may touch the network."""

import asyncio
import math
import queue
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from typing import Any, Generic, TypeVar

T = TypeVar("T")

MAX_WAITING = 64
TIMEOUT = 10.0  # for the coordinator's answer
TURN = 0.02  # of each tick, after which the rest of the queue waits for the next


class Busy(Exception):
    """The coordinator did not take the question, and never will."""


class CallQueue:
    def __init__(self) -> None:
        self._waiting: queue.Queue[tuple[Callable[[], Any], Future[Any]]] = queue.Queue(MAX_WAITING)
        self._attended = time.monotonic()

    @property
    def is_attended(self) -> bool:
        return time.monotonic() < self._attended + TIMEOUT

    def attend(self, now: float) -> None:
        """On the coordinator's thread, each tick."""
        self._attended = now
        until = time.monotonic() + TURN
        while not self._waiting.empty() and time.monotonic() < until:
            work, answer = self._waiting.get()
            if answer.set_running_or_notify_cancel():
                try:
                    answer.set_result(work())
                except Exception as error:  # the asker's to deal with: the network runs on
                    answer.set_exception(error)

    async def ask(self, work: Callable[[], T]) -> T:
        """What `work` returns or raises on the coordinator's thread."""
        answer: Future[T] = Future()
        try:
            self._waiting.put_nowait((work, answer))
        except queue.Full:
            raise Busy from None
        awaited = asyncio.wrap_future(answer)
        await asyncio.wait([awaited], timeout=TIMEOUT)
        if answer.cancel():
            raise Busy
        return await awaited


class Shared(Generic[T]):
    """A value that is made at most once a period, however many ask, and not at all if nobody does."""

    def __init__(self, make: Callable[[], Awaitable[T]], period: float) -> None:
        self._make, self._period = make, period
        self._making: asyncio.Future[T] | None = None
        self._due = -math.inf

    def expire(self) -> None:
        self._making, self._due = None, -math.inf

    async def latest(self) -> T:
        if self._making is None or (self._making.done() and time.monotonic() >= self._due):
            self._making, self._due = asyncio.ensure_future(self._make()), time.monotonic() + self._period
        return await asyncio.shield(self._making)

    async def next(self) -> T:
        """Waits for the period to end, which paces those who ask again and again."""
        if self._making is not None and self._making.done():
            due = self._due
            await asyncio.sleep(due - time.monotonic())
            if self._due == due:  # a timer may fire a little early
                self._due = -math.inf
        return await self.latest()
