"""Graphs, matrices and complex responses, as a notebook has them, in the scenario's plain keys."""

import contextlib
from typing import Any

import numpy as np

from ..errors import InputError
from ..numeric import Array


def spelled_out(key: str, value: Any) -> dict[str, Any]:
    """The keys and values that stand for this one."""
    if value is None or isinstance(value, str) or hasattr(value, "__fspath__"):
        return {key: value}
    if key == "network.topology":
        nodes, edges = (
            _graph(value) if hasattr(value, "is_directed") else _adjacency(_matrix("topology", value))
        )
        return {key: "custom", "network.nodes": nodes, "network.edges": edges}
    if key == "network.weights":
        return {key: "matrix", "network.matrix": _matrix("weights", value)}
    if key.rpartition(".")[2] == "response":
        with contextlib.suppress(ValueError):  # a ragged list is refused as any bad value is
            if np.iscomplexobj(value):
                return {key: np.real(value), f"{key}_imag": np.imag(value)}
    return {key: value}


def _matrix(name: str, value: Any) -> Array:
    with contextlib.suppress(ValueError, TypeError):
        matrix = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if matrix.ndim == 2 and len(matrix) == len(matrix.T) > 0 and matrix.dtype.kind in "biuf":
            return matrix.astype(float)
    graph = ", a networkx graph" * (name == "topology")
    raise InputError(
        f"{name} = {' '.join(repr(value).split()):.40} is not allowed: use a name{graph} or a square matrix"
    )


def _adjacency(matrix: Array) -> tuple[int, list[list[int]]]:
    if not np.isin(matrix, (0, 1)).all():
        raise InputError(
            "an adjacency matrix holds only 0 and 1: give weights as `weights`, and pairs as network.edges"
        )
    if (matrix != matrix.T).any():
        raise InputError("the adjacency matrix is not symmetric, but links go both ways: use A | A.T")
    return len(matrix), (np.argwhere(np.triu(matrix, 1)) + 1).tolist()


def _graph(graph: Any) -> tuple[int, list[list[int]]]:
    """Its nodes become agents in sorted order, if they have one."""
    if graph.is_directed():
        raise InputError("the graph is directed, but links go both ways: pass graph.to_undirected()")
    nodes = list(graph)
    with contextlib.suppress(TypeError):
        nodes = sorted(nodes)
    numbers = {node: number for number, node in enumerate(nodes, 1)}
    return len(nodes), sorted(sorted((numbers[a], numbers[b])) for a, b in graph.edges() if a != b)
