"""The network as membership and telemetry show it: its status now, and its result so far."""

import copy
import time
from collections import Counter
from typing import Any

import msgspec
import numpy as np

from dqalms.adc.consumption import adc_power
from dqalms.network.rules import COMBINATIONS
from dqalms.network.standing import as_it_stands, as_it_was_left, with_each
from dqalms.network.topology import edge
from dqalms.node.scoring import MSD, SCORES
from dqalms.numeric import Array
from dqalms.plugins.enrolment import PLUGINS
from dqalms.results.advice import behind_warning, result_warnings, scheduled_events
from dqalms.results.details import Details
from dqalms.results.outcome import (
    AgentResult,
    Outcome,
    Status,
    agent_figures,
    disagreement,
    fit_db,
    last_tenth,
    level_db,
    rows_of,
)
from dqalms.results.summary import group_figures, parts, verdict_figures
from dqalms.scenario.schema import Scenario
from dqalms.validation.findings import Group, listed
from dqalms.wire.messages import Report

from .dead_links import DeadLinks
from .journal import MAX_CHANGES, Journal
from .member import Member
from .membership import Membership
from .referee import Referee
from .steps import restart_warnings, step_in_force
from .telemetry import AgentLog, Telemetry

STATUS_FORMAT = 1


class Overview:
    def __init__(
        self, membership: Membership, telemetry: Telemetry, links: DeadLinks, dropped: Counter[str]
    ) -> None:
        self.membership, self.telemetry, self._dropped = membership, telemetry, dropped
        self.links = links
        self.started: tuple[float, int] | None = None  # when we first saw it run, and its round then
        self.last_done: float | None = None
        self.notes: list[str] = []  # warnings known before the run
        self.was_behind: list[str] = []  # the latest such warning, for the result
        self.changed = False  # by someone, while it ran
        self.journal: Journal | None = None  # of those changes
        self.referee = Referee(self.snapshot)

    def tend(self, now: float) -> None:
        """Keeps the groups and the verdict up to date, where there can be any, and notes who is behind."""
        present, self.was_behind = self.membership.present(), self.behind_warnings() or self.was_behind
        may_differ = self.membership.scenario.systems or any(member.info.is_measured for member in present)
        if present and self.telemetry.curve.rounds and (may_differ or self.referee.listeners):
            self.referee.tend(now)

    def groups(self) -> list[Group]:
        """As last judged."""
        return self.referee.latest.groups if self.referee.latest else []

    def status(self) -> dict[str, Any]:
        """Plain JSON, without NaN."""
        membership, scenario = self.membership, self.membership.scenario
        names = {member.index: member.name for member in membership.present()}
        msd, fit = self.accuracy()
        groups = self.groups()
        places = {
            name: {"group": number, "differs": group.differs}
            for number, group in enumerate(groups, 1)
            for name in group.agents
        }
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
            **verdict_figures(self.referee.judgement),
            "sample_rate": scenario.sample_rate
            if any(m.info.sample_rate for m in membership.present())
            else None,
            "warnings": self.warnings(),
            "msd_db": msd,
            "fit_db": fit,
            "disagreement_db": level_db(disagreement(self.estimates())),
            "adc_power_watts": adc_power(scenario, (index or 0 for index in names)),
            "dropped": dict(self._dropped),
            "groups": [group_figures(group) for group in groups],
            "agents": [
                self._agent_status(member, names) | places.get(member.name, {"group": None, "differs": None})
                for member in self._in_order()
            ],
        }

    def warnings(self) -> list[str]:
        """What is wrong now."""
        membership, judgement = self.membership, self.referee.judgement
        warnings = [
            *self.behind_warnings(),
            *restart_warnings(membership.scenario, self._reports()),
            *self.group_warnings(),
            *self.network_warnings(),
            *(judgement.warnings if judgement else []),
        ]
        if membership.graph.cut and not membership.graph.dead and not membership.graph.is_connected():
            warnings.append("The cut links split the network.")
        inputs = [
            (each.name, self.telemetry.log(each.name).report.input_status) for each in membership.present()
        ]
        return warnings + [f"{name}: {status.problem}" for name, status in inputs if status.problem][:3]

    def group_warnings(self) -> list[str]:
        return self.referee.latest.group_warnings if self.referee.latest else []

    def behind_warnings(self) -> list[str]:
        """One, while any agent cannot keep up with its clock."""
        loads = {
            each.name: self.telemetry.log(each.name).report.load
            for each in self._in_order()
            if each.state == "running"
        }
        names = [name for name, load in loads.items() if load > 1]
        if not names:
            return []
        are_streams = all(self.membership.members[name].info.kind == "stream" for name in names)
        return [behind_warning(self.membership.scenario, names, max(loads.values()), are_streams)]

    def network_warnings(self) -> list[str]:
        """Of dead links, and of agents that are too old for these weights."""
        membership, warnings = self.membership, self.links.warnings()
        weights = membership.scenario.network.weights
        old = [each.name for each in self._in_order() if not each.revision and membership.weights(each)]
        if old and not COMBINATIONS[weights].is_fixed and len(membership.present()) > 1:
            warnings.append(
                f"The dqalms on {listed(old)} has no {weights} weights, so a faulty neighbour can spoil it: "
                "upgrade it."
            )
        for name in PLUGINS.keys() & {membership.scenario.algorithm.name, weights}:
            digest = PLUGINS[name].plugin_digest
            if others := [
                each.name for each in membership.present() if each.plugins.get(name, digest) != digest
            ]:
                warnings.append(
                    f"The file of {name} on {listed(others)} differs from the coordinator's: copy it again."
                )
        return warnings

    def weights_in_force(self, member: Member) -> dict[int, float]:
        """By agent index, its own included: as assigned, unless the agent has shifted them."""
        assigned, shifted = (
            self.membership.weights(member),
            dict(self.telemetry.log(member.name).report.weights),
        )
        if not assigned or not shifted or member.index is None:
            return assigned
        others = {other: shifted.get(other, 0.0) for other in assigned if other != member.index}
        return others | {member.index: max(0.0, 1 - sum(others.values()))}

    def accuracy(self) -> tuple[float | None, float | None]:
        """The network's MSD and fit in dB, over the agents' latest rounds."""
        scores = np.array([log.recent for log in self._working()]).reshape(-1, SCORES)
        known = scores[np.isfinite(scores[:, MSD]), MSD]
        return level_db(known.mean()) if len(known) else None, fit_db(scores)

    def estimates(self) -> Array:
        """(agents, taps): the latest w of those at work."""
        return np.array([log.estimate(self.membership.scenario) for log in self._working()])

    def responses(self) -> dict[str, Any]:
        """The latest estimates, in the groups and with the verdict that were last found."""
        membership, scenario = self.membership, self.membership.scenario
        working = [each for each in self._in_order() if each.state in ("running", "done")]
        estimates = {each.name: self.telemetry.log(each.name).estimate(scenario) for each in working}
        groups = []
        for group in self.groups() or [Group(list(estimates), np.zeros(scenario.system.taps))]:
            rows = [
                estimates[name] for name in group.agents if name in estimates and name not in group.strays
            ]
            response = np.mean(rows, axis=0).conj() if rows else group.impulse_response
            groups.append(group_figures(group) | {"impulse_response": parts(response)})
        delays = (self.telemetry.log(name).report.input_status.delay for name in estimates)
        return {
            "impulse_response": groups[0]["impulse_response"],
            "groups": groups,
            "iteration": scenario.iteration_at(membership.round),
            "delay_samples": max(delays, default=0),
            "sample_rate": scenario.sample_rate if any(each.info.sample_rate for each in working) else None,
            **verdict_figures(self.referee.judgement),
        }

    def standing(self) -> Scenario:
        """Of the agents, links, sensors and steps that there are now. There must be an agent."""
        membership, scenario = self.membership, self.membership.scenario
        now = as_it_stands(scenario, membership.graph, scenario.iteration_at(membership.round))
        shares = {member.index: report.step_share for member, report in self._reports()}
        agents = sorted(membership.graph.members)
        steps = zip(agents, scenario.each("algorithm.step_size", agents), strict=True)
        return with_each(now, "algorithm.step_size", [step * (shares.get(k) or 1) for k, step in steps])

    def events(self) -> list[tuple[int, str]]:
        membership = self.membership
        return sorted(
            [*scheduled_events(membership.scenario, membership.round), *membership.events], key=lambda e: e[0]
        )

    def snapshot(self, status: Status = "running", is_detailed: bool = False) -> Outcome:
        """The result so far, which the hub's later work leaves as it is."""
        result = self.result(status, is_detailed)
        result.curve = copy.deepcopy(result.curve)
        return result

    def result(self, status: Status, is_detailed: bool = True) -> Outcome:
        """Not yet judged, since that may take a while."""
        membership, curve = self.membership, self.telemetry.curve
        agents = [self._agent_result(member) for member in self._in_order() if member.index is not None]
        result = Outcome(membership.scenario, status, curve, agents, events=self.events())
        if self.started is not None:
            since, first_round = self.started
            result.started_at = time.time() - (time.monotonic() - since)
            until = self.last_done if status == "finished" and self.last_done else time.monotonic()
            result.rounds_per_second = (curve.rounds - first_round) / max(until - since, 1e-6)
        if is_detailed and agents:
            curves = [self.telemetry.log(agent.name).curve.stretched(curve.rounds) for agent in agents]
            means = np.concatenate([each.means() for each in curves], axis=1)
            result.details = Details.of(
                membership.scenario, membership.graph, rows_of(result), curves[0].ends(), means
            )
        result.as_it_stood = self._as_it_stood()
        if (self.changed or status == "running") and membership.graph.members:
            gone_at = {agent.index: agent.gone_at for agent in agents if agent.gone_at is not None}
            now = membership.scenario.iteration_at(membership.round)
            result.as_it_stood = self.standing()
            if is_detailed and self.changed:  # the referee, which asks often, has no use for it
                result.scenario = as_it_was_left(membership.scenario, membership.graph, gone_at, now)
        result.warnings = (
            self.notes + result_warnings(result, self.notes) + self.was_behind + self.network_warnings()
        )
        if self.changed:
            result.warnings += self._change_warnings(result.events)
        if late := [agent.name for agent in agents if agent.dropped.get("timed out")]:
            result.warnings.append(
                f"{late[0]} gave up waiting for a neighbour, so this is not exact lock-step."
            )
        return result

    def _as_it_stood(self) -> Scenario | None:
        """In the middle of the stretch over which the steady state is taken."""
        scenario, middle = self.membership.scenario, sum(last_tenth(self.telemetry.curve.rounds)) // 2
        graphs = [graph for first, graph in self.membership.history if first <= middle and graph.members]
        return as_it_stands(scenario, graphs[-1], scenario.iteration_at(middle)) if graphs else None

    def _change_warnings(self, events: list[tuple[int, str]]) -> list[str]:
        again = "`dqalms demo` on this folder or zip makes the changes again"
        if self.journal is None:
            again = "the events say what changed when"
        elif self.journal.is_full:
            again = f"only the first {MAX_CHANGES:,} changes are on record"
        warnings = [f"The run was changed as it went: scenario.toml holds its final settings, and {again}."]
        scenario = self.membership.scenario
        if events and events[-1][0] > scenario.iteration_at(last_tenth(self.telemetry.curve.rounds)[0]):
            warnings.append(
                "The steady state is taken over the last tenth of the run, in which the network changed. "
                "The prediction is for the network as it was left."
            )
        return warnings

    def _reports(self) -> list[tuple[Member, Report]]:
        return [(each, self.telemetry.log(each.name).report) for each in self._in_order() if each.is_present]

    def _working(self) -> list[AgentLog]:
        members = self.membership.members.values()
        return [self.telemetry.log(member.name) for member in members if member.state in ("running", "done")]

    def _in_order(self) -> list[Member]:
        return sorted(self.membership.members.values(), key=lambda member: (member.index or 0, member.name))

    def _agent_status(self, member: Member, names: dict[int | None, str]) -> dict[str, Any]:
        log = self.telemetry.log(member.name)
        report, (_, payload_bytes, wire_bytes) = log.report, log.totals()
        weights = self.membership.weights(member)
        return {
            "name": member.name,
            "number": None if member.index is None else member.index + 1,
            "state": member.state,
            "round": member.round,
            "epoch": report.epoch,
            "weights": {names[other]: weight for other, weight in weights.items()},
            "weights_in_force": {
                names[other]: weight for other, weight in self.weights_in_force(member).items()
            },
            "links": sum(
                self.links.works(edge(other, member.index or 0)) for other in weights if other != member.index
            ),
            "dead_links": [names[other] for other in self.links.partners(member) if other in names],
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
            "step_in_force": step_in_force(self.membership.scenario, member.index or 0, report),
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
            statistics=log.evidence,
        )
