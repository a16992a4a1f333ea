"""Test adaptive weights against the true systems."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs.echo import ECHO_PATH, noise_and_echo
from support import misalignment_db

import dqalms
from dqalms.algorithms import ALGORITHMS
from dqalms.network.adaptive import NeighbourTable
from dqalms.network.combination import LinkEstimates, NeighbourEstimates
from dqalms.node import Node
from dqalms.scenario import preset

ACROSS = np.array(preset.published()["positions"])[:, 0]
RIGHT_HALF = (np.flatnonzero(np.median(ACROSS) < ACROSS) + 1).tolist()


def msd_db(result, without=()):
    levels = [
        each["steady_state_msd_db"] for each in result.summary["agents"] if each["number"] not in without
    ]
    return 10 * np.log10(np.mean(10 ** (np.array(levels) / 10)))


@pytest.mark.parametrize(
    ("options", "faulty", "goal"),
    [
        ({}, [], -26.0),
        ({"bits": 1}, [], -12.7),
        ({"bits": [1, "full"] * 10}, [], -30.6),
        ({"systems": [{"agents": [4, 12, 17]}]}, [4, 12, 17], -23.8),
        ({"systems": [{"agents": [4], "gain": -1}]}, [4], -24.7),
        ({"systems": [{"agents": RIGHT_HALF}]}, [], -23.9),
    ],
    ids=["sound", "1 bit", "mixed bits", "three others", "one inverted", "two halves"],
)
@pytest.mark.slow
def test_the_papers_network_reaches_its_goal_with_one_set_of_defaults(options, faulty, goal):
    result = dqalms.simulate(weights="adaptive", trials=10, iterations=1000, seed=5, **options)
    assert msd_db(result, faulty) < goal + 1.5


@pytest.mark.parametrize("link_bits", ["full", 2])
@pytest.mark.parametrize("algorithm", [name for name, rule in ALGORITHMS.items() if not rule.needs_exact_x])
@pytest.mark.slow
def test_with_any_algorithm_an_inverted_agent_keeps_its_answer_and_spoils_no_other(algorithm, link_bits):
    options = {"algorithm": algorithm, "link_bits": link_bits, "trials": 4, "iterations": 1000}
    three = dqalms.simulate(nodes=3, **options)
    four = dqalms.simulate(nodes=4, weights="adaptive", systems=[{"agents": [4], "gain": -1}], **options)
    assert msd_db(four, [4]) < msd_db(three) + 1
    assert msd_db(four, [1, 2, 3]) < -10


def test_a_fault_that_comes_and_goes_costs_the_others_little_and_the_agent_rejoins():
    fault = {"agents": [4], "gain": 1000, "at": 1000, "until": 1500}
    options = {"nodes": 4, "trials": 10, "iterations": 4000}
    sound, result = (
        dqalms.simulate(**options),
        dqalms.simulate(weights="adaptive", systems=[fault], **options),
    )
    assert msd_db(result) < msd_db(sound) + 0.5  # alone, the fourth would be 5 dB worse
    during = dqalms.simulate(weights="adaptive", systems=[fault], **options | {"iterations": 1100})
    assert msd_db(during, [4]) < msd_db(sound) + 3


def test_an_agent_whose_recording_has_ended_holds_nobody_back():
    pairs = np.array([noise_and_echo(20_000, seed=seed) for seed in range(3)])
    pairs[2, :, 300:] = np.nan
    result = dqalms.identify(pairs[:, 0], pairs[:, 1])
    assert max(misalignment_db(each, ECHO_PATH) for each in result.estimates) < -25


def lied_to(lie, rounds=1500):
    """Return the final error of an agent whose neighbour echoes its estimate plus `lie(round)`."""
    scenario = dqalms.load_scenario(nodes=2, weights="adaptive", bits="full", iterations=rounds)
    node = Node(scenario, [0])
    for round_ in range(rounds):
        h = node.adapt()
        copies = LinkEstimates(np.array([0]), np.array([1]), np.array([0.5]), node.w + lie(round_))
        node.combine(h, h, NeighbourEstimates(0.5 * copies.estimates, 0.5, lambda copies=copies: copies))
    return misalignment_db(node.w, node.pipeline.true_system.at(0))


@pytest.mark.parametrize("size", [1e-3, 1e-2, 0.1, 1, 1e6])
def test_no_constant_error_from_a_neighbour_takes_an_agent_much_further_off_than_it_would_be_alone(size):
    alone = dqalms.simulate(nodes=1, bits="full", trials=20).steady_state_msd_db
    assert lied_to(lambda round_: size * (round_ > 500)) < alone + 8


@settings(max_examples=40)
@given(st.lists(st.sets(st.tuples(st.integers(0, 2), st.integers(0, 5))), min_size=1, max_size=8), st.data())
def test_a_running_mean_stays_with_its_link_whoever_is_heard(rounds, data):
    table, expected, own = NeighbourTable(means=1), {}, np.zeros((3, 1, 1))
    for links in map(sorted, rounds):
        if (gone := data.draw(st.none() | st.integers(0, 5))) is not None:
            table.forget(gone)
            expected = {link: count for link, count in expected.items() if link[1] != gone}
        receivers, senders = np.array(links, int).reshape(-1, 2).T
        estimates = (10.0 * receivers + senders)[:, None, None]
        lined_up = table.stack(own, LinkEstimates(receivers, senders, np.full(len(links), 0.1), estimates))
        table.means += 1
        rows = list(zip(table.agents.tolist(), table.senders.tolist(), strict=True))
        assert rows == sorted([*links, (0, -1), (1, -1), (2, -1)])
        expected |= {row: expected.get(row, 0) + 1 for row in rows}
        assert table.means[0, :, 0].tolist() == [expected[row] for row in rows]
        assert lined_up.ravel().tolist() == [(10 * k + sender) * (sender >= 0) for k, sender in rows]


@pytest.mark.parametrize("algorithm", ["vanvleck", "dqa-rls"])
def test_a_long_memory_loses_nothing_by_adaptive_weights(algorithm):
    fixed, adaptive = (
        dqalms.simulate(algorithm=algorithm, weights=weights, trials=2, iterations=800).steady_state_msd_db
        for weights in ("metropolis", "adaptive")
    )
    assert adaptive < fixed + 1


def test_a_private_filter_that_shares_the_main_filters_rule_learns_as_with_its_own(monkeypatch):
    options = {"nodes": 3, "taps": 128, "exchange_every": 512, "step_size": 0.001, "weights": "adaptive"}
    options |= {"iterations": 20_480, "systems": [{"agents": [3], "gain": -1}]}
    shared = dqalms.simulate(**options)
    monkeypatch.setattr(ALGORITHMS["dqa-lms"], "is_shareable", False)
    assert shared.steady_state_msd_db < -10
    assert shared.msd_db == pytest.approx(dqalms.simulate(**options).msd_db, abs=1e-9)
