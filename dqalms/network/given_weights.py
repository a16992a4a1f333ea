"""Weights that the user gives as a matrix A. As in the paper, A[l][k] is what agent k gives to l."""

from collections.abc import Collection, Sequence

import numpy as np

from ..errors import InputError
from ..scenario.schema import NetworkSettings, Row
from .topology import Edge, edge, make_edges

ROUNDING = 1e-3  # by which a column may miss 1, as when thirds are typed. The agent's own weight takes it up.


def check_matrix(network: NetworkSettings, seed: int) -> None:
    n = network.nodes
    if {len(network.matrix), *map(len, network.matrix)} != {n}:
        raise InputError(f"the weights are no matrix of {n} × {n}: give a row and a column for each agent")
    matrix = np.array(network.matrix)
    if (misses := np.abs(matrix.sum(axis=0) - 1)).max() > ROUNDING:
        k = misses.argmax()
        mend = "transpose the matrix" if np.abs(matrix.sum(axis=1) - 1).max() <= ROUNDING else "scale it"
        raise InputError(
            f"column {k + 1} of the weights, which agent {k + 1} uses, "
            f"sums to {matrix[:, k].sum():.4g} and not 1: {mend}"
        )
    links = make_edges(network, seed)
    for a, b in np.argwhere(matrix).tolist():
        if a != b and edge(a, b) not in links:
            raise InputError(
                f"agent {b + 1} gives weight to {a + 1}, but has no such link: leave the topology out"
            )


def given_row(
    matrix: Sequence[Row], design: Collection[Edge], k: int, neighbours: Sequence[int]
) -> list[float]:
    """k keeps the weight of a neighbour that has gone, and shares what it keeps with any that is new."""
    given = [
        matrix[other][k] if max(other, k) < len(matrix) and edge(other, k) in design else None
        for other in neighbours
    ]
    share = max(0.0, 1 - sum(filter(None, given))) / (1 + given.count(None))
    return [share if weight is None else weight for weight in given]
