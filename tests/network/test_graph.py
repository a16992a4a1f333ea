from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dqalms import InputError, load_scenario, simulate
from dqalms.network import simulated_links
from dqalms.network.graph import Graph
from dqalms.scenario.schema import TOPOLOGIES, NetworkSettings


def as_networkx(graph):
    whole = nx.Graph(list(graph.links))
    whole.add_nodes_from(graph.members)
    return whole


def matrix(graph, rule):
    weights, members = graph.weights(NetworkSettings(weights=rule)), sorted(graph.members)
    return np.array([[weights[k].get(other, 0) for other in members] for k in members])


@given(st.sampled_from(TOPOLOGIES[1:]), st.integers(1, 40), st.integers(0, 99))
def test_every_topology_is_connected_and_metropolis_is_doubly_stochastic(topology, nodes, seed):
    graph = Graph.of(load_scenario(topology=topology, nodes=nodes, seed=seed))
    assert nx.is_connected(as_networkx(graph))
    assert max(map(max, graph.design), default=0) == nodes - 1
    weights = matrix(graph, "metropolis")
    assert weights == pytest.approx(weights.T)
    assert weights.sum(axis=0) == pytest.approx(1)
    assert weights.diagonal().min() > 0


@pytest.mark.parametrize(
    ("topology", "links"),
    [("ring", 12), ("line", 11), ("star", 11), ("grid", 17), ("complete", 66), ("small-world", 24)],
)
def test_topologies_have_their_number_of_links(topology, links):
    assert len(Graph.of(load_scenario(topology=topology, nodes=12)).links) == links


@pytest.mark.parametrize(
    ("rule", "rows"),
    [
        ("metropolis", [[2 / 3, 1 / 3, 0], [1 / 3, 1 / 3, 1 / 3]]),
        ("uniform", [[1 / 2, 1 / 2, 0], [1 / 3, 1 / 3, 1 / 3]]),
        ("relative-degree", [[2 / 5, 3 / 5, 0], [2 / 7, 3 / 7, 2 / 7]]),
        ("none", [[1, 0, 0], [0, 1, 0]]),
    ],
)
def test_weight_rules_on_a_line_of_three(rule, rows):
    assert matrix(Graph.of(load_scenario(topology="line", nodes=3)), rule)[:2] == pytest.approx(
        np.array(rows)
    )


@given(st.sampled_from(["paper", "star", "line", "grid"]), st.sets(st.integers(0, 19), min_size=1))
def test_reconnecting_adds_the_fewest_links_and_is_undone_when_all_return(topology, survivors):
    whole = Graph.of(load_scenario(topology=topology))
    remains = as_networkx(whole).subgraph(survivors)
    mended = whole.with_members(survivors)
    assert nx.is_connected(as_networkx(mended))
    assert len(mended.links) == remains.number_of_edges() + nx.number_connected_components(remains) - 1
    assert mended.with_members(whole.members).links == whole.links


def test_the_sparse_and_the_dense_combination_agree(monkeypatch):
    options = {"link_loss": 0.2, "iterations": 100, "weights": "relative-degree"}
    dense = simulate(**options).estimates
    monkeypatch.setattr(simulated_links, "DENSE_NODES", 0)
    assert simulate(**options).estimates == pytest.approx(dense, abs=1e-12)


@pytest.mark.slow
def test_ten_thousand_nodes_learn():
    assert simulate(nodes=10_000, topology="grid", iterations=150).msd_db[-1] < -15


@pytest.mark.parametrize(
    "data",
    [
        b"1,2\n2,3\n",
        b"0 1\n1 2",
        b"\xef\xbb\xbfa;b\r\n1;2;\r\n\r\n2;3;\r\n",
        "My network\nfrom\tto\n1\t2\n3\t2\n2\t1\n".encode("utf-16"),
        b'# comment\n"1","2"\n2.0, 3.0  # the last\n',
        b"Links as of May 2024\n1.0E+00,2.0E+00,checked\n2,3,checked\n",
        b"0 1 {}\n1 2 {}\n",
    ],
)
def test_an_edge_list_reads_the_same_however_it_was_saved(data):
    Path("edges.csv").write_bytes(data)
    assert Graph.of(load_scenario(topology="edges.csv")).links == {(0, 1), (1, 2)}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2\n3,4\n", "disconnected"),
        ("1,2\n2,x\n", "line 2"),
        ("1,2,0.5\n", "line 1"),
        ("a,b\nn/a,2\n1,2\n", "line 2"),
        ("a,b\n#DIV/0!,2\n1,2\n", "line 2"),
        ("about 1,2\n2,3\n", "line 1"),
        ("1,1\n", "itself"),
        ("", "no edge"),
        ("1,999999\n", "past 100,000"),
    ],
)
def test_a_bad_edge_list_is_refused_with_its_cause(text, cause):
    Path("edges.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_scenario(topology="edges.csv")
