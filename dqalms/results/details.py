"""What a run knows of each agent beyond the summary: its curve, its links and its weights. And agents.npz."""

import io
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..network.graph import Graph
from ..node.scoring import D_POWER, ERROR_POWER, MSD
from ..numeric import Array, decibels
from ..scenario.schema import Scenario

DETAILS_FILE = "agents.npz"
MAX_BYTES = 2**30  # unpacked; 100,000 agents need a tenth of it


class Details(NamedTuple):
    """Agents are counted from 0, in the summary's order."""

    iterations: Array  # (points,)
    msd_db: Array  # (agents, points), as is the next
    fit_db: Array
    links: Array  # (links, 2): agents a and b, at the end
    weights: Array  # (links, 2): what a gives to b, and b to a

    @staticmethod
    def of(scenario: Scenario, graph: Graph, rows: Mapping[int, int], ends: Array, means: Array) -> "Details":
        """`rows` are those of the agents still there, by index. `means` is (points, agents, SCORES)."""
        graph = graph if graph.members == rows.keys() else graph.with_members(rows)
        links, given, levels = sorted(graph.links), graph.weights(scenario.network), decibels(means.T)
        return Details(
            np.minimum(ends * scenario.network.exchange_every, scenario.last_iteration),
            levels[MSD].copy(),
            levels[D_POWER] - levels[ERROR_POWER],
            np.array([(rows[a], rows[b]) for a, b in links], int).reshape(-1, 2),
            np.array([(given[a].get(b, 0.0), given[b].get(a, 0.0)) for a, b in links]).reshape(-1, 2),
        )

    def packed(self) -> bytes:
        np.savez(file := io.BytesIO(), **self._asdict())
        return file.getvalue()

    @staticmethod
    def read(path: Path, agents: int) -> "Details":
        try:
            with path.open("rb") as file, np.load(file) as arrays:
                if sum(each.file_size for each in arrays.zip.infolist()) > MAX_BYTES:
                    raise ValueError
                details = Details(*(arrays[name] for name in Details._fields))
            if (
                details.msd_db.shape != (agents, len(details.iterations))
                or details.links.max(initial=-1) >= agents
            ):
                raise ValueError
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
            raise InputError(f"{path} is damaged: use the file as dqalms wrote it, or remove it") from None
        return details
