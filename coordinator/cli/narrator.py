"""What the terminal is told while a network runs."""

import logging

from dqalms.results.saved import describe_scenario
from dqalms.validation.findings import listed

from ..hub.hub import Hub
from .terminal import explain, warn

log = logging.getLogger(__name__)

EVERY = 0.2
SETTLED = 3.0  # seconds without a newcomer, after which a served live network has its size


class Narrator:
    """An observer of the hub: what runs, and each fault as it comes and goes."""

    def __init__(self, hub: Hub, announces: bool) -> None:
        self._hub, self._announces = hub, announces
        self._due = 0.0
        self._size, self._size_since, self._announced = 0, 0.0, 0
        self._problems: dict[str, str] = {}
        self._odd: dict[str, str | None] = {}
        self._network: list[str] = []
        self._was_behind = False

    def __call__(self, now: float) -> None:
        if self._announces and self._hub.membership.phase != "gathering":
            self._announce(now)
        if now >= self._due:
            self._due = now + EVERY
            self._tell_of_inputs()
            self._tell_of_groups()
            self._tell_of_pace()
            earlier, self._network = self._network, self._hub.overview.network_warnings()
            warn(warning for warning in self._network if warning not in earlier)

    def _announce(self, now: float) -> None:
        membership = self._hub.membership
        scenario, size = membership.scenario, len(membership.present())
        if size != self._size:
            self._size, self._size_since = size, now
        is_open = self._hub.launcher is None and scenario.mode == "live"
        if not size or (is_open and (now < self._size_since + SETTLED or membership.is_regrouping)):
            return
        if not self._announced:
            until = " until stopped (Ctrl-C)" if scenario.iterations == "endless" else ""
            if until and any(member.info.kind == "stream" for member in membership.present()):
                until += " or the input ends"
            explain(f"Running {describe_scenario(scenario, size)}, as processes over TCP{until}")
        elif is_open and size != self._announced:
            explain(f"Now running {describe_scenario(scenario, size)}")
        self._announced = size

    def _tell_of_inputs(self) -> None:
        for name, agent in self._hub.telemetry.logs.items():
            if (problem := agent.report.input_status.problem) != self._problems.get(name, ""):
                self._problems[name] = problem
                explain(f"{name}: {problem or 'The input is back.'}")

    def _tell_of_pace(self) -> None:
        if bool(behind := self._hub.overview.behind_warnings()) != self._was_behind:
            self._was_behind = bool(behind)
            explain(f"Warning: {behind[0]}" if behind else "Keeping up again.")

    def _tell_of_groups(self) -> None:
        """Only when who differs, or how, has changed: the figures in the sentences always do."""
        if (result := self._hub.overview.referee.latest) is None:
            return
        earlier, self._odd = (
            self._odd,
            {name: each.differs for each in result.groups[1:] for name in each.agents},
        )
        if self._odd.items() - earlier.items():
            warn(result.group_warnings)
        if back := [name for name in result.groups[0].agents if name in earlier]:
            explain(f"Back with the others: {listed(back)}.")


class RollCall:
    """An observer of a served hub: whom the coordinator is waiting for, and who comes and goes."""

    def __init__(self, hub: Hub) -> None:
        self._membership = membership = hub.membership
        self._joined: list[str] | None = None
        self._last_event = membership.events[-1] if membership.events else None

    def __call__(self, now: float) -> None:
        membership = self._membership
        if membership.phase == "gathering" and (joined := sorted(membership.members)) != self._joined:
            self._joined, nodes = joined, membership.scenario.network.nodes
            names = listed(joined, 8) or "nobody yet"
            log.info("Waiting for agents: %d of %d have joined (%s).", len(joined), nodes, names)
        if membership.events and membership.events[-1] is not self._last_event:
            events = list(membership.events)
            told = next((n for n, event in enumerate(events, 1) if event is self._last_event), 0)
            for iteration, what in events[told:]:
                log.info("Iteration %s: %s.", f"{iteration:,}", what)
            self._last_event = events[-1]
