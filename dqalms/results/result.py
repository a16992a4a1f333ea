"""An outcome as users get it. docs/python.md names what is public."""

import functools
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..errors import InputError
from ..numeric import Array
from .details import Details
from .display import as_html, as_text, draw
from .outcome import Outcome
from .saved import true_response
from .summary import summarise

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.figure import Figure

MAX_DENSE = 10_000  # agents, whose matrix of weights takes 800 MB


@dataclass(repr=False, eq=False)
class Result(Outcome):
    output: Array | None = None  # these two of `identify` alone
    residual: Array | None = None

    @classmethod
    def of(cls, outcome: Outcome) -> Self:
        return cls(**{each.name: getattr(outcome, each.name) for each in fields(outcome)})

    @functools.cached_property
    def summary(self) -> dict[str, Any]:
        """All that summary.json holds."""
        return summarise(self)

    @property
    def true_response(self) -> Array | None:
        """At the end of the first trial. None for a measured system without a reference."""
        return true_response(self.scenario, self.summary)

    @property
    def agent_names(self) -> list[str]:
        """All who took part. Their order is that of the rows below, and of the graph's nodes."""
        return [agent.name for agent in self.agents]

    @property
    def agent_iterations(self) -> Array:
        return self._details.iterations

    @property
    def agent_msd_db(self) -> Array:
        """(agents, points): each one's learning curve, against `agent_iterations`."""
        return self._details.msd_db

    @property
    def agent_fit_db(self) -> Array:
        return self._details.fit_db

    @property
    def graph(self) -> "nx.Graph[int]":
        """The links at the end. Nodes count from 0, and each has a `name`."""
        import networkx as nx

        graph: nx.Graph[int] = nx.Graph()
        graph.add_nodes_from((row, {"name": name}) for row, name in enumerate(self.agent_names))
        graph.add_edges_from(self._details.links.tolist())
        return graph

    @property
    def weights(self) -> Array:
        """(agents, agents): a_lk at [l, k], as assigned at the end. Each column sums to 1."""
        if (n := len(self.agents)) > MAX_DENSE:
            raise InputError(f"{n:,} agents are too many for a matrix: use `graph`, or at most {MAX_DENSE:,}")
        matrix, (a, b) = np.zeros((n, n)), self._details.links.T
        matrix[b, a], matrix[a, b] = self._details.weights.T
        np.fill_diagonal(matrix, 1 - matrix.sum(axis=0))
        return matrix

    def plot(self) -> "Figure":
        """The learning curves and the response, as a figure of pyplot's."""
        try:
            from matplotlib import pyplot
        except ImportError:
            raise InputError('plot needs the ui extra: pip install ".[ui]" in a clone of dqalms') from None
        return draw(pyplot.figure(), self, self.true_response)

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self, self.true_response)

    @property
    def _details(self) -> Details:
        assert self.details is not None
        return self.details
