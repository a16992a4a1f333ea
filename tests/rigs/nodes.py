"""Run a single node on arrays, without a network."""

import numpy as np

from dqalms.network.combination import NeighbourEstimates


class ArraySource:
    """A source that returns x and d exactly as they are, and NaN past their end."""

    def __init__(self, x, d):
        self._rest = np.stack([x, d])

    def read(self, count):
        taken, self._rest = self._rest[:, :count], self._rest[:, count:]
        if taken.shape[1] < count:
            taken = np.pad(taken, ((0, 0), (0, count - taken.shape[1])), constant_values=np.nan)
        return taken[0], taken[1]


def run_alone(node, rounds):
    for _ in range(rounds):
        h = node.adapt()
        node.combine(h, h, NeighbourEstimates(0 * h, 0.0, None))
    return node.w.copy()
