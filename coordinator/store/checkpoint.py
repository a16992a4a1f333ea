"""state.json: what a restarted `serve` needs, beside curve.csv, to go on with the same run."""

from pathlib import Path
from typing import Any

import msgspec

from dqalms.errors import InputError
from dqalms.network.graph import Graph
from dqalms.results.curvefile import restore_curve
from dqalms.scenario.schema import Scenario
from dqalms.wire.messages import Report

from ..hub.hub import Hub
from ..hub.membership import Member
from .folder import Folder

FORMAT = 1
FILE = "state.json"


class _Log(msgspec.Struct):
    report: Report
    instance: str
    earlier: tuple[int, int, int]
    received: int


class Checkpoint(msgspec.Struct):
    format: int
    network: str  # the token's fingerprint
    ended: bool
    launched: dict[str, Any]  # the settings that the command was given
    settings: dict[str, Any]  # the same, after changes made while it ran
    scenario: Scenario
    run: int
    epoch: int
    round: int
    graph: Graph
    members: list[Member]
    logs: dict[str, _Log]
    events: list[tuple[int, str]]

    @staticmethod
    def of(hub: Hub, network: str, launched: dict[str, Any]) -> "Checkpoint":
        membership = hub.membership
        return Checkpoint(
            format=FORMAT,
            network=network,
            ended=hub.status in ("finished", "diverged"),
            launched=launched,
            settings=hub.settings,
            scenario=membership.scenario,
            run=membership.run,
            epoch=membership.epoch,
            round=membership.round,
            graph=membership.graph,
            members=list(membership.members.values()),
            logs={
                name: _Log(log.report, log.instance, log.earlier, log.received)
                for name, log in hub.telemetry.logs.items()
            },
            events=list(membership.events),
        )

    @staticmethod
    def read(folder: Path) -> "Checkpoint | None":
        path = folder / FILE
        try:
            data = path.read_bytes()
            if msgspec.json.decode(data)["format"] > FORMAT:
                raise InputError(f"{path} is from a newer dqalms: upgrade, or choose another --out")
            return msgspec.json.decode(data, type=Checkpoint)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, msgspec.MsgspecError, KeyError, TypeError):
            raise InputError(f"{path} is damaged, so that run cannot go on: choose another --out") from None

    def write(self, folder: Folder) -> None:
        folder.write(FILE, msgspec.json.encode(self))

    def was_launched_with(self, settings: dict[str, Any]) -> bool:
        return bool(self.launched == msgspec.json.decode(msgspec.json.encode(settings)))

    def restore(self, hub: Hub, folder: Folder, now: float) -> None:
        membership = hub.membership
        hub.settings, hub.overview.changed = self.settings, self.settings != self.launched
        membership.run, membership.epoch, membership.round = self.run, self.epoch, self.round
        membership.graph, membership.phase = self.graph, "running"
        membership.members = {member.name: member for member in self.members}
        membership.events.extend(self.events)
        membership.reconfigure(self.scenario)
        membership.note("coordinator restarted")
        for member in self.members:
            member.heard = now + 2 * membership.timeout  # time to notice that we are back
        for name, kept in self.logs.items():
            log = hub.telemetry.log(name)
            log.report, log.instance, log.earlier = kept.report, kept.instance, kept.earlier
            log.received = log.saved = kept.received
        if (folder.path / "curve.csv").exists():
            restore_curve(folder.path / "curve.csv", hub.telemetry.curve, self.scenario)
