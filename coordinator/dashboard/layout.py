"""Compute the position at which the dashboard draws each agent."""

import math
from dataclasses import dataclass

import numpy as np

from dqalms.network.topology import Edge, positions
from dqalms.numeric import Array
from dqalms.scenario.schema import NetworkSettings

CIRCULAR_TOPOLOGIES = ("ring", "line", "star", "complete", "small-world")


@dataclass(frozen=True)
class LayoutRequest:
    """The description of a network from which the positions of its agents are computed."""

    network: NetworkSettings
    seed: int
    design: frozenset[Edge]
    agents: int


class Layout:
    """The agents' positions on the page, which stay the same while other agents join and leave."""

    def __init__(self) -> None:
        self._designed_links: frozenset[Edge] = frozenset()
        self._positions: Array = np.zeros((0, 2))

    def places(self, request: LayoutRequest) -> Array:
        """Return the positions, of shape (agents, 2), within the unit square."""
        known = len(self._positions)
        if not known or self._designed_links != {link for link in request.design if link[1] < known}:
            self._positions = _initial_layout(request)
        while len(self._positions) < request.agents:
            self._positions = _with_newcomer(self._positions, request.design)
        self._designed_links = request.design
        return self._positions


def _initial_layout(request: LayoutRequest) -> Array:
    name, count = request.network.topology, request.network.nodes
    if name in CIRCULAR_TOPOLOGIES or count < 3:
        centred = int(name == "star" and count > 3)
        angles = 2 * np.pi * (np.arange(count) - centred) / (count - centred)
        places: Array = np.stack([np.sin(angles), np.cos(angles)], axis=1)
        places[:centred] = 0
        return _fit_to_unit_square(places)
    if (given := positions(request.network, request.seed)) is None:
        import networkx as nx

        graph: nx.Graph[int] = nx.empty_graph(count)
        graph.add_edges_from(link for link in request.design if link[1] < count)
        given = np.array(list(nx.kamada_kawai_layout(graph).values()))
    return _push_apart(_fit_to_unit_square(given))


def _with_newcomer(places: Array, design: frozenset[Edge]) -> Array:
    """Add a position for the next agent, in a free spot near its neighbours."""
    neighbours = [a for a, b in design if b == len(places)]
    wanted = places[neighbours].mean(axis=0) if neighbours else np.full(2, 0.5)
    spots = np.mgrid[0:1:31j, 0:1:31j].reshape(2, -1).T
    room = np.linalg.norm(spots[:, None] - places, axis=-1).min(axis=1)
    spots = spots[room >= min(0.8 * room.max(), _min_distance(len(places)))]
    return np.vstack([places, spots[np.linalg.norm(spots - wanted, axis=1).argmin()]])


def _push_apart(places: Array) -> Array:
    """Push apart the positions of agents that would overlap."""
    gap = _min_distance(len(places))
    for _ in range(60):
        apart = places[:, None] - places
        distance = np.linalg.norm(apart, axis=-1, keepdims=True) + 1e-9
        push = (apart / distance * (gap - distance).clip(0)).sum(axis=1)
        places = (places + 0.4 * push).clip(0, 1)
    return places


def _min_distance(agents: int) -> float:
    return 0.8 / math.sqrt(agents)


def _fit_to_unit_square(places: Array) -> Array:
    extent = np.ptp(places, axis=0)
    return np.where(extent > 1e-6, (places - places.min(axis=0)) / np.maximum(extent, 1e-6), 0.5)
