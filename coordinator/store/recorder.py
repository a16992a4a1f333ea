"""Puts telemetry on disk as it comes, and only then lets the agents forget it."""

import contextlib
import logging
from collections.abc import Callable

from dqalms.errors import InputError, RunError

from ..hub.hub import Hub
from .changes import read_changes, write_changes
from .folder import Folder

log = logging.getLogger(__name__)


class Recorder:
    def __init__(
        self, hub: Hub, folder: Folder, every: float, also: Callable[[], None] | None = None
    ) -> None:
        self._hub, self._folder, self._every, self._also = hub, folder, every, also
        self._due = 0.0
        self._written: object = None
        self._failing = False
        self._changes = 0  # as many as were last written
        if hub.membership.phase == "running":  # it goes on from a saved state, and so does its journal
            with contextlib.suppress(InputError):
                hub.overview.journal = read_changes(folder.path)

    def __call__(self, now: float) -> None:
        journal = self._hub.overview.journal
        has_news = journal is not None and len(journal.changes) != self._changes and not self._failing
        if (now >= self._due or has_news) and self._hub.membership.phase == "running":
            self._due = now + self._every
            self.save()

    def save(self) -> None:
        scenario, telemetry = self._hub.membership.scenario, self._hub.telemetry
        try:
            self._folder.write_curve(telemetry.curve, scenario)
            if scenario is not self._written:
                self._folder.write_scenario(scenario)
                self._written = scenario
            if (journal := self._hub.overview.journal) and len(journal.changes) != self._changes:
                write_changes(self._folder, journal)
                self._changes = len(journal.changes)
            if self._also is not None:
                self._also()
        except (OSError, RunError) as error:  # a full disk must not stop the network
            if not self._failing:
                log.warning("Cannot save to %s (%s); the run goes on.", self._folder.path, error)
            self._failing = True
            return
        self._failing = False
        telemetry.mark_saved()
