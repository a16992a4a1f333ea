"""The scenario that a running network has become."""

from msgspec.structs import replace

from ..scenario.schema import PER_AGENT, Scenario
from .graph import Graph


def as_it_stands(scenario: Scenario, graph: Graph, iteration: int) -> Scenario:
    """A scenario of only those agents and links that are there now, and of the present system."""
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
    now = replace(scenario, network=network, schedule=tuple(systems[-1:]))
    for key in PER_AGENT:
        section, name = key.split(".")
        values = tuple(scenario.each(key, agents))
        narrowed = replace(getattr(now, section), **{name: values if len(set(values)) > 1 else values[0]})
        now = replace(now, **{section: narrowed})
    return now
