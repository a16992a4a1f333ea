"""The network as membership and telemetry show it: its status now, and its result so far."""

import time
from collections import Counter
from typing import Any

import msgspec
import numpy as np

from dqalms.numeric import Array
from dqalms.results.advice import result_warnings, scheduled_events
from dqalms.results.result import AgentResult, Result, Status, agent_figures, disagreement, fit_db, level_db
from dqalms.results.scoring import MSD, SCORES
from dqalms.results.summary import verdict_figures

from .membership import Member, Membership
from .referee import Referee
from .telemetry import AgentLog, Telemetry

STATUS_FORMAT = 1


class Overview:
    def __init__(self, membership: Membership, telemetry: Telemetry, dropped: Counter[str]) -> None:
        self.membership, self.telemetry, self._dropped = membership, telemetry, dropped
        self.started: tuple[float, int] | None = None  # when we first saw it run, and its round then
        self.last_done: float | None = None
        self.notes: list[str] = []  # warnings known before the run
        self.changed = False  # by someone, while it ran
        self.referee = Referee(lambda: self.result("running"))

    def status(self) -> dict[str, Any]:
        """Plain JSON, without NaN."""
        membership, scenario = self.membership, self.membership.scenario
        names = {member.index: member.name for member in membership.present()}
        msd, fit = self.accuracy()
        return {
            "format": STATUS_FORMAT,
            "phase": membership.phase,
            "mode": scenario.mode,
            "algorithm": scenario.algorithm.name,
            "epoch": membership.epoch,
            "iteration": scenario.iteration_at(membership.round),
            "waiting_for": scenario.network.nodes - len(membership.members)
            if membership.phase == "gathering"
            else 0,
            **verdict_figures(self.referee.latest),
            "sample_rate": scenario.sample_rate
            if any(m.info.sample_rate for m in membership.present())
            else None,
            "warnings": self.warnings(),
            "msd_db": msd,
            "fit_db": fit,
            "disagreement_db": level_db(disagreement(self.estimates())),
            "dropped": dict(self._dropped),
            "agents": [self._agent_status(member, names) for member in self._in_order()],
        }

    def warnings(self) -> list[str]:
        """What is wrong now."""
        membership, judgement = self.membership, self.referee.latest
        warnings = list(judgement.warnings) if judgement else []
        if membership.graph.cut and not membership.graph.is_connected():
            warnings.append("The cut links split the network.")
        inputs = [
            (each.name, self.telemetry.log(each.name).report.input_status) for each in membership.present()
        ]
        return warnings + [f"{name}: {status.problem}" for name, status in inputs if status.problem][:3]

    def accuracy(self) -> tuple[float | None, float | None]:
        """The network's MSD and fit in dB, over the agents' latest rounds."""
        scores = np.array([log.recent for log in self._working()]).reshape(-1, SCORES)
        known = scores[np.isfinite(scores[:, MSD]), MSD]
        return level_db(known.mean()) if len(known) else None, fit_db(scores)

    def estimates(self) -> Array:
        """(agents, taps): the latest w of those at work."""
        return np.array([log.estimate(self.membership.scenario) for log in self._working()])

    def events(self) -> list[tuple[int, str]]:
        membership = self.membership
        return sorted(
            [*scheduled_events(membership.scenario, membership.round), *membership.events], key=lambda e: e[0]
        )

    def result(self, status: Status) -> Result:
        """Not yet judged, since that may take a while."""
        membership, curve = self.membership, self.telemetry.curve
        agents = [self._agent_result(member) for member in self._in_order() if member.index is not None]
        result = Result(membership.scenario, status, curve, agents, events=self.events())
        if self.started is not None:
            since, first_round = self.started
            result.started_at = time.time() - (time.monotonic() - since)
            until = self.last_done if status == "finished" and self.last_done else time.monotonic()
            result.rounds_per_second = (curve.rounds - first_round) / max(until - since, 1e-6)
        result.warnings = self.notes + result_warnings(result)
        if self.changed:
            result.warnings.append(
                "The run was changed as it went: scenario.toml holds its final settings, and so does not "
                "repeat it. The events say what changed when."
            )
        if late := [agent.name for agent in agents if agent.dropped.get("timed out")]:
            result.warnings.append(
                f"{late[0]} gave up waiting for a neighbour, so this is not exact lock-step."
            )
        return result

    def _working(self) -> list[AgentLog]:
        members = self.membership.members.values()
        return [self.telemetry.log(member.name) for member in members if member.state in ("running", "done")]

    def _in_order(self) -> list[Member]:
        return sorted(self.membership.members.values(), key=lambda member: (member.index or 0, member.name))

    def _agent_status(self, member: Member, names: dict[int | None, str]) -> dict[str, Any]:
        log = self.telemetry.log(member.name)
        report, (_, payload_bytes, wire_bytes) = log.report, log.totals()
        return {
            "name": member.name,
            "number": None if member.index is None else member.index + 1,
            "state": member.state,
            "round": member.round,
            "epoch": report.epoch,
            "weights": {names[other]: weight for other, weight in self.membership.weights(member).items()},
            "pid": member.pid,
            "host": member.host or "localhost",
            "port": member.port,
            "bits": self.membership.scenario.each("adc.bits", [member.index or 0])[0],
            "msd_db": level_db(log.recent[MSD]),
            "fit_db": fit_db(log.recent[None]),
            "input": {"kind": member.info.kind, "label": member.info.label, "level": report.level}
            | msgspec.structs.asdict(report.input_status),
            "payload_bytes": payload_bytes,
            "wire_bytes": wire_bytes,
            "restarts": report.restarts,
            "dropped": {reason: count for reason, count in report.dropped.items() if count},
        }

    def _agent_result(self, member: Member) -> AgentResult:
        log = self.telemetry.log(member.name)
        rounds, payload_bytes, wire_bytes = log.totals()
        assert member.index is not None
        return AgentResult(
            name=member.name,
            index=member.index,
            state=member.state,
            estimate=log.estimate(self.membership.scenario),
            figures=agent_figures(log.curve, self.telemetry.curve.rounds)[0],
            rounds=rounds,
            payload_bytes=payload_bytes,
            wire_bytes=wire_bytes,
            restarts=log.report.restarts,
            pid=member.pid,
            info=member.info,
            input_status=log.report.input_status,
            level=log.report.level,
            dropped={reason: count for reason, count in log.report.dropped.items() if count},
            gone_at=member.gone_at,
            evidence=log.evidence,
        )
