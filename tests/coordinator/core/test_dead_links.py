"""Test the detection of dead links, with simulated reports and a simulated clock."""

import functools
import itertools

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dqalms.loading.building import build_scenario, collect_settings
from dqalms.wire.messages import Hello, Report, Silence
from dqalms_coordinator.core.dead_links import DeadLinks
from dqalms_coordinator.core.membership import Membership


class World:
    """Simulated agents "0", "1", … that report what they hear. `blocked` holds (sender, receiver)."""

    def __init__(self, nodes, topology, reach="seen"):
        given = collect_settings(None, {"mode": "live", "nodes": nodes, "topology": topology})
        self.membership = Membership(functools.partial(build_scenario, given), run=300, timeout=3)
        for k in range(nodes):
            hello = Hello(b"", str(k), str(k), pid=1, port=5000 + k, revision=1)
            self.membership.hello(hello, bytes(32), f"10.0.0.{k}", 0, reach)
        self.links, self.now = DeadLinks(self.membership, link_timeout=5), 0
        self.blocked, self.frozen, self._silent_since = set(), set(), {}

    def wait(self, seconds):
        for _ in range(seconds):
            self.now += 1
            silent_since, self._silent_since = self._silent_since, {}
            for member in self.membership.present():
                silences = []
                for peer in self.membership.assignment(member).peers:
                    if (pair := (peer.index, member.index)) in self.blocked or peer.index in self.frozen:
                        since = self._silent_since[pair] = silent_since.get(pair, self.now)
                        silences.append(Silence(peer.index, self.now - since))
                if member.index not in self.frozen:
                    self.links.record_report(
                        member, Report(epoch=self.membership.epoch, silences=tuple(silences)), self.now
                    )
            self.links.tick(self.now)
        return self.membership.graph


def warnings(world):
    return [each.message for each in world.links.warnings()]


def test_a_dead_link_is_named_routed_around_and_taken_back():
    world = World(3, "line")
    design = world.wait(2).links
    world.blocked = {(1, 2)}
    assert world.wait(4).links == design
    assert not world.links.works((1, 2))
    assert world.wait(5).links == {(0, 1), (0, 2)}
    (warning,) = warnings(world)
    assert warning.startswith("Nothing from 1 at 10.0.0.1:5001 reaches 2. Others reach it")
    world.blocked = set()
    graph = world.wait(3)
    assert (graph.links, graph.dead, warnings(world)) == (design, set(), [])


def test_the_links_of_a_frozen_agent_are_not_blamed():
    world = World(3, "line")
    world.wait(2)
    world.frozen = {1}
    assert not world.wait(30).dead


@pytest.mark.parametrize(
    ("reach", "senders", "cause"),
    [
        ("seen", [0, 1, 2], "client isolation"),
        ("seen", [0], "its host's firewall"),
        ("translated", [0], "behind NAT"),
        ("advertised", [0], "--advertise may be wrong"),
    ],
)
def test_the_cause_follows_from_who_hears_whom(reach, senders, cause):
    world = World(3, "complete", reach)
    world.blocked = set(itertools.product(senders, range(3)))
    world.wait(9)
    assert cause in warnings(world)[0]
    assert "learns by itself" in warnings(world)[-1]


def test_where_nothing_works_the_search_for_a_link_ends():
    world = World(30, "ring")
    world.blocked = set(itertools.permutations(range(30), 2))
    graph = world.wait(120)
    assert not graph.links
    assert len(graph.dead) < 30 * 8
    assert len(warnings(world)) <= 10


@settings(max_examples=40)
@given(st.sampled_from(["line", "star", "ring"]), st.sets(st.tuples(st.integers(0, 5), st.integers(0, 5))))
def test_the_graph_joins_all_that_working_links_can_join_and_uses_no_other(topology, blocked):
    world = World(6, topology)
    world.blocked = blocked
    graph = world.wait(110)
    working = nx.complete_graph(6)
    working.remove_edges_from(blocked)
    assert all(working.has_edge(*link) and world.links.works(link) for link in graph.links)
    assert sorted(map(sorted, graph.parts())) == sorted(map(sorted, nx.connected_components(working)))
    world.blocked = set()
    assert world.wait(4).links == graph.design
