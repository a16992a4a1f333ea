"""Test the model of energy and power against calculations by hand, and against the bytes that are sent."""

import math

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs.echo import noise_and_echo
from support import command, summary

import dqalms
from dqalms.loading.building import build_scenario
from dqalms.theory.power import final_power
from dqalms_coordinator.cli.demo import _with_demo_rate

STEP_JOULES = 494e-15
RING = {"nodes": 4, "topology": "ring", "taps": 8, "iterations": 160, "exchange_every": 10}
RADIO = {"header_bytes": 12, "joules_per_bit": 20e-9, "joules_per_received_bit": 5e-9}


def watts(result):
    return [agent["power_watts"] for agent in result.summary["agents"]]


@pytest.mark.parametrize(("broadcast", "radio"), [(False, 5.6e-3), (True, 3.36e-3)])
def test_each_node_of_a_ring_has_the_watts_of_a_calculation_by_hand(broadcast, radio):
    # Eight complex taps and the header are 140 bytes, and 100 messages a second are 112,000 bits.
    # Unicast sends them twice and receives them twice, at 50 nJ together. Broadcast sends once, at 30 nJ.
    result = dqalms.simulate(
        **RING, bits=[1, 2, 3, 2], sample_rate=1000, energy=RADIO | {"broadcast": broadcast}
    )
    for found, levels in zip(watts(result), (2, 4, 8, 4), strict=True):
        adc = 2 * 1000 * STEP_JOULES * levels
        assert found == pytest.approx({"adc": adc, "radio": radio, "total": adc + radio}, rel=1e-12, abs=0)
    energy = result.summary["energy"]
    assert energy["worst_agent"] == "agent-03"
    assert energy["radio_power_watts"] == pytest.approx(4 * radio)
    assert energy["link_joules"] == pytest.approx(4 * radio * 0.16)


def test_quantized_links_are_charged_for_their_keyframes_too():
    # Of 16 messages, one has 16 numbers of 16 bits and the others have 2 bits. Each has a scale of 2 bytes.
    result = dqalms.simulate(**RING, link_bits=2, sample_rate=1000, energy=RADIO)
    sent_bytes = (32 + 2 + 12) + 15 * (4 + 2 + 12)
    assert watts(result)[0]["radio"] == pytest.approx(8 * sent_bytes * 50e-9 / 0.16)


def test_the_hub_of_a_star_is_the_worst_and_an_agent_that_left_has_no_power():
    leave = [{"at": 80, "action": "leave", "agent": 4}]
    result = dqalms.simulate(**RING | {"topology": "star"}, sample_rate=1000, energy=RADIO, schedule=leave)
    hub, leaf, _, gone = watts(result)
    assert (hub["radio"], leaf["radio"], gone) == (pytest.approx(5.6e-3), pytest.approx(2.8e-3), None)
    assert result.summary["energy"]["worst_agent"] == "agent-01"
    assert result.summary["energy"]["link_joules"] == pytest.approx(2.8e-3 * 0.08 * (6 + 4))


@settings(max_examples=40)
@given(
    st.fixed_dictionaries(
        {
            "nodes": st.integers(3, 6),
            "topology": st.sampled_from(["ring", "star", "line"]),
            "taps": st.sampled_from([1, 8, 40]),
            "link_bits": st.sampled_from(["full", 1, 3, 8]),
            "exchange_every": st.sampled_from([1, 7, 500]),
            "iterations": st.sampled_from([30, 300]),
            "weights": st.sampled_from(["metropolis", "none"]),
        }
    ),
    st.integers(2, 5),
    st.booleans(),
)
def test_each_trial_is_charged_the_bytes_that_a_network_of_one_trial_sends(options, trials, one_leaves):
    options["schedule"] = [{"at": 20, "action": "leave", "agent": options["nodes"]}] if one_leaves else []
    one, many = (dqalms.simulate(**options, step_size=0.005, trials=count) for count in (1, trials))
    sent = sum(agent["wire_bytes"] for agent in one.summary["agents"])
    assert one.summary["energy"]["link_joules"] == pytest.approx(8 * sent * 50e-9, rel=1e-12)
    assert many.summary["energy"]["link_joules"] == pytest.approx(trials * 8 * sent * 50e-9, rel=1e-12)
    assert watts(many) == watts(one)
    assert dqalms.predict(**options).total_power_watts == one.summary["energy"]["total_power_watts"]


def test_the_rate_is_the_users_or_the_inputs_or_else_the_bandwidth():
    def rate(result):
        energy = result.summary["energy"]
        assert energy["adc_power_watts"] / len(watts(result)) == pytest.approx(
            2 * STEP_JOULES * 8 * energy["sample_rate"], rel=1e-12, abs=0
        )
        return energy["sample_rate"]

    assert rate(dqalms.simulate(**RING)) == 200e3
    assert rate(dqalms.simulate(**RING, energy={"bandwidth": 5e3})) == 5e3
    chosen = dqalms.simulate(**RING, sample_rate=100)
    assert rate(chosen) == 100
    for result, expected in ((chosen, 100), (dqalms.simulate(**RING), 200e3)):
        result.save(f"at-{expected}")
        assert rate(dqalms.simulate(f"at-{expected}/scenario.toml")) == expected
    x, d = noise_and_echo(4000)
    soundfile.write("take.wav", np.column_stack([x, d]), 8000)
    assert rate(dqalms.simulate(inputs=[{"recording": "take.wav"}], bits=3)) == 8000
    assert rate(dqalms.identify(x, d, bits=3)) == 200e3


def test_the_pace_of_the_demo_is_not_taken_for_a_sample_rate():
    assert final_power(build_scenario(_with_demo_rate({}))).sample_rate == 200e3
    assert final_power(build_scenario(_with_demo_rate({"sample_rate": 50.0}))).sample_rate == 50


@pytest.mark.parametrize("value", [-1, math.nan, math.inf])
@pytest.mark.parametrize(
    "key", ["joules_per_step", "bandwidth", "joules_per_bit", "joules_per_received_bit", "header_bytes"]
)
def test_a_negative_or_non_finite_cost_is_refused_with_its_key(key, value):
    with pytest.raises(dqalms.InputError, match=f"energy.{key}"):
        dqalms.load_scenario(energy={key: value})


@pytest.mark.slow
def test_the_terminal_names_the_worst_agent_and_the_assumptions_and_the_paper_keeps_its_bandwidth():
    words = ["--nodes", 4, "--topology", "star", "--iterations", 100, "--sample-rate", 1000, "--no-figure"]
    printed = " ".join(
        command("dqalms", "simulate", *words, "--set", "energy.header_bytes=12").stdout.split()
    )
    assert "agent-01 (worst) 7.9 nW 168 mW 168 mW agent-02, agent-03, agent-04 7.9 nW 56 mW" in printed
    assert "The power is for 1 kHz" in printed and "the processor is left out" in printed
    three_bits = summary("paper", "--trials", 1, "--iterations", 20)["adc_power"][2]
    assert three_bits["watts"] == pytest.approx(31.6e-6, rel=1e-3)
