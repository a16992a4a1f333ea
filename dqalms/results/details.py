"""What a run knows of each agent beyond the summary: its curve, its links and its weights. And agents.npz."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..network.graph import Graph
from ..node.scoring import D_POWER, ERROR_POWER, MSD
from ..numeric import Array, decibels
from ..scenario.schema import Scenario
from .formats import damaged, read_arrays


class AgentDetails(NamedTuple):
    """Agents are counted from 0, in the summary's order."""

    iterations: Array  # (points,)
    msd_db: Array  # (agents, points), as is the next
    fit_db: Array
    links: Array  # (links, 2): agents a and b, at the end
    weights: Array  # (links, 2): what a gives to b, and b to a

    @staticmethod
    def of(
        scenario: Scenario, graph: Graph, rows: Mapping[int, int], ends: Array, means: Array
    ) -> "AgentDetails":
        """`rows` are those of the agents still there, by index. `means` is (points, agents, SCORES)."""
        graph = graph if graph.members == rows.keys() else graph.with_members(rows)
        links, given, levels = sorted(graph.links), graph.weights(scenario.network), decibels(means.T)
        return AgentDetails(
            np.minimum(ends * scenario.network.exchange_every, scenario.last_iteration),
            levels[MSD].copy(),
            levels[D_POWER] - levels[ERROR_POWER],
            np.array([(rows[a], rows[b]) for a, b in links], int).reshape(-1, 2),
            np.array([(given[a].get(b, 0.0), given[b].get(a, 0.0)) for a, b in links]).reshape(-1, 2),
        )

    @staticmethod
    def read(path: Path, agents: int) -> "AgentDetails":
        details = AgentDetails(*read_arrays(path, AgentDetails._fields))
        shape, links = (agents, details.iterations.size), details.links
        if details.msd_db.shape != shape or links.ndim != 2 or links.max(initial=-1) >= agents:
            raise damaged(path)
        return details
