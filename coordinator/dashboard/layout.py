"""Compute the position at which the dashboard draws each agent."""

import math
from dataclasses import dataclass

import numpy as np

from dqalms.network.topology import Edge, positions
from dqalms.numeric import Array
from dqalms.scenario.schema import NetworkSettings

ON_A_CIRCLE = ("ring", "line", "star", "complete", "small-world")


@dataclass(frozen=True)
class Plan:
    network: NetworkSettings
    seed: int
    design: frozenset[Edge]
    agents: int


class Layout:
    """The agents' positions on the page, which stay the same while other agents join and leave."""

    def __init__(self) -> None:
        self._design: frozenset[Edge] = frozenset()
        self._places: Array = np.zeros((0, 2))

    def places(self, plan: Plan) -> Array:
        """Return the positions, of shape (agents, 2), within the unit square."""
        known = len(self._places)
        if not known or self._design != {link for link in plan.design if link[1] < known}:
            self._places = _fresh(plan)
        while len(self._places) < plan.agents:
            self._places = _with_newcomer(self._places, plan.design)
        self._design = plan.design
        return self._places


def _fresh(plan: Plan) -> Array:
    name, count = plan.network.topology, plan.network.nodes
    if name in ON_A_CIRCLE or count < 3:
        centred = int(name == "star" and count > 3)
        angles = 2 * np.pi * (np.arange(count) - centred) / (count - centred)
        places: Array = np.stack([np.sin(angles), np.cos(angles)], axis=1)
        places[:centred] = 0
        return _filling(places)
    if (given := positions(plan.network, plan.seed)) is None:
        import networkx as nx

        graph: nx.Graph[int] = nx.empty_graph(count)
        graph.add_edges_from(link for link in plan.design if link[1] < count)
        given = np.array(list(nx.kamada_kawai_layout(graph).values()))
    return _spread(_filling(given))


def _with_newcomer(places: Array, design: frozenset[Edge]) -> Array:
    """Add a position for the next agent, in a free spot near its neighbours."""
    neighbours = [a for a, b in design if b == len(places)]
    wanted = places[neighbours].mean(axis=0) if neighbours else np.full(2, 0.5)
    spots = np.mgrid[0:1:31j, 0:1:31j].reshape(2, -1).T
    room = np.linalg.norm(spots[:, None] - places, axis=-1).min(axis=1)
    spots = spots[room >= min(0.8 * room.max(), _gap(len(places)))]
    return np.vstack([places, spots[np.linalg.norm(spots - wanted, axis=1).argmin()]])


def _spread(places: Array) -> Array:
    """Push apart the positions of agents that would overlap."""
    gap = _gap(len(places))
    for _ in range(60):
        apart = places[:, None] - places
        distance = np.linalg.norm(apart, axis=-1, keepdims=True) + 1e-9
        push = (apart / distance * (gap - distance).clip(0)).sum(axis=1)
        places = (places + 0.4 * push).clip(0, 1)
    return places


def _gap(agents: int) -> float:
    return 0.8 / math.sqrt(agents)


def _filling(places: Array) -> Array:
    extent = np.ptp(places, axis=0)
    return np.where(extent > 1e-6, (places - places.min(axis=0)) / np.maximum(extent, 1e-6), 0.5)
