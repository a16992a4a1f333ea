"""Makes every change, by hand, by the talk or from a journal, and records it. On the hub's thread."""

import logging
from collections import deque
from collections.abc import Sequence
from typing import Any

from dqalms.errors import InputError, did_you_mean

from ..hub.hub import Hub
from ..hub.journal import FORMAT, Change, Journal
from .controls import ACTIONS, Controls, check_keys
from .talk import Talk

log = logging.getLogger(__name__)

ALL_ACTIONS = (*ACTIONS, "talk")
# A replayed change may need an agent that is still starting, or still ending, on a slower machine.
PATIENCE = 20.0  # seconds


class Lectern:
    def __init__(self, hub: Hub, script: Sequence[Change] = ()) -> None:
        """The changes of `script` are made when their iterations come."""
        self._hub, self._controls = hub, Controls(hub)
        self.talk = Talk(hub, self._controls)
        self._script = deque(script)
        self._refused_since: float | None = None

    def apply(self, action: str, request: dict[str, Any]) -> str:
        """Says what was done, or raises InputError. Whoever makes a change takes over from a replay."""
        done = self._make(action, request)
        self._script.clear()
        return done

    def _make(self, action: str, request: dict[str, Any], at: int | None = None) -> str:
        """`at` is the round for which a journal has it."""
        membership, overview = self._hub.membership, self._hub.overview
        before, at = membership.scenario, membership.round if at is None else at
        if action not in ALL_ACTIONS:
            raise InputError(f"no action {action[:40]!r}: {did_you_mean(action, ALL_ACTIONS)}")
        if action == "talk":
            check_keys(request, ("step",))
            self._controls.check_running()
            done = self.talk.go(**request, at=at)
        else:
            done = self._controls.apply(action, request, at)
            self.talk.end()  # its sentence is no longer about this network
        journal = overview.journal = overview.journal or Journal(FORMAT, before, [])
        if not journal.is_full:
            journal.changes.append(Change(before.iteration_at(at), action, request))
        overview.changed = True
        return done

    def tend(self, now: float) -> None:
        self.talk.tend()
        membership = self._hub.membership
        if not self._script or membership.phase != "running":
            return
        change = self._script[0]
        if membership.round < (due := membership.scenario.round_at(change.at)):
            return
        try:
            # A new system is drawn for its iteration, so only the recorded one brings the same again.
            is_in_time = membership.round < due + self._controls.lead() / 2
            self._make(change.action, change.request, due if is_in_time else None)
        except InputError as error:
            self._refused_since = self._refused_since or now
            if now < self._refused_since + PATIENCE:
                return
            warning = f"The change at iteration {change.at:,} was left out of the replay ({error})."
            log.warning("%s", warning)
            self._hub.overview.notes.append(warning)
        self._script.popleft()
        self._refused_since = None

    def status(self) -> dict[str, Any]:
        return {"talk": self.talk.status(), "changes_to_replay": len(self._script)}
