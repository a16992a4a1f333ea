"""Pass calls from the web server's thread to the coordinator's thread, which alone may use the network."""

import asyncio
import math
import queue
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from typing import Any, Generic, TypeVar

T = TypeVar("T")

MAX_WAITING = 64
TIMEOUT = 10.0  # seconds to wait for the coordinator's answer
TIME_PER_TICK = 0.02  # seconds of each tick, after which the remaining calls wait for the next tick


class CoordinatorBusy(Exception):
    """The coordinator did not run the call in time, so the call was cancelled."""


class CallQueue:
    """A queue of functions that the web server asks the coordinator's thread to run."""

    def __init__(self) -> None:
        self._waiting: queue.Queue[tuple[Callable[[], Any], Future[Any]]] = queue.Queue(MAX_WAITING)
        self._last_run_at = time.monotonic()

    @property
    def is_responsive(self) -> bool:
        return time.monotonic() < self._last_run_at + TIMEOUT

    def run_pending(self, now: float) -> None:
        """Run the waiting calls. The coordinator's thread calls this at each tick."""
        self._last_run_at = now
        until = time.monotonic() + TIME_PER_TICK
        while not self._waiting.empty() and time.monotonic() < until:
            work, answer = self._waiting.get()
            if answer.set_running_or_notify_cancel():
                try:
                    answer.set_result(work())
                except Exception as error:  # the caller handles the error, and the network keeps running
                    answer.set_exception(error)

    async def call(self, work: Callable[[], T]) -> T:
        """Run `work` on the coordinator's thread, and return its result or raise its exception."""
        answer: Future[T] = Future()
        try:
            self._waiting.put_nowait((work, answer))
        except queue.Full:
            raise CoordinatorBusy from None
        awaited = asyncio.wrap_future(answer)
        await asyncio.wait([awaited], timeout=TIMEOUT)
        if answer.cancel():
            raise CoordinatorBusy
        return await awaited


class CachedValue(Generic[T]):
    """Caches an asynchronous value, so that it is computed on demand and at most once in each period."""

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
        """Wait for the current period to end and return the next value.

        This paces clients that poll in a loop.
        """
        if self._making is not None and self._making.done():
            due = self._due
            await asyncio.sleep(due - time.monotonic())
            if self._due == due:  # a timer may fire a little early
                self._due = -math.inf
        return await self.latest()
