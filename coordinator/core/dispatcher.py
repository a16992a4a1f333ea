"""Apply every change to a running network, and record it in the journal.

A change may come from a user, from the guided talk or from the replay of an earlier journal.
"""

import logging
from collections import deque
from typing import Any, Literal

from dqalms.errors import InputError, did_you_mean
from dqalms.results.journal import FORMAT, Change, Journal
from dqalms.warning import RunWarning

from .controls import ACTIONS, Controls, check_keys
from .launcher import Launcher
from .membership import Membership
from .status import NetworkStatus
from .talk import GuidedTalk
from .telemetry import RunLog

log = logging.getLogger(__name__)

ALL_ACTIONS = (*ACTIONS, "talk")
# On a slower machine, a replayed change may have to wait for an agent that is still starting or exiting.
REPLAY_TIMEOUT = 20.0  # seconds


class CommandDispatcher:
    """Applies commands, such as cutting a link or changing a setting, to the running network."""

    def __init__(
        self, membership: Membership, run: RunLog, status: NetworkStatus, launcher: Launcher | None
    ) -> None:
        self._membership, self._run_log, self._controls = membership, run, Controls(membership, run, launcher)
        self.talk = GuidedTalk(membership, status, self._controls)
        self.replay_queue: deque[Change] = deque()  # changes to replay, each when its iteration is reached
        self.replay_state: Literal["playing", "finished", "stopped"] | None = None
        self._refused_since: float | None = None

    def apply(self, action: str, request: dict[str, Any]) -> str:
        """Apply a change and return a description of it, or raise InputError. This cancels any replay."""
        done = self._apply_and_record(action, request)
        if self.replay_state != "playing":
            self.replay_state = None
            return done
        self.replay_queue.clear()
        self.replay_state = "stopped"
        self._membership.record_event("replay stopped")
        return f"{done}, which stops the replay"

    def _apply_and_record(self, action: str, request: dict[str, Any], at: int | None = None) -> str:
        """Apply a change and add it to the journal. `at` is its recorded round, if it is being replayed."""
        membership, run = self._membership, self._run_log
        before, at = membership.scenario, membership.round if at is None else at
        if action not in ALL_ACTIONS:
            raise InputError(f"no action {action[:40]!r}: {did_you_mean(action, ALL_ACTIONS)}")
        if action == "talk":
            check_keys(request, ("step",))
            self._controls.check_running()
            done = self.talk.go_to_step(**request, at=at)
        else:
            done = self._controls.apply(action, request, at)
            self.talk.end()  # the talk's text no longer describes this network
        journal = run.journal = run.journal or Journal(FORMAT, before, [])
        if not journal.is_full:
            journal.changes.append(Change(before.iteration_at(at), action, request))
        run.is_changed = True
        return done

    def poll(self, now: float) -> None:
        self.talk.poll()
        membership = self._membership
        if not self.replay_queue or membership.phase != "running":
            return
        change = self.replay_queue[0]
        if membership.round < (due := membership.scenario.round_at(change.at)):
            return
        try:
            # A new system is drawn from the number of its iteration, so only the recorded iteration gives the
            # same system again.
            is_in_time = membership.round < due + self._controls.lead_rounds() / 2
            self._apply_and_record(change.action, change.request, due if is_in_time else None)
        except InputError as error:
            self._refused_since = self._refused_since or now
            if now < self._refused_since + REPLAY_TIMEOUT:
                return
            warning = f"The change at iteration {change.at:,} was left out of the replay ({error})."
            log.warning("%s", warning)
            self._run_log.setup_warnings.append(RunWarning("replay-skipped", warning))
        self.replay_queue.popleft()
        self.replay_state = "playing" if self.replay_queue else "finished"
        self._refused_since = None
