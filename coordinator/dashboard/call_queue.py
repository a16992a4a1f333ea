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
REPLY_TIMEOUT = 10.0  # seconds to wait for the coordinator's answer
TIME_PER_TICK = 0.02  # seconds of each tick, after which the remaining calls wait for the next tick


class CoordinatorBusy(Exception):
    """The coordinator did not run the call in time, so the call was cancelled."""


class CallQueue:
    """A queue of functions that the web server asks the coordinator's thread to run."""

    def __init__(self) -> None:
        self._pending_calls: queue.Queue[tuple[Callable[[], Any], Future[Any]]] = queue.Queue(MAX_WAITING)
        self._last_run_at = time.monotonic()

    @property
    def is_responsive(self) -> bool:
        return time.monotonic() < self._last_run_at + REPLY_TIMEOUT

    def run_pending(self, now: float) -> None:
        """Run the waiting calls. The coordinator's thread calls this at each tick."""
        self._last_run_at = now
        until = time.monotonic() + TIME_PER_TICK
        while not self._pending_calls.empty() and time.monotonic() < until:
            work, answer = self._pending_calls.get()
            if answer.set_running_or_notify_cancel():
                try:
                    answer.set_result(work())
                except Exception as error:  # the caller handles the error, and the network keeps running
                    answer.set_exception(error)

    async def call(self, work: Callable[[], T]) -> T:
        """Run `work` on the coordinator's thread, and return its result or raise its exception."""
        answer: Future[T] = Future()
        try:
            self._pending_calls.put_nowait((work, answer))
        except queue.Full:
            raise CoordinatorBusy from None
        awaited = asyncio.wrap_future(answer)
        await asyncio.wait([awaited], timeout=REPLY_TIMEOUT)
        if answer.cancel():
            raise CoordinatorBusy
        return await awaited


class CachedValue(Generic[T]):
    """Caches an asynchronous value, so that it is computed on demand and at most once in each period."""

    def __init__(self, make: Callable[[], Awaitable[T]], period: float) -> None:
        self._make, self._period = make, period
        self._pending_value: asyncio.Future[T] | None = None
        self._expires_at = -math.inf

    def expire(self) -> None:
        self._pending_value, self._expires_at = None, -math.inf

    async def latest(self) -> T:
        if self._pending_value is None or (
            self._pending_value.done() and time.monotonic() >= self._expires_at
        ):
            self._pending_value, self._expires_at = (
                asyncio.ensure_future(self._make()),
                time.monotonic() + self._period,
            )
        return await asyncio.shield(self._pending_value)

    async def next(self) -> T:
        """Wait for the current period to end and return the next value.

        This paces clients that poll in a loop.
        """
        if self._pending_value is not None and self._pending_value.done():
            due = self._expires_at
            await asyncio.sleep(due - time.monotonic())
            if self._expires_at == due:  # a timer may fire a little early
                self._expires_at = -math.inf
        return await self.latest()
