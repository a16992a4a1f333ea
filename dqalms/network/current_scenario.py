"""Derive a scenario that describes a running network after agents, links or sensors have changed."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from ..errors import InputError
from ..scenario.schema import PER_AGENT_KEYS, Event, OtherSystem, Scenario
from .graph import Graph, scheduled_graphs

# The gain that each state applies to the system that the agent sees.
SENSOR_GAINS = {"working": 1.0, "inverted": -1.0, "unplugged": 0.0}


def other_system(scenario: Scenario, agent: int, iteration: int) -> OtherSystem | None:
    """Return the system that this agent sees in place of w_o at this iteration, or None if it sees w_o."""
    seen = [each for each in scenario.systems_of(agent) if each.at <= iteration < (each.until or math.inf)]
    return seen[-1] if seen and (seen[-1].gain != 1 or seen[-1].response) else None


def sensor_of(scenario: Scenario, agent: int, iteration: int) -> str:
    """Return the state of an agent's sensor: a key of SENSOR_GAINS, or "other" for another system."""
    if (other := other_system(scenario, agent, iteration)) is None:
        return "working"
    return next(
        (name for name, gain in SENSOR_GAINS.items() if gain == other.gain and not other.response), "other"
    )


def scenario_at(scenario: Scenario, graph: Graph, iteration: int) -> Scenario:
    """Return a scenario with only the agents, links and systems that are present at this iteration."""
    agents = sorted(graph.members)
    numbers = {agent: number for number, agent in enumerate(agents, 1)}
    edges = tuple((numbers[a], numbers[b]) for a, b in sorted(graph.links))
    systems = [event for event in scenario.schedule if event.action == "new-system" and event.at < iteration]
    network = replace(scenario.network, topology="custom", nodes=len(agents), edges=edges)
    if network.matrix:
        rows = graph.weights(scenario.network)
        network = replace(
            network, matrix=tuple(tuple(rows[k].get(other, 0.0) for k in agents) for other in agents)
        )
    others = tuple(
        replace(other, agents=(numbers[agent],))
        for agent in agents
        if (other := other_system(scenario, agent, iteration))
    )
    now = replace(scenario, network=network, schedule=tuple(systems[-1:]), systems=others)
    for key in PER_AGENT_KEYS:
        now = with_per_agent_values(now, key, scenario.each(key, agents))
    return now


def with_per_agent_values(scenario: Scenario, key: str, values: list[Any]) -> Scenario:
    """Return the scenario with a per-agent setting replaced by these values, one for each agent."""
    section, name = key.split(".")
    value = tuple(values) if len(set(values)) > 1 else values[0]
    return replace(scenario, **{section: replace(getattr(scenario, section), **{name: value})})


def with_late_joiners(scenario: Scenario, graph: Graph) -> Scenario:
    """Return the scenario with its size and its per-agent lists extended to cover agents that
    joined later.
    """
    places = range(max(scenario.network.nodes, max(graph.members, default=0) + 1))
    if len(places) == scenario.network.nodes:
        return scenario
    whole = Graph(graph.design, frozenset(places)).with_members(places)
    edges = tuple((a + 1, b + 1) for a, b in sorted(whole.links))
    network = replace(scenario.network, topology="custom", nodes=len(places), edges=edges)
    wide = replace(scenario, network=network)
    for key in PER_AGENT_KEYS:
        section, name = key.split(".")
        if isinstance(getattr(getattr(scenario, section), name), tuple):
            wide = with_per_agent_values(wide, key, scenario.each(key, places))
    return wide


def final_scenario(scenario: Scenario, graph: Graph, gone_at: Mapping[int, int], now: int) -> Scenario:
    """Return a scenario that ends with this graph.

    It includes late joiners, and schedules each loss and cut.
    """
    if not scenario.network.matrix:  # a given matrix has no row for a new agent
        scenario = with_late_joiners(scenario, graph)
    end = scheduled_graphs(scenario)[-1][1]
    events = [
        *(
            Event(max(1, gone_at.get(agent, now)), "leave", agent + 1)
            for agent in sorted(end.members - graph.members)
        ),
        *(Event(max(1, now), "cut", link=(a + 1, b + 1)) for a, b in sorted(graph.cut - end.cut)),
    ]
    for event in events:
        longer = replace(scenario, schedule=tuple(sorted([*scenario.schedule, event], key=lambda e: e.at)))
        with contextlib.suppress(InputError):  # such as cutting a link whose agent has since left
            scheduled_graphs(longer)
            scenario = longer
    return scenario
