"""Keep a results folder up to date while its run is in progress."""

import contextlib
import logging
import math
import threading
import time

from dqalms.errors import RunError
from dqalms.results.files import setting_files
from dqalms.results.folder import ResultsFolder
from dqalms.results.result import make_result
from dqalms.results.state import Findings, RunState

from ..core.coordinator import Coordinator

log = logging.getLogger(__name__)

SNAPSHOT_INTERVAL = 5.0  # the fewest seconds between two snapshots


class Recorder:
    """An observer that saves the telemetry to disk at intervals, and only then lets the agents discard it."""

    def __init__(self, coordinator: Coordinator, folder: ResultsFolder, every: float) -> None:
        self._coordinator = coordinator
        self._status = coordinator.status
        self._folder = folder
        self._every = every
        self._next_save_at = 0.0
        self._scenario: object = None  # the scenario that was last written
        self._saved_change_count = 0  # the number of changes that were last written
        self._is_failing = False

    def __call__(self, now: float) -> None:
        has_news = self._count_changes() != self._saved_change_count and not self._is_failing
        if (now >= self._next_save_at or has_news) and self._status.phase == "running":
            self._next_save_at = now + self._every
            self.save()

    def save(self) -> None:
        scenario, folder = self._status.scenario, self._folder
        try:
            folder.write_curve(self._status.curve, scenario)
            if scenario is not self._scenario or self._count_changes() != self._saved_change_count:
                folder.write_all(setting_files(scenario, self._status.journal, folder.path))
                self._scenario, self._saved_change_count = scenario, self._count_changes()
            if not self._coordinator.owns_agents:  # only agents that outlive the coordinator can be resumed
                self._coordinator.checkpoint().write(folder)
        except (OSError, RunError) as error:  # a full disk must not stop the network
            if not self._is_failing:
                log.warning("Cannot save to %s (%s); the run goes on.", folder.path, error)
            self._is_failing = True
            return
        self._is_failing = False
        self._coordinator.mark_saved()

    def _count_changes(self) -> int:
        return len(self._status.journal.changes) if self._status.journal else 0


class SnapshotWriter:
    """A listener of the validator that writes the results so far, so that a copy of the folder is
    complete.
    """

    def __init__(self, folder: ResultsFolder, every: float) -> None:
        self._folder, self._every = folder, max(every, SNAPSHOT_INTERVAL)
        self._next_save_at = 0.0
        self._write_lock = threading.Lock()

    def __call__(self, state: RunState, findings: Findings) -> None:
        # The recorder already reports a full disk.
        with self._write_lock, contextlib.suppress(OSError, RunError):
            if time.monotonic() >= self._next_save_at and any(
                agent.state == "running" for agent in state.agents
            ):
                self._next_save_at = time.monotonic() + self._every
                self._folder.write_findings(make_result(state, findings))

    def close(self) -> None:
        """Stop writing snapshots, so that none can replace the final results."""
        with self._write_lock:
            self._next_save_at = math.inf
