"""Run slow computations on background threads, so that the coordinator's loop does not stall."""

import threading
import time
from collections.abc import Callable
from typing import Generic, TypeVar

from dqalms.results.state import Findings, RunState, validate_run

VALIDATION_INTERVAL = 1.5  # the fewest seconds between two validations
# The pause is this many times as long as the last validation, which limits it to a fifth of a core.
PAUSE_RATIO = 4

Argument = TypeVar("Argument")
Value = TypeVar("Value")


class BackgroundTask(Generic[Argument, Value]):
    """Computes a function on a background thread, and caches its latest result.

    Requests that arrive during a computation are dropped, so work does not pile up.
    """

    def __init__(self, work: Callable[[Argument], Value]) -> None:
        self._work = work
        self._thread: threading.Thread | None = None
        self._requested_argument: Argument | None = None
        self._cached: tuple[Argument, Value] | None = None

    def result_if_ready(self, argument: Argument) -> Value | None:
        """Return the result for this argument if it is ready.

        Otherwise start computing it and return None.
        """
        if argument != self._requested_argument and not (self._thread and self._thread.is_alive()):
            self._requested_argument = argument
            self._thread = threading.Thread(target=self._run, args=[argument], daemon=True)
            self._thread.start()
        cached = self._cached
        return cached[1] if cached is not None and cached[0] == argument else None

    def wait_for(self, argument: Argument) -> Value:
        """Return the result for this argument, and compute it on the calling thread if it is not cached."""
        cached = self._cached
        return cached[1] if cached is not None and cached[0] == argument else self._work(argument)

    def _run(self, argument: Argument) -> None:
        self._cached = argument, self._work(argument)


class BackgroundValidator:
    """Keeps the groups and the verdict up to date while a run goes on."""

    def __init__(self, snapshot: Callable[[], RunState]) -> None:
        self._snapshot = snapshot
        self._thread: threading.Thread | None = None
        self._next_start_at: float | None = None
        self.latest = Findings()
        self.checked_at: float | None = None  # the time of the newest samples that the verdict covers
        self._checked_samples: object = None
        # They are called on the validator's thread.
        self.listeners: list[Callable[[RunState, Findings], None]] = []

    def poll(self, now: float) -> None:
        if self._next_start_at is None:
            self._next_start_at = now + VALIDATION_INTERVAL
        if now >= self._next_start_at and not (self._thread and self._thread.is_alive()):
            self._next_start_at = now + VALIDATION_INTERVAL
            self._thread = threading.Thread(target=self._validate, args=[self._snapshot(), now], daemon=True)
            self._thread.start()

    def wait(self) -> None:
        """Wait for the validation that is under way. Two at once would need twice the memory."""
        if self._thread is not None:
            self._thread.join()

    def _validate(self, state: RunState, now: float) -> None:
        # Processor time, since by the wall clock a busy machine would delay every warning.
        began = time.thread_time()
        findings = validate_run(state)
        samples = [
            each.statistics.stretches[-1].stop
            for each in state.agents
            if each.statistics and each.statistics.stretches
        ]
        if samples != self._checked_samples:
            self.checked_at, self._checked_samples = now, samples
        self.latest = findings
        for listener in self.listeners:
            listener(state, self.latest)
        self._next_start_at = time.monotonic() + max(
            VALIDATION_INTERVAL, PAUSE_RATIO * (time.thread_time() - began)
        )
