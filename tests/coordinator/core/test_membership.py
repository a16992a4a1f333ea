"""Test the coordinator's decisions on membership, with simulated events and a simulated clock."""

import contextlib
import functools
import itertools

import networkx as nx
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test
from msgspec.structs import replace
from support import must_reach, reached

from dqalms import InputError
from dqalms.loading.building import build_scenario, collect_settings
from dqalms.signals.source import InputInfo
from dqalms.wire.messages import Hello, decode, encode
from dqalms_coordinator.core.membership import Membership


def network(**options):
    return Membership(
        functools.partial(build_scenario, collect_settings(None, {"mode": "live"} | options)),
        run=300,
        timeout=3,
    )


def join(membership, name, now, instance="first", host="", info=None):
    hello = Hello(b"", name, name + instance, pid=1, port=1, input=info or InputInfo())
    return membership.hello(hello, bytes(32), host, now)


def test_a_newer_default_lets_an_older_agent_join_but_the_users_own_choice_refuses_it():
    recording = InputInfo("recording", "take.wav", length=1000)
    for revision in (0, 1):
        hello = Hello(b"", "old", "1", pid=1, port=1, input=recording, revision=revision)
        membership = network(nodes=2)
        assert membership.hello(hello, bytes(32), "", 0)
        join(membership, "new", 0, info=recording)
        assert membership.scenario.algorithm.average
        assert membership.hello(replace(hello, name="late", instance="2"), bytes(32), "", 0)
        with pytest.raises(
            InputError, match="averaging over time, which the dqalms on old lacks: upgrade it"
        ):
            network(nodes=2, algorithm={"average": True}).hello(hello, bytes(32), "", 0)


def running(names, **options):
    membership = network(nodes=len(names), **options)
    for member in [join(membership, name, 0) for name in names]:
        membership.heard(member, 0, "ready")
    membership.tick(0.1)
    assert membership.phase == "running"
    return membership


def test_each_round_is_charged_at_the_settings_and_the_graph_that_it_had():
    radio = {"header_bytes": 2, "joules_per_bit": 1 / 8 / 130}  # a message of eight complex taps costs 1 J
    cut = [{"at": 300, "action": "cut", "link": [1, 2]}]
    membership = running("abcd", topology="ring", bits=1, exchange_every=1, energy=radio, schedule=cut)

    def advance(round_):
        for member in membership.present():
            membership.heard(member, 0.1, "running", round_)
        membership.tick(0.2)

    advance(100)
    membership.reconfigure(replace(membership.scenario, adc=replace(membership.scenario.adc, bits=3)))
    advance(400)
    membership.depart(membership.members["a"], "lost")
    advance(450)
    adc, radio = membership.joules(500)
    assert adc == pytest.approx(2 * 494e-15 * (4 * 100 * 2 + 4 * 300 * 8 + 3 * 100 * 8), rel=1e-12, abs=0)
    assert radio == pytest.approx(2 * (4 * 300 + 3 * 100 + 2 * 100))


def pass_time(membership, start, stop, alive):
    for tenth in range(10 * start, 10 * stop):
        for name in alive:
            membership.heard(membership.members[name], tenth / 10, "running", tenth)
        membership.tick(tenth / 10)


def test_a_silent_agent_is_lost_and_its_neighbours_are_joined():
    membership = running("abc", topology="line")
    pass_time(membership, 1, 3, "ac")
    assert membership.members["b"].is_present
    epoch = membership.epoch
    pass_time(membership, 3, 4, "ac")
    assert (membership.members["b"].state, membership.graph.links) == ("lost", {(0, 2)})
    assert membership.epoch > epoch


def test_nobody_is_lost_because_the_coordinator_was_paused():
    membership = running("abc")
    membership.tick(600)
    assert len(membership.present()) == 3


def test_a_name_passes_to_a_restarted_agent_but_never_from_a_running_one():
    membership = running("abc")
    assert join(membership, "a", 1, "second") is None
    assert join(membership, "b", 1, "second") is None
    pass_time(membership, 1, 4, "ac")
    with pytest.raises(InputError, match="belongs to a running agent"):
        join(membership, "a", 4, "second")
    assert join(membership, "b", 4, "second").index == 1


def test_only_a_live_run_admits_more():
    assert join(running("abc"), "d", 1).index == 3
    with pytest.raises(InputError, match="--mode live"):
        join(running("abc", mode="lockstep"), "d", 1)


def test_the_defaults_follow_the_first_agents_inputs():
    membership = network(nodes=2)
    join(membership, "a", 0, info=InputInfo("two-channel", "card", 48_000))
    with pytest.raises(InputError, match="8000 Hz"):
        join(membership, "b", 0, info=InputInfo("recording", "b.wav", 8000, length=999))
    join(membership, "b", 0)
    scenario = membership.scenario
    assert (scenario.signal.kind, scenario.sample_rate, scenario.network.exchange_every) == (
        "real",
        48_000,
        4096,
    )


def test_an_assignment_does_not_grow_with_the_network():
    def size(nodes):
        membership = running([f"{k:03}" for k in range(nodes)], topology="ring", bits=[3] * nodes)
        return len(encode(membership.assignment(membership.members["005"])))

    assert size(120) == size(10)


names = st.sampled_from("abcdefg")
SCHEDULE = [
    {"at": 20, "action": "leave", "agent": 2},
    {"at": 40, "action": "new-system"},
    {"at": 60, "action": "leave", "agent": 1},
]


class AnyHistory(RuleBasedStateMachine):
    @initialize(
        topology=st.sampled_from(["line", "star", "ring"]),
        schedule=st.sampled_from([[], SCHEDULE]),
        early=st.integers(0, 4),
    )
    def start(self, topology, schedule, early):
        self.membership, self.now = network(nodes=4, topology=topology, schedule=schedule), 0.0
        self.epoch = 0
        for name in "abcd"[:early]:
            join(self.membership, name, 0)

    @rule(name=names, instance=st.sampled_from(["first", "second"]), host=st.sampled_from(["", "there"]))
    def hello(self, name, instance, host):
        with contextlib.suppress(InputError):
            join(self.membership, name, self.now, instance, host)

    @rule(
        name=names,
        progress=st.sampled_from(["linking", "ready", "running", "left"]),
        round_=st.integers(0, 80),
    )
    def report(self, name, progress, round_):
        if name in self.membership.members:
            self.membership.heard(self.membership.members[name], self.now, progress, round_)

    @rule(round_=st.integers(0, 80))
    def all_report(self, round_):
        for member in self.membership.present():
            self.membership.heard(member, self.now, "running", round_)

    @rule(name=names)
    def dies(self, name):
        if name in self.membership.members:
            self.membership.depart(self.membership.members[name], "lost")

    @rule(seconds=st.integers(1, 5))
    def time_passes(self, seconds):
        for _ in range(seconds):
            self.now += 1
            self.membership.tick(self.now)

    @invariant()
    def the_members_form_one_network_with_doubly_stochastic_weights(self):
        membership = self.membership
        assert membership.epoch >= self.epoch
        self.epoch = membership.epoch
        if membership.phase == "gathering":
            assert len(membership.members) < 4
            return
        present = {member.index: member for member in membership.present()}
        assert len(present) == len(membership.present())
        assert membership.graph.members <= present.keys()
        assignments = {k: decode(encode(membership.assignment(member))) for k, member in present.items()}
        staying = {k: dict(a.stages[0].weights) for k, a in assignments.items() if a.until > 0}
        assert staying.keys() == membership.graph.members
        if staying:
            assert nx.is_connected(nx.Graph({k: list(row) for k, row in staying.items()}))
            reached("whole" if len(staying) == 4 else "changed")
        for a, b in itertools.permutations(staying, 2):
            assert staying[a].get(b) == staying[b].get(a)
        for k, assignment in assignments.items():
            assert sum(staying.get(k, {}).values()) < 1
            needed = {other for stage in assignment.stages for other, _ in stage.weights}
            assert {peer.index for peer in assignment.peers} == needed


@must_reach(whole=100, changed=100)
@pytest.mark.slow
def test_after_any_history_the_members_form_one_network():
    run_state_machine_as_test(AnyHistory, settings=settings(max_examples=120, stateful_step_count=40))


@pytest.mark.parametrize("arrivals", [(0, 1), (1, 0)])
def test_the_scenario_follows_the_first_input_whichever_agent_starts_sooner(arrivals):
    membership = network(nodes=2)
    for slot in arrivals:
        info = InputInfo("recording", f"{slot}.csv", (100.0, 250.0)[slot], length=1000, rate_is_found=True)
        hello = Hello(b"", f"agent-{slot}", str(slot), pid=1, port=1, input=info, slot=slot, revision=1)
        membership.hello(hello, bytes(32), "", 0)
    assert membership.scenario.sample_rate == 100
