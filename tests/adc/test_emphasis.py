"""Test the pre-emphasis filter, and the samples that the ADC discards."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs.echo import ECHO_PATH, echo
from rigs.excitations import draw
from rigs.nodes import ArraySource, run_alone
from scipy import signal
from support import misalignment_db

import dqalms
from dqalms.adc.converter import Adc
from dqalms.loading.building import build_scenario
from dqalms.node import Node
from dqalms.signals.source import InputInfo

COLOURED = signal.lfilter([1], [1, -0.92], np.random.default_rng(0).standard_normal(20_000))
ECHO = echo(COLOURED)


def test_both_channels_pass_the_filter_and_the_score_sees_neither():
    adc = Adc(ArraySource(COLOURED, ECHO), InputInfo("recording"), taps=4, end=1000)
    adc.configure(None, auto_gain=False, emphasis=0.7)
    blocks, analogs = zip(adc.read(100), adc.read(900), strict=True)
    for name, whole in (("x", COLOURED), ("d", ECHO)):
        converted = np.concatenate([getattr(block, name).samples[0, 0] for block in blocks])
        assert converted == pytest.approx(signal.lfilter([1, -0.7], 1, whole[:1000]))
        assert np.concatenate([getattr(analog, name)[0, 0] for analog in analogs]) == pytest.approx(
            whole[:1000]
        )


def test_auto_lifts_a_coloured_input_and_w_needs_no_correction():
    off, auto = (
        misalignment_db(dqalms.identify(COLOURED, ECHO, emphasis=e).estimate, ECHO_PATH)
        for e in ("off", "auto")
    )
    assert auto < min(-20, off - 6)


@pytest.mark.parametrize("kind", ["steps", "square wave", "pulses", "tone", "sweep up"])
def test_auto_leaves_alone_what_it_would_harm(kind):
    case = draw(kind, "none", 2)
    off, auto = (dqalms.identify(case.x, case.d, emphasis=e).estimate for e in ("off", "auto"))
    assert np.array_equal(off, auto)


def test_auto_leaves_alone_a_slow_system_and_white_noise():
    white = np.random.default_rng(0).standard_normal(9000)
    mild = signal.lfilter([1], [1, -0.6], white)
    for x, d in ((mild, echo(mild, np.exp(-np.arange(64) / 10))), (white, echo(white))):
        assert dqalms.identify(x, d).summary["agents"][0]["input"]["emphasis"] == 0


@settings(max_examples=10)
@given(st.integers(1, 40), st.sampled_from([7, 64, 200]))
def test_the_choice_does_not_depend_on_the_size_of_a_read(chunk, every):
    info = InputInfo("recording", length=3000)
    scenario = build_scenario({"network.nodes": 1, "network.exchange_every": every}, [info])
    nodes = [Node(scenario, [0], ArraySource(COLOURED, ECHO), info, size) for size in (chunk, 4096)]
    first, second = (run_alone(node, scenario.rounds) for node in nodes)
    assert nodes[0].emphasis > 0.8
    assert first == pytest.approx(second, abs=1e-12)


def test_a_step_just_between_two_gain_blocks_is_heard():
    x = np.repeat([0.0, 1.0], 640)
    assert dqalms.identify(x, 2 * x, taps=4).estimate.sum() > 1


def test_arrays_lose_an_offset_and_a_quiet_lead_in_as_a_file_does():
    tone = np.sin(np.arange(6400) * np.pi / 8)
    pair = np.r_[
        np.random.default_rng(1).standard_normal((6400, 2)) * [1e-4, 0.1], np.c_[tone, np.roll(tone, 2) / 2]
    ] + np.array([3, -20])
    np.save("late.npy", pair)
    from_file = dqalms.simulate(inputs=[{"recording": "late.npy"}], taps=6)
    assert dqalms.identify(*pair.T, taps=6).estimate == pytest.approx(from_file.estimate, abs=1e-9)


def test_a_card_forgets_what_it_learned_from_the_noise_before_its_signal():
    tone = 0.3 * np.sin(np.arange(16_000) * np.pi / 8)
    hiss = np.random.default_rng(1).standard_normal((2, 16_000)) * [[3e-4], [0.01]]
    info = InputInfo("two-channel", sample_rate=8000)
    scenario = build_scenario({"network.nodes": 1, "system.taps": 16}, [info])
    node = Node(scenario, [0], ArraySource(*np.c_[hiss, [tone, tone / 2]]), info, 1)
    assert np.linalg.norm(run_alone(node, 125)) > 2
    prompt = Node(scenario, [0], ArraySource(tone, tone / 2), info, 1)
    assert misalignment_db(run_alone(node, 125), run_alone(prompt, 125)) < -15


def test_a_change_of_bits_in_mid_run_turns_it_off_without_harm():
    scenario = dqalms.load_scenario(nodes=1, emphasis="auto", gain="auto", iterations=1000)
    node = Node(scenario, [0], chunk_rounds=10)
    run_alone(node, 500)
    node.pipeline.configure(dqalms.load_scenario(scenario, bits="full"))
    assert misalignment_db(run_alone(node, 500), node.pipeline.true_system.at(0)) < -12
    assert not node.restarts.counts.any()
