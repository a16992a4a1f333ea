"""Observe a running coordinator, and print what happens to the network in the terminal."""

import logging
from collections.abc import Callable

from dqalms.results.result import describe_scenario
from dqalms.results.state import Findings
from dqalms.warning import RunWarning, format_names

from .console import decibel_text, print_warnings, print_wrapped
from .core.coordinator import Coordinator
from .core.status import NetworkStatus

log = logging.getLogger(__name__)

REPORT_INTERVAL = 0.2  # seconds
# Seconds without a new agent, after which the size of a served live network is announced.
ANNOUNCE_DELAY = 3.0
NETWORK_FAULTS = ("dead-link", "old-agent", "plugin-differs")


class ConsoleReporter:
    """Prints what is running and its progress, and reports each fault when it starts and when it ends."""

    def __init__(
        self, coordinator: Coordinator, progress: Callable[[int, int | None, str], None], label: str
    ) -> None:
        """Observe a coordinator. A run with a `label` is one of many, and is not announced."""
        self._status, self._owns_agents = coordinator.status, coordinator.owns_agents
        self._progress, self._label = progress, label
        self._next_update_at = 0.0
        self._agent_count, self._agent_count_since, self._announced_count = 0, 0.0, 0
        self._problems: dict[str, str] = {}
        self._differing: dict[str, str | None] = {}
        self._faults: list[RunWarning] = []
        self._was_behind = False

    def __call__(self, now: float) -> None:
        if not self._label and self._status.phase != "gathering":
            self._announce(now)
        if now < self._next_update_at:
            return
        self._next_update_at, warnings = now + REPORT_INTERVAL, self._status.warnings()
        self._report_inputs()
        self._report_groups(self._status.findings)
        self._report_pace([each for each in warnings if each.code == "falling-behind"])
        earlier, self._faults = self._faults, [each for each in warnings if each.code in NETWORK_FAULTS]
        print_warnings(fault for fault in self._faults if fault not in earlier)
        self._report_progress()

    def _announce(self, now: float) -> None:
        scenario, present = self._status.scenario, self._status.present()
        if (size := len(present)) != self._agent_count:
            self._agent_count, self._agent_count_since = size, now
        is_open = not self._owns_agents and scenario.mode == "live"
        if not size or (
            is_open and (now < self._agent_count_since + ANNOUNCE_DELAY or self._status.is_awaiting_rejoins)
        ):
            return
        if not self._announced_count:
            until = " until stopped (Ctrl-C)" if scenario.iterations == "endless" else ""
            if until and any(member.info.kind == "stream" for member in present):
                until += " or the input ends"
            print_wrapped(f"Running {describe_scenario(scenario, size)}, as processes over TCP{until}")
        elif is_open and size != self._announced_count:
            print_wrapped(f"Now running {describe_scenario(scenario, size)}")
        self._announced_count = size

    def _report_inputs(self) -> None:
        for member in self._status.members():
            problem = self._status.log(member).report.input_status.problem
            if problem != self._problems.get(member.name, ""):
                self._problems[member.name] = problem
                print_wrapped(f"{member.name}: {problem or 'The input is back.'}")

    def _report_pace(self, behind: list[RunWarning]) -> None:
        if behind and not self._was_behind:
            print_warnings(behind)
        elif self._was_behind and not behind and self._status.run_status == "running":
            print_wrapped("Keeping up again.")
        self._was_behind = bool(behind)

    def _report_groups(self, findings: Findings) -> None:
        """Report the groups only when their members or their kinds of difference change, and not their
        figures.
        """
        groups, earlier = findings.groups, self._differing
        self._differing = {name: each.differs for each in groups[1:] for name in each.agents}
        if self._differing.items() - earlier.items():
            print_warnings(each for each in findings.warnings if each.code.startswith("group-"))
        if back := [name for each in groups[:1] for name in each.agents if name in earlier]:
            print_wrapped(f"Back with the others: {format_names(back)}.")

    def _report_progress(self) -> None:
        status, (msd, fit) = self._status, self._status.accuracy()
        remark = f"MSD {decibel_text(msd)}" if msd is not None else f"tracking fit {decibel_text(fit)}"
        if validation := status.findings.validation:
            remark = f"response {validation.verdict}, {remark}"
        # Until the agents' inputs are known, an endless run may seem to be finite.
        has_end = status.scenario.iterations != "endless" and status.phase != "gathering"
        remark = remark if status.phase == "running" else status.phase
        self._progress(status.round, status.scenario.rounds if has_end else None, f"{self._label} {remark}")


class JoinReporter:
    """Logs which agents a served network is waiting for, and which join and leave."""

    def __init__(self, status: NetworkStatus) -> None:
        self._status = status
        self._joined_names: list[str] | None = None
        self._last_event = next(reversed(status.unscheduled_events()), None)

    def __call__(self, now: float) -> None:
        status, events = self._status, self._status.unscheduled_events()
        joined = sorted(member.name for member in status.members())
        if status.phase == "gathering" and joined != self._joined_names:
            self._joined_names, nodes = joined, status.scenario.network.nodes
            names = format_names(joined, 8) or "nobody yet"
            log.info("Waiting for agents: %d of %d have joined (%s).", len(joined), nodes, names)
        # Two events can be equal, so the last one that was logged is found by its identity.
        logged = next((n for n in range(len(events), 0, -1) if events[n - 1] is self._last_event), 0)
        for iteration, what in events[logged:]:
            log.info("Iteration %s: %s.", f"{iteration:,}", what)
        self._last_event = events[-1] if events else None
