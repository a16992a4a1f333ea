"""Apply changes to a running network. Each change is fully validated before any of it takes effect."""

import itertools
import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from dqalms.errors import InputError, did_you_mean
from dqalms.loading.building import build_scenario, collect_settings
from dqalms.loading.checks import check_input
from dqalms.loading.defaults import has_codes
from dqalms.network.current_scenario import SENSOR_GAINS, with_late_joiners
from dqalms.network.graph import Graph
from dqalms.network.topology import Edge, edge
from dqalms.scenario.options import ALIASES
from dqalms.scenario.schema import MAX_EVENTS, TOPOLOGIES, Scenario, agent_name
from dqalms.scenario.settings import Settings, flatten

from .launcher import Launcher, reserve_files
from .member import MAX_AGENTS, Member
from .membership import Membership
from .telemetry import RunLog

NETWORK_SETTINGS = ("algorithm", "gain", "link_bits", "topology", "weights", "cooperation", "adaptive")
# Each switch has a rule for the weights, and the position in which that rule holds.
SWITCHES = {"cooperation": ("none", False), "adaptive": ("adaptive", True)}
# This maps each action to the keys that its request may hold.
ACTIONS = {
    "settings": (*NETWORK_SETTINGS, "bits", "step_size", "agent"),
    "cut": ("link",),
    "restore": ("link",),
    "new-system": (),
    "sensor": ("agent", "sensor"),
    "kill": ("agent",),
    "add": (),
}
# These actions are marked as events on the curve. The others cause events of their own.
MARKED_ACTIONS = ("settings", "cut", "restore", "sensor")
MAX_LINKS = 2000  # each link is a connection in both directions, and one click must not overload the machine
# Agents prepare their samples in advance, and their reports lag. A new system starts this far ahead, so that
# all agents switch to it at the same iteration.
LEAD_SECONDS = 0.7
LEAD_ROUNDS = 512


def check_keys(request: dict[str, Any], known: Collection[str]) -> None:
    for key in request.keys() - known:
        raise InputError(f"unknown key {key[:40]!r}: {did_you_mean(key, known) if known else 'send {}'}")


class Controls:
    """Carries out the dashboard's actions. Each action is the private method of the same name."""

    def __init__(self, membership: Membership, run: RunLog, launcher: Launcher | None) -> None:
        self._membership, self._run, self.launcher = membership, run, launcher
        # Instances that were killed but have not yet been reported lost.
        self._killed_instances: set[str] = set()
        self._change_round = 0  # the round at which the current change counts as requested

    def apply(self, action: str, request: dict[str, Any], at: int | None = None) -> str:
        """Apply a change, mark it on the curve and return a description of it, or raise InputError."""
        done = self.apply_unmarked(action, request, self._membership.round if at is None else at)
        if action in MARKED_ACTIONS:
            self._membership.record_event(done)
        return done

    def apply_unmarked(self, action: str, request: dict[str, Any], at: int) -> str:
        """Apply a change as if it was requested at round `at`, without marking it on the curve."""
        check_keys(request, ACTIONS[action])
        self.check_running()
        self._change_round = at
        done: str = getattr(self, f"_{action.replace('-', '_')}")(**request)
        self._run.is_changed = True
        return done

    def restore_topology(self, first: Scenario) -> None:
        """Bring back the links of the scenario with which the run began, and restore every cut link.

        An agent that was added since then is linked as a newcomer.
        """
        membership, graph = self._membership, Graph.of(first)
        for newcomer in range(first.network.nodes, self._slot_count()):
            graph = graph.with_newcomer(newcomer)
        if membership.scenario.network.nodes == first.network.nodes:
            change = self._with_links(first.network.topology, first.network.edges)
        else:
            edges = tuple((a + 1, b + 1) for a, b in sorted(graph.design))
            links = self._with_links("custom", edges)
            change = self._widened() | links | {"network.nodes": len(graph.members)}
        scenario = self._changed_scenario(change)
        self._rewire(graph.with_members(membership.graph.members))
        self._set_scenario(scenario, change)

    def check_running(self) -> None:
        if self._run.status != "running":
            raise InputError("the run is over: start another")
        if self._membership.phase != "running":
            raise InputError("the run has not begun: wait until its agents have joined")

    def lead_rounds(self) -> int:
        """Return how many rounds after the request a new system or a sensor's change takes effect."""
        scenario = self._membership.scenario
        if scenario.mode != "live":
            return LEAD_ROUNDS
        return 1 + math.ceil(LEAD_SECONDS * scenario.sample_rate / scenario.network.exchange_every)

    def _settings(self, agent: object = None, **requested: Any) -> str:
        if not requested:
            raise InputError(f"nothing to change: give any of {', '.join(ACTIONS['settings'][:-1])}")
        member = None if agent is None else self._member(agent)
        if member is not None and requested.keys() - {"bits", "step_size"}:
            raise InputError("only bits and step_size can differ for one agent: leave out 'agent'")
        if self._has_codes() and requested.keys() & {"bits", "gain"}:
            raise InputError("these agents have real converters, whose bits and gain cannot be set from here")
        change: Settings = {}
        for name, value in requested.items():
            if isinstance(value, list | dict):
                raise InputError(f"{name} takes one value: add 'agent' to set it for one agent")
            if name not in ("topology", *SWITCHES):
                change |= flatten({name: value})
        words = [
            _describe_setting(name, change.get(ALIASES.get(name, ""), requested[name])) for name in requested
        ]
        if member is not None:
            change = self._for_one_agent(member, change)
        rule, switched = self._membership.scenario.network.weights, self._switched_weights(requested)
        if switched is not None:
            change["network.weights"] = switched
        if "topology" in requested:
            change = self._with_topology(requested["topology"]) | change
        scenario = self._changed_scenario(change)
        if requested.get("gain", scenario.adc.gain) != scenario.adc.gain:
            raise InputError(
                f"{scenario.algorithm.name} needs auto gain with these bits: choose another algorithm first"
            )
        for each in self._membership.present():
            each.check_supports(scenario)
            check_input(scenario, each.info)
        if "topology" in requested:
            members = self._membership.graph.members
            self._rewire(Graph(Graph.of(scenario).design, members).with_members(members))
        is_turned_back = switched is not None and not any(
            requested.get(name) == position for name, (_, position) in SWITCHES.items()
        )
        if scenario.network.weights != rule and not is_turned_back:
            self._run.earlier_weights[scenario.network.weights] = rule
        self._set_scenario(scenario, change)
        return (f"{member.name}: " if member else "") + ", ".join(words)

    def _cut(self, link: object = None) -> str:
        graph, pair = self._membership.graph, self._link(link)
        if pair not in graph.links:
            raise InputError("these two agents have no link to cut: name two neighbours")
        self._membership.set_graph(replace(graph, cut=graph.cut | {pair}))
        return f"link {pair[0] + 1}-{pair[1] + 1} cut"

    def _restore(self, link: object = None) -> str:
        graph, pair = self._membership.graph, self._link(link)
        if pair not in graph.cut:
            raise InputError("these two agents have no cut link to restore: name a link that was cut")
        self._membership.set_graph(replace(graph, cut=graph.cut - {pair}))
        return f"link {pair[0] + 1}-{pair[1] + 1} restored"

    def _new_system(self) -> str:
        membership, scenario = self._membership, self._membership.scenario
        if any(member.info.has_measured_output for member in membership.present()):
            raise InputError(
                "these agents measure a real system, which cannot be replaced from here: "
                "change the system itself"
            )
        at = self._effective_iteration()
        schedule = collect_settings(scenario, {})["schedule"]
        if len(schedule) >= MAX_EVENTS:  # a past system that another has replaced can be dropped
            now = scenario.iteration_at(membership.round)
            past = [event for event in schedule if event["action"] == "new-system" and event["at"] < now]
            if len(past) < 2:
                raise InputError(f"the schedule is full, with {MAX_EVENTS:,} events: wait until some pass")
            schedule.remove(past[0])
        change = {"schedule": [*schedule, {"at": at, "action": "new-system"}]}
        self._set_scenario(self._changed_scenario(change), change)
        return f"new system from iteration {at:,}"

    def _sensor(self, agent: object = None, sensor: object = None) -> str:
        member = self._member(agent)
        if not isinstance(sensor, str) or sensor not in SENSOR_GAINS:
            raise InputError(f"no sensor {str(sensor)[:40]!r}: {did_you_mean(str(sensor), SENSOR_GAINS)}")
        if member.info.has_measured_output:
            raise InputError(
                f"{member.name} has a real sensor, so a fault cannot be simulated: choose a simulated agent"
            )
        self.set_sensor(member.index or 0, sensor, self._change_round)
        return f"{member.name}: sensor {sensor}"

    def set_sensor(self, agent: int, sensor: str, at: int) -> None:
        """Set an agent's simulated sensor as if it was requested at round `at`, even if the agent is gone."""
        self._change_round, scenario = at, self._membership.scenario
        number, now = agent + 1, scenario.iteration_at(self._membership.round)
        rows = collect_settings(scenario, {})["systems"]
        own = [row for row in rows if list(row["agents"]) == [number] and row.get("at", 0) <= now]
        # The later entry wins, so past entries other than the one in force can be dropped.
        rows = [row for row in rows if not any(row is past for past in own[:-1])]
        change = {
            "systems": [
                *rows,
                {"agents": [number], "gain": SENSOR_GAINS[sensor], "at": self._effective_iteration()},
            ]
        }
        scenario = self._changed_scenario(flatten(change))
        for each in self._membership.present():
            each.check_supports(scenario)
        self._set_scenario(scenario, change)

    def _effective_iteration(self) -> int:
        """Return the iteration at which a change that is requested now takes effect."""
        scenario = self._membership.scenario
        if (at := scenario.iteration_at(self._change_round + self.lead_rounds())) >= scenario.last_iteration:
            raise InputError(
                "the run ends before this change could take effect: start a run with more --iterations"
            )
        return at

    def _kill(self, agent: object = None) -> str:
        launcher, member = self._launcher("stop it on its own machine"), self._member(agent)
        living = {other.instance for other in self._membership.present()}
        if not living - self._killed_instances - {member.instance}:
            raise InputError(f"{member.name} is the last agent: add another first")
        self._killed_instances = self._killed_instances & living | {member.instance}
        launcher.kill(member.name)
        return f"{member.name} killed"

    def _add(self) -> str:
        launcher, membership = self._launcher("start one with dqalms-agent"), self._membership
        if len(launcher.running_names) >= MAX_AGENTS:
            raise InputError(f"the network is full, with {MAX_AGENTS} agents: kill one first")
        index = next(k for k in itertools.count() if agent_name(k) not in launcher.running_names)
        name = agent_name(index)
        if name not in membership.members and membership.scenario.mode != "live":
            raise InputError("a new agent cannot join a lock-step run: use --mode live")
        if name not in membership.members and any(
            each.info.has_measured_output for each in membership.present()
        ):
            raise InputError("a new agent would have no input to measure: only a killed one can come back")
        reserve_files(len(launcher.running_names) + 1, 0)
        launcher.start(name, index)
        return f"{name} started"

    def _launcher(self, hint: str) -> Launcher:
        if self.launcher is None:
            raise InputError(f"this coordinator did not start its agents: {hint}")
        return self.launcher

    def _member(self, name: object) -> Member:
        member = self._membership.members.get(name) if isinstance(name, str) else None
        if member is None or not member.is_present:
            raise InputError(f"no running agent is named {str(name)[:80]!r}: use a name from /api/status")
        return member

    def _link(self, names: object) -> Edge:
        if not isinstance(names, list) or len(names) != 2:
            raise InputError('a link is two names: write {"link": ["agent-01", "agent-04"]}')
        a, b = (self._member(name).index or 0 for name in names)
        return edge(a, b)

    def _switched_weights(self, requested: dict[str, Any]) -> str | None:
        """Return the rule for the weights that these switches choose, or None if they change nothing."""
        rule, chosen = self._membership.scenario.network.weights, None
        for switch in sorted(SWITCHES.keys() & requested.keys()):
            own_rule, position = SWITCHES[switch]
            if not isinstance(requested[switch], bool):
                raise InputError(f"{switch} is on or off: use true or false")
            if requested[switch] == position:
                chosen = own_rule
            elif rule == own_rule:
                chosen = chosen or self._run.earlier_weights.get(rule, "metropolis")
        return chosen

    def _slot_count(self) -> int:
        membership = self._membership
        return max(membership.scenario.network.nodes, max(membership.graph.members, default=0) + 1)

    def _widened(self) -> Settings:
        """Return the per-agent settings that must be extended to cover agents that joined later."""
        scenario = self._membership.scenario
        before, after = (
            collect_settings(scenario, {}),
            collect_settings(with_late_joiners(scenario, self._membership.graph), {}),
        )
        return {key: value for key, value in after.items() if value != before[key]}

    def _for_one_agent(self, member: Member, change: Settings) -> Settings:
        """Turn a change for one agent into lists of settings with a value for each agent."""
        lists = self._widened()
        for key, value in change.items():
            values = self._membership.scenario.each(key, range(self._slot_count()))
            values[member.index or 0] = value
            lists[key] = values if len(set(values)) > 1 else value
        return lists

    def _with_topology(self, name: object) -> Settings:
        if name not in TOPOLOGIES:  # unlike on the command line, a file's name is not accepted
            raise InputError(f"no topology {str(name)[:40]!r}: {did_you_mean(str(name), TOPOLOGIES)}")
        if name == "complete" and math.comb(self._slot_count(), 2) > MAX_LINKS:
            raise InputError(f"that would be more than {MAX_LINKS:,} links: choose another topology")
        return self._widened() | self._with_links(name, ())

    def _with_links(self, topology: object, edges: tuple[Edge, ...]) -> Settings:
        schedule = collect_settings(self._membership.scenario, {})["schedule"]
        return {
            "network.topology": topology,
            "network.edges": edges,
            "schedule": [event for event in schedule if event["action"] not in ("cut", "restore")],
        }

    def _rewire(self, graph: Graph) -> None:
        membership = self._membership
        now = membership.scenario.iteration_at(membership.round)
        reserve_files(len(graph.members), max(graph.degrees().values(), default=0))
        # The schedule of the old links is dropped, but its past events stay in the record.
        passed = [event for event in membership.scenario.schedule if event.link and event.at < now]
        membership.events.extend((event.at, str(event)) for event in passed)
        membership.set_graph(graph)

    def _changed_scenario(self, change: Settings) -> Scenario:
        """Return the running scenario with the change applied.

        Defaults are not derived again, because they would depend on which agents are present now.
        """
        membership = self._membership
        real = any(member.info.kind != "simulated" for member in membership.members.values())
        settings = collect_settings(membership.scenario, {})
        if self._has_codes():
            return build_scenario(settings | change)
        # If an algorithm forced auto gain, the gain returns to the user's choice when the algorithm changes.
        del settings["adc.gain"]
        gain = self._run.settings.get("adc.gain", "auto" if real else None)
        is_default = gain == self._run.settings.get("derived", {}).get("adc.gain") == "fixed"
        if gain and not is_default:
            settings["adc.gain"] = gain
        return build_scenario(settings | change)

    def _has_codes(self) -> bool:
        inputs = [member.info for member in self._membership.members.values()]
        return has_codes(self._membership.scenario.adc, inputs)

    def _set_scenario(self, scenario: Scenario, change: Settings) -> None:
        self._run.settings = self._run.settings | change
        self._membership.reconfigure(scenario)


def _describe_setting(name: str, value: Any) -> str:
    if name in SWITCHES:
        return f"{'adaptive weights' if name == 'adaptive' else name} {'on' if value else 'off'}"
    if name in ("bits", "link_bits"):
        depth = "full-resolution" if value == "full" else f"{value}-bit"
        return f"{depth} {'ADC' if name == 'bits' else 'links'}"
    return {"gain": "{} gain", "step_size": "step {:g}", "topology": "{} graph", "weights": "{} weights"}.get(
        name, "{}"
    ).format(value)
