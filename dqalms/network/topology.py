"""Build the standard topologies, and read and validate a user's edge list or matrix of weights."""

import functools
import itertools
import math
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ..errors import InputError
from ..numeric import Array
from ..scenario import preset
from ..scenario.schema import MAX_NODES, NetworkSettings, Row
from ..scenario.seeds import RandomStream, generator
from ..textfile import read_text

Edge: TypeAlias = tuple[int, int]  # two agents, numbered from 0, with the lower first

MAX_COMPLETE = 1000
# A column's sum may miss 1 by this much, as when thirds are typed; the agent's own weight absorbs it.
COLUMN_SUM_TOLERANCE = 1e-3


def edge(a: int, b: int) -> Edge:
    return (a, b) if a < b else (b, a)


@functools.lru_cache(maxsize=4)
def make_edges(network: NetworkSettings, seed: int) -> frozenset[Edge]:
    name, n = network.topology, network.nodes
    if name in ("paper", "custom"):  # so the default run starts without importing networkx
        pairs = preset.published()["edges"] if name == "paper" else network.edges
        return frozenset(edge(a - 1, b - 1) for a, b in pairs)
    if name == "complete" or n <= 2:  # the default for recordings, which should also start quickly
        return frozenset(itertools.combinations(range(n), 2))
    import networkx as nx

    graph: nx.Graph[int]
    if name == "line":
        graph = nx.path_graph(n)
    elif name == "star":
        graph = nx.star_graph(n - 1)
    elif name == "grid":
        side = math.isqrt(n - 1) + 1
        graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side)).subgraph(range(n))
    elif name == "ring" or (name == "small-world" and n < 5):
        graph = nx.cycle_graph(n)
    elif name == "small-world":
        draw = int(generator(seed, RandomStream.TOPOLOGY).integers(2**31))
        graph = nx.connected_watts_strogatz_graph(n, 4, 0.2, tries=1000, seed=draw)
    else:
        places = dict(enumerate(_random_positions(n, seed).tolist()))
        # The radius at which such graphs become connected.
        radius = math.sqrt((math.log(n) + 1) / (math.pi * n))
        while not nx.is_connected(graph := nx.random_geometric_graph(n, radius, pos=places)):
            radius *= 1.1
    return frozenset(edge(a, b) for a, b in graph.edges)


def positions(network: NetworkSettings, seed: int) -> Array | None:
    """Return the agents' positions for drawing, of shape (nodes, 2), or None if the topology has none."""
    n = network.nodes
    if network.topology == "paper":
        return np.array(preset.published()["positions"])
    if network.topology == "geometric":
        return _random_positions(n, seed)
    if network.topology == "grid":
        return np.stack(np.divmod(np.arange(n), math.isqrt(n - 1) + 1)[::-1], axis=1).astype(float)
    return None


def check_topology(network: NetworkSettings) -> None:
    name, n = network.topology, network.nodes
    if name == "paper" and n != preset.NODES:
        raise InputError(f"the paper's network has {preset.NODES} nodes, not {n}: choose another --topology")
    if name == "complete" and n > MAX_COMPLETE:
        raise InputError(f"a complete graph may have {MAX_COMPLETE:,} nodes at most: choose another topology")
    if name != "custom":
        return
    for a, b in network.edges:
        if a == b:
            raise InputError(f"the edge {a}-{b} joins an agent to itself: remove it")
        if max(a, b) > n:
            raise InputError(f"the edge {a}-{b} names an agent past the last, {n}: raise or drop --nodes")
    import networkx as nx

    graph: nx.Graph[int] = nx.empty_graph(range(1, n + 1))
    graph.add_edges_from(network.edges)
    if apart := set(graph) - nx.node_connected_component(graph, 1):
        raise InputError(f"the graph is disconnected: no path joins agents 1 and {min(apart)}; add an edge")


def read_edges(path: Path) -> tuple[Edge, ...]:
    """Read an edge list with two agent numbers on each line, counted from 0 or 1.

    Return them counted from 1.
    """
    pairs: list[Edge] = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        # A comment starts with "#", but so does a spreadsheet's error value, which must not be skipped as
        # one.
        cells = re.findall(r"[^\s,;|\"']+", re.sub(r"(^|\s)#(?![A-Z/0]+[!?]|N/A).*", "", line))
        numbers = [_parse_agent_number(cell) for cell in cells]
        found = [value for value in numbers if value is not None]
        if len(found) == 2 and numbers[:2] == found and all(n >= 0 and n.is_integer() for n in found):
            pairs.append((int(found[0]), int(found[1])))  # any words after the numbers are a remark
        # Otherwise it is a title or a header.
        elif cells and (pairs or (found and len(cells) - len(found) <= 1)):
            raise InputError(f"{path} line {number} is {line[:40]!r}: write two agent numbers, as 1,2")
    if not pairs:
        raise InputError(f"{path} holds no edge: write two agent numbers on each line, as 1,2")
    shift = 1 if min(map(min, pairs)) == 0 else 0
    if max(map(max, pairs)) + shift > MAX_NODES:
        raise InputError(f"{path} numbers an agent past {MAX_NODES:,}: count them from 1 without gaps")
    return tuple((a + shift, b + shift) for a, b in pairs)


def _parse_agent_number(cell: str) -> float | None:
    try:
        return float(cell)
    except ValueError:
        return None


def _random_positions(nodes: int, seed: int) -> Array:
    return generator(seed, RandomStream.TOPOLOGY).random((nodes, 2))


def check_matrix(network: NetworkSettings, seed: int) -> None:
    """Raise InputError for an unusable weight matrix A. As in the paper, A[l][k] is the weight that k gives
    to l.
    """
    n = network.nodes
    if {len(network.matrix), *map(len, network.matrix)} != {n}:
        raise InputError(f"the weights are not a matrix of {n} × {n}: give a row and a column for each agent")
    matrix = np.array(network.matrix)
    if (misses := np.abs(matrix.sum(axis=0) - 1)).max() > COLUMN_SUM_TOLERANCE:
        k = misses.argmax()
        hint = (
            "transpose the matrix"
            if np.abs(matrix.sum(axis=1) - 1).max() <= COLUMN_SUM_TOLERANCE
            else "scale it"
        )
        raise InputError(
            f"column {k + 1} of the weights, which agent {k + 1} uses, "
            f"sums to {matrix[:, k].sum():.4g} and not 1: {hint}"
        )
    links = make_edges(network, seed)
    for a, b in np.argwhere(matrix).tolist():
        if a != b and edge(a, b) not in links:
            raise InputError(
                f"agent {b + 1} gives weight to {a + 1}, but has no such link: leave the topology out"
            )


def weights_from_matrix(
    matrix: Sequence[Row], design: Collection[Edge], k: int, neighbours: Sequence[int]
) -> list[float]:
    """Return the weights that agent k gives to its current neighbours, from a user's matrix.

    Agent k keeps the weight of a neighbour that has left, and shares its own weight with any new neighbour.
    """
    given = [
        matrix[other][k] if max(other, k) < len(matrix) and edge(other, k) in design else None
        for other in neighbours
    ]
    share = max(0.0, 1 - sum(filter(None, given))) / (1 + given.count(None))
    return [share if weight is None else weight for weight in given]
