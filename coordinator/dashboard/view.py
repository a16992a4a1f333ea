"""All that the page shows, as plain data of bounded size. On the hub's thread."""

import math
from collections import deque
from typing import Any

import numpy as np
from msgspec.structs import replace

from dqalms.adc.consumption import adc_power, conversion_energy
from dqalms.algorithms import ALGORITHMS
from dqalms.errors import InputError
from dqalms.network.rules import COMBINATIONS
from dqalms.node.scoring import MSD
from dqalms.numeric import Array
from dqalms.results.advice import scenario_warnings
from dqalms.results.curve import AGENT_POINTS, Curve
from dqalms.results.outcome import disagreement, fit_db, level_db
from dqalms.results.summary import verdict_figures
from dqalms.scenario import preset
from dqalms.scenario.schema import TOPOLOGIES, Scenario
from dqalms.signals.true_system import TrueSystem

from ..hub.hub import Hub
from ..hub.member import Member
from ..hub.steps import step_in_force
from .background import Background
from .controls import sensor_of
from .forecast import Forecast
from .layout import Layout, Plan
from .series import Thinner, gain_curve, thinned_taps

SAMPLE_EVERY = 0.25
RATE_SAMPLES = 13  # three seconds
RECENT_SECONDS = 60
RECENT_ROUNDS = 10_000  # the same in lock-step, which has no clock
LATE_SECONDS = 1  # the curve waits so long for an agent's report, of which five come a second
MAX_EVENTS = 100
AGENT_CURVE_POINTS = 200


class View:
    def __init__(self, hub: Hub) -> None:
        self._hub, self._membership = hub, hub.membership
        self._forecast = Forecast(hub)
        self._layouts = Background(Layout().places)
        self._advice = Background(scenario_warnings)
        self._places: Array = np.zeros((0, 2))
        self._samples: deque[tuple[float, int, int]] = deque(maxlen=RATE_SAMPLES)  # time, round, bytes
        self._disagreement = Curve((1,), AGENT_POINTS)

    def sample(self, now: float) -> None:
        """Keeps what telemetry does not, whether anyone is watching or not."""
        membership, samples, curve = self._membership, self._samples, self._disagreement
        if membership.phase != "running" or (samples and now < samples[-1][0] + SAMPLE_EVERY):
            return
        sent = sum(log.totals()[2] for log in self._hub.telemetry.logs.values())
        samples.append((now, membership.round, sent))
        if self._measure() == "fit" and membership.round > curve.rounds:
            first = (
                max(curve.rounds, membership.round - RECENT_ROUNDS) if curve.rounds else membership.round - 1
            )
            spread = disagreement(self._hub.overview.estimates())
            curve.add(first, np.full((membership.round - first, 1), spread))

    def network(self, is_fault_told: bool = False) -> dict[str, Any]:
        """`is_fault_told` while the talk speaks of the odd agent, who then needs no warning."""
        hub, membership, scenario = self._hub, self._membership, self._membership.scenario
        iteration, events = scenario.iteration_at(membership.round), hub.overview.events()
        members = sorted(membership.members.values(), key=lambda member: (member.index or 0, member.name))
        estimates, measure = hub.overview.estimates(), self._measure()
        odd = {name: group.differs for group in hub.overview.groups()[1:] for name in group.agents}
        msd, fit = hub.overview.accuracy()
        told = hub.overview.group_warnings() if is_fault_told else []
        warnings = [*(self._advice.answer(scenario) or ()), *hub.overview.warnings()]
        return {
            "run": membership.run,
            "epoch": membership.epoch,
            "status": hub.status,
            "phase": membership.phase,
            "nodes": scenario.network.nodes,
            "mode": scenario.mode,
            "iteration": iteration,
            "measure": measure,
            "is_behind": bool(hub.overview.behind_warnings()),
            **verdict_figures(hub.overview.referee.judgement),
            "msd_db": _rounded(msd),
            "fit_db": _rounded(fit),
            "disagreement_db": _rounded(level_db(disagreement(estimates))),
            **self._forecast.view(events[-1][0] if events else 0),
            "curves": self._curves(),
            "events": events[-MAX_EVENTS:],
            "taps": self._taps([each for each in members if each.name not in odd], iteration),
            "agents": [
                self._agent(member, measure) | {"differs": odd.get(member.name)} for member in members
            ],
            "graph": self._graph(),
            "costs": self._costs(),
            "settings": self._settings(),
            "warnings": [warning for warning in warnings if warning not in told],
        }

    def agent(self, name: str) -> dict[str, Any]:
        if (member := self._membership.members.get(name)) is None:
            raise InputError(f"no agent is named {name[:80]!r}: use a name from /api/status")
        log, every = self._hub.telemetry.log(name), self._membership.scenario.network.exchange_every
        thinner = Thinner(log.curve, log.curve.rounds, every)
        return {
            "name": name,
            "pid": member.pid,
            "host": member.host or "localhost",
            "label": member.info.label,
            "level": log.report.level,
            "hits": log.report.hits,
            "curves": {
                span: thinner.series(self._measure(), first, AGENT_CURVE_POINTS)
                for span, (first, _) in self._spans().items()
            },
        }

    def _measure(self) -> str:
        return "fit" if any(each.info.is_measured for each in self._membership.members.values()) else "msd"

    def _recent_rounds(self) -> int:
        scenario = self._membership.scenario
        if scenario.mode != "live":
            return RECENT_ROUNDS
        return math.ceil(RECENT_SECONDS * scenario.sample_rate / scenario.network.exchange_every)

    def _last_whole_round(self) -> int:
        """Later ones are known of only some agents, and a mean without the worst would look too good."""
        working = [member for member in self._membership.present() if member.state in ("running", "done")]
        heard = sorted(self._hub.telemetry.log(member.name).received for member in working)
        if not heard:
            return self._hub.telemetry.curve.rounds
        patience = math.ceil(self._recent_rounds() * LATE_SECONDS / RECENT_SECONDS)
        return min(each for each in heard if each >= heard[len(heard) // 4] - patience)

    def _spans(self) -> dict[str, tuple[int, int]]:
        """The rounds that each choice of time axis covers."""
        scenario, now, width = self._membership.scenario, self._membership.round, self._recent_rounds()
        least = min(max(width // 4, 1), scenario.rounds)
        return {"recent": (max(0, now - width), max(now, least)), "whole": (0, max(now, least))}

    def _curves(self) -> dict[str, Any]:
        telemetry, every = self._hub.telemetry, self._membership.scenario.network.exchange_every
        last = self._last_whole_round()
        network, spread = Thinner(telemetry.curve, last, every), Thinner(self._disagreement, last, every)
        return {
            span: {
                "from": first * every,
                "to": end * every,
                "network": network.series(self._measure(), first),
                "disagreement": spread.series("level", first),
            }
            for span, (first, end) in self._spans().items()
        }

    def _taps(self, members: list[Member], iteration: int) -> dict[str, object]:
        scenario, working = self._membership.scenario, [m for m in members if m.state in ("running", "done")]
        estimates = [self._hub.telemetry.log(member.name).estimate(scenario) for member in working]
        learned = np.mean(estimates, axis=0) if estimates else np.zeros(scenario.system.taps, scenario.dtype)
        true = None
        if self._measure() == "msd" or scenario.system.response:
            leading = [member.index or 0 for member in working[:1]]
            true = TrueSystem(replace(scenario, trials=1), leading).first_response(iteration)
        rate = scenario.sample_rate if any(member.info.sample_rate for member in working) else None
        return thinned_taps(learned.conj(), true) | {"gain": gain_curve(learned.conj(), rate)}

    def _agent(self, member: Member, measure: str) -> dict[str, Any]:
        log, scenario, index = (
            self._hub.telemetry.log(member.name),
            self._membership.scenario,
            member.index or 0,
        )
        now = scenario.iteration_at(self._membership.round)
        level = fit_db(log.recent[None]) if measure == "fit" else level_db(log.recent[MSD])
        return {
            "name": member.name,
            "index": member.index,
            "state": member.state,
            "bits": scenario.each("adc.bits", [index])[0],
            "step": step_in_force(scenario, index, log.report),
            "restarts": log.report.restarts,
            "is_slowed": bool(log.report.restarts) and log.report.step_share != 1,
            "sensor": None if member.info.is_measured else sensor_of(scenario, index, now),
            "db": _rounded(level) if member.is_present else None,
            "sent": log.totals()[2],
            "input": member.info.kind,
            "problem": log.report.input_status.problem,
        }

    def _graph(self) -> dict[str, Any]:
        membership, graph = self._membership, self._membership.graph
        scenario, present = membership.scenario, membership.present()
        agents = max(scenario.network.nodes, max(graph.members, default=0) + 1)
        places = self._layouts.answer(Plan(scenario.network, scenario.seed, graph.design, agents))
        self._places = self._places if places is None else places
        weights = {member.index: self._hub.overview.weights_in_force(member) for member in present}

        def weight(a: int, b: int) -> float:
            return round((weights.get(a, {}).get(b, 0) + weights.get(b, {}).get(a, 0)) / 2, 3)

        links = [
            (a, b, weight(a, b), "link" if (a, b) in graph.design else "patch")
            for a, b in sorted(graph.links)
        ]
        links += [(a, b, 0, "cut") for a, b in sorted(filter(graph.members.issuperset, graph.cut))]
        links += [(a, b, 0, "dead") for a, b in sorted(graph.dead - graph.cut)]
        return {"places": self._places.round(3).tolist(), "links": links}

    def _costs(self) -> dict[str, float | None]:
        scenario, model = self._membership.scenario, self._membership.scenario.energy
        present = [member.index or 0 for member in self._membership.present()]
        rounds = sent = None
        if len(self._samples) > 1:
            seconds, rounds, sent = (b - a for a, b in zip(self._samples[0], self._samples[-1], strict=True))
            rounds, sent = rounds / seconds, max(0, sent) / seconds
        return {
            "adc_watts": adc_power(scenario, present),
            "full_watts": len(present) * model.bandwidth * conversion_energy(model, "full"),
            "full_bits": model.full_bits,
            "bytes_per_second": sent,
            "rounds_per_second": rounds,
        }

    def _settings(self) -> dict[str, Any]:
        scenario, agents = self._membership.scenario, sorted(self._membership.graph.members)
        is_paper_sized = max(scenario.network.nodes, max(agents, default=0) + 1) == preset.NODES
        return {
            "algorithm": scenario.algorithm.name,
            "bits": _common(scenario, "adc.bits", agents),
            "gain": scenario.adc.gain,
            "step_size": _common(scenario, "algorithm.step_size", agents),
            "has_step_size": ALGORITHMS[scenario.algorithm.name].has_step_size,
            "link_bits": scenario.network.link_bits,
            "topology": scenario.network.topology,
            "cooperation": scenario.network.weights != "none",
            "weights": scenario.network.weights,
            "algorithms": list(ALGORITHMS),
            "combinations": [name for name in COMBINATIONS if name != "matrix" or scenario.network.matrix],
            "topologies": [name for name in TOPOLOGIES if name != "paper" or is_paper_sized],
            "owns_agents": self._hub.launcher is not None,
        }


def _common(scenario: Scenario, key: str, agents: list[int]) -> object:
    """None where the agents differ."""
    values = set(scenario.each(key, agents or [0]))
    return values.pop() if len(values) == 1 else None


def _rounded(level: float | None) -> float | None:
    return None if level is None else round(level, 1)
