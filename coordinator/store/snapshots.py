"""The summary and the estimates of a run that still goes, so that a copy of its folder is whole."""

import contextlib
import threading
import time

from dqalms.errors import RunError
from dqalms.results.outcome import Outcome

from .folder import Folder

LEAST_PERIOD = 5.0  # seconds


class Snapshots:
    """A listener of the referee, and so on its thread."""

    def __init__(self, folder: Folder, every: float) -> None:
        self._folder, self._every = folder, max(every, LEAST_PERIOD)
        self._due = 0.0
        self._writing = threading.Lock()

    def __call__(self, result: Outcome) -> None:
        # The recorder already complains of a full disk.
        with self._writing, contextlib.suppress(OSError, RunError):
            if time.monotonic() >= self._due and any(agent.state == "running" for agent in result.agents):
                self._due = time.monotonic() + self._every
                self._folder.write_findings(result)

    def close(self) -> None:
        """Before the final results are written, which no snapshot may then replace."""
        with self._writing:
            self._due = float("inf")
