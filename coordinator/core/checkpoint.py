"""Save and restore state.json, which a restarted `serve` needs, with curve.csv, to continue its run."""

from pathlib import Path
from typing import Any

import msgspec

from dqalms.errors import InputError
from dqalms.network.graph import Graph
from dqalms.platform.filesystem import rename
from dqalms.results.folder import ResultsFolder
from dqalms.results.state import PredictedSpan, Status
from dqalms.scenario.schema import Scenario
from dqalms.theory.power import Joules
from dqalms.wire.messages import Report

from .member import Member
from .membership import Membership
from .telemetry import RunLog, Telemetry

FORMAT = 1
# The second is used if the first is damaged.
STATE_FILES = FILE, PREVIOUS = "state.json", "state.previous.json"


class DamagedState(InputError):
    """A checkpoint file cannot be decoded."""

    pass


class _SavedAgentLog(msgspec.Struct):
    report: Report
    instance: str
    earlier: tuple[int, int, int]
    received: int
    other_trials: bytes = b""


class Checkpoint(msgspec.Struct):
    """The coordinator's saved state. The names of its fields are the keys of state.json."""

    format: int
    network: str  # the token's fingerprint
    ended: bool
    launched: dict[str, Any]  # the settings that the command was given
    settings: dict[str, Any]  # the same, with the changes made during the run
    scenario: Scenario
    run: int
    epoch: int
    round: int
    graph: Graph
    members: list[Member]
    logs: dict[str, _SavedAgentLog]
    events: list[tuple[int, str]]
    status: Status = "finished"  # meaningful only if the run has ended
    curve_rounds: int | None = None  # the rounds that curve.csv held; the first release did not save this
    earlier_weights: dict[str, str] = {}
    predicted_levels: dict[str, list[PredictedSpan]] = {}
    earlier_joules: Joules = Joules()
    changed_round: int = 0

    @staticmethod
    def of(
        membership: Membership,
        telemetry: Telemetry,
        run: RunLog,
        network: str,
        launched: dict[str, Any],
        ended: bool,
    ) -> "Checkpoint":
        return Checkpoint(
            format=FORMAT,
            network=network,
            ended=ended,
            launched=launched,
            settings=run.settings,
            scenario=membership.scenario,
            run=membership.run,
            epoch=membership.epoch,
            round=membership.round,
            graph=membership.graph,
            members=list(membership.members.values()),
            logs={
                name: _SavedAgentLog(log.report, log.instance, log.earlier, log.received, log.other_trials)
                for name, log in telemetry.logs.items()
            },
            events=list(membership.events),
            status=run.status,
            curve_rounds=telemetry.curve.rounds,
            earlier_weights=run.earlier_weights,
            predicted_levels=run.predicted_levels,
            earlier_joules=membership.earlier_joules,
            changed_round=membership.changed_round,
        )

    @staticmethod
    def read(folder: Path, name: str = FILE) -> "Checkpoint | None":
        path = folder / name
        try:
            data = path.read_bytes()
            if msgspec.json.decode(data)["format"] > FORMAT:
                raise InputError(f"{path} is from a newer dqalms: upgrade, or choose another --out")
            return msgspec.json.decode(data, type=Checkpoint)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except PermissionError:
            raise InputError(f"cannot read {path}: run as its owner, or choose another --out") from None
        except (OSError, msgspec.MsgspecError, UnicodeError, KeyError, TypeError):
            raise DamagedState(f"{path} is damaged") from None

    def write(self, folder: ResultsFolder) -> None:
        data = msgspec.json.encode(self)
        if self.ended:  # otherwise the previous checkpoint could revive the run
            folder.write(PREVIOUS, data)
        elif not folder.holds(FILE, data) and folder.is_in_place and (folder.path / FILE).exists():
            rename(folder.path / FILE, folder.path / PREVIOUS)
        folder.write(FILE, data)

    def was_launched_with(self, settings: dict[str, Any]) -> bool:
        return bool(self.launched == msgspec.json.decode(msgspec.json.encode(settings)))

    def restore(self, membership: Membership, telemetry: Telemetry, run: RunLog, now: float) -> None:
        run.settings, run.is_changed = self.settings, self.settings != self.launched
        run.earlier_weights, run.predicted_levels = self.earlier_weights, self.predicted_levels
        membership.run, membership.epoch, membership.round = self.run, self.epoch, self.round
        membership.restore_members(self.members, now)
        membership.graph = self.graph
        if self.graph.members != set(range(self.scenario.network.nodes)) or self.graph.dead:
            membership.history.append((0, self.graph))
        membership.events.extend(self.events)
        membership.reconfigure(self.scenario)
        membership.earlier_joules, membership.changed_round = self.earlier_joules, self.changed_round
        if self.ended:
            run.status = self.status
        else:
            membership.record_event("coordinator restarted")
        for name, kept in self.logs.items():
            log = telemetry.log(name)
            log.report, log.instance, log.earlier = kept.report, kept.instance, kept.earlier
            log.received = log.saved = kept.received
            log.other_trials = kept.other_trials
