"""Simulate all the links of a network at once.

This does for the simulator what `inbox.py` does for an agent.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..numeric import Array
from ..scenario.schema import Scenario
from ..wire.estimates import FULL_PRECISION, KEYFRAME_BITS, NO_ESTIMATE, RUN_TAGS, EstimateCodec, wire_size
from .combination import LinkEstimates, NeighbourEstimates
from .graph import Graph
from .link_model import Compressor, LinkLoss
from .rules import COMBINATIONS

DENSE_NODES = 128  # up to this size, a dense product is faster than a sparse one


class SimulatedLinks:
    """The simulator's links, which quantize and lose estimates as real links would."""

    def __init__(self, scenario: Scenario, plan: list[tuple[int, Graph]], like: Array) -> None:
        network = self._network = scenario.network
        self._plan, self.graph = dict(plan), plan[0][1]
        ever = set().union(*(graph.links for _, graph in plan if COMBINATIONS[network.weights].exchanges))
        # The links are sorted by receiver, like the rows of a compressed sparse matrix.
        self._links = sorted([*ever, *((b, a) for a, b in ever)], key=lambda link: link[::-1])
        self._senders, self._receivers = np.array(self._links, int).reshape(-1, 2).T
        self._loss = LinkLoss(scenario.seed, network.link_loss, self._links)
        self._compressor = Compressor(like)
        # Whether the receiver's copy of the sender's estimate is up to date.
        self._is_in_sync: Array = np.zeros(len(self._links), bool)
        self._has_all_weights = False  # whether the matrix holds every link's weight
        self._codec = EstimateCodec(RUN_TAGS[0], like[:1])
        self._weight_matrix: Any = (
            np.zeros((network.nodes,) * 2) if network.nodes <= DENSE_NODES else self._sparse_matrix()
        )
        self.payload_bytes = np.zeros(network.nodes, int)
        self.wire_bytes = np.zeros(network.nodes, int)

    def exchange(self, round_: int, h: Array, listening: Array | None) -> Array:
        """Send every agent's h over the links, and return the copies ĥ that the neighbours then hold."""
        if round_ in self._plan:
            self._set_graph(self._plan[round_])
        held, bits = h, FULL_PRECISION
        if self._network.link_bits != "full":
            bits = self._compressor.compress(h, round_, self._network.link_bits).bits
            held = self._compressor.neighbours_copy
        heard = None
        if bits != FULL_PRECISION or self._network.link_loss or listening is not None:
            heard = ~self._loss.lost(round_)
            if listening is not None:
                heard &= listening[self._senders] == 0
            if bits not in (FULL_PRECISION, KEYFRAME_BITS):
                heard &= self._is_in_sync
            self._is_in_sync = heard
        if heard is not None or not self._has_all_weights:
            self._set_weights(self._weights if heard is None else self._weights * heard)
            self._has_all_weights = heard is None
        self._count_bytes(round_, bits, listening)
        weighted_sum = self._weight_matrix @ held.reshape(len(h), -1).view(float)
        self._held, self._weighted_sum = held, weighted_sum.view(h.dtype).reshape(h.shape)
        return held

    def heard_by(self, agents: Sequence[int]) -> NeighbourEstimates:
        """Return what these agents, in ascending order, received in the latest exchange."""
        rows = slice(None) if len(agents) == self._network.nodes else agents
        return NeighbourEstimates(self._weighted_sum[rows], self._total[rows], lambda: self._copies(agents))

    def _copies(self, agents: Sequence[int]) -> LinkEstimates:
        links = np.isin(self._receivers, agents) & (self._heard_weights > 0)
        receivers, senders = np.searchsorted(agents, self._receivers[links]), self._senders[links]
        return LinkEstimates(receivers, senders, self._heard_weights[links], self._held[senders])

    def _set_graph(self, graph: Graph) -> None:
        self.graph, weights = graph, graph.weights(self._network)
        self._weights = np.array([weights.get(k, {}).get(sender, 0.0) for sender, k in self._links])
        # An agent subscribes from the start to all agents that will ever be its neighbours.
        there = np.isin(np.arange(self._network.nodes), list(graph.members))
        subscribed = there[self._senders] & there[self._receivers]
        self._subscribers = np.bincount(self._senders[subscribed], minlength=self._network.nodes)
        self._has_all_weights = False

    def _set_weights(self, weights: Array) -> None:
        self._heard_weights = weights
        if isinstance(self._weight_matrix, np.ndarray):
            self._weight_matrix[self._receivers, self._senders] = weights
        else:
            self._weight_matrix.data = weights
        self._total = np.bincount(self._receivers, weights, self._network.nodes)[:, None, None]

    def _count_bytes(self, round_: int, bits: int, listening: Array | None) -> None:
        message, payload = self._codec.sizes(round_, bits)
        sizes: tuple[int | Array, int | Array] = payload, wire_size(message)
        if listening is not None:
            empty = wire_size(self._codec.sizes(round_, NO_ESTIMATE)[0])
            sizes = np.where(listening, 0, payload), np.where(listening, empty, sizes[1])
        self.payload_bytes += sizes[0] * (self._subscribers > 0)
        self.wire_bytes += sizes[1] * self._subscribers

    def _sparse_matrix(self) -> Any:
        from scipy.sparse import csr_array

        n = self._network.nodes
        rows = np.searchsorted(self._receivers, np.arange(n + 1))
        return csr_array((np.ones(len(self._links)), self._senders, rows), shape=(n, n))
