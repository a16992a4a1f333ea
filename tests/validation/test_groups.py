"""Test that agents which see different systems are told apart, named, and never averaged."""

import csv
import functools
from pathlib import Path

import numpy as np
import pytest
import soundfile
from rigs.echo import ECHO_PATH, echo, noise_and_echo
from rigs.faulty import FAULTS, spoiled
from rigs.speech import VOICES, speech
from support import command, misalignment_db, summary, vector

import dqalms

SAMPLES = 24_000


@functools.cache
def four(signal):
    if signal == "noise":
        return np.array([noise_and_echo(SAMPLES, seed=seed, level=0.05 * (1 + seed)) for seed in range(4)])
    voices = (speech(voice)[: 2 * SAMPLES] for voice in VOICES[:4])
    return np.array([(x, echo(x, seed=seed)) for seed, x in enumerate(voices)])


def identified(pairs, **options):
    return dqalms.identify(*np.swapaxes(pairs, 0, 1), **options)


@functools.cache
def three_alone_db(signal):
    return misalignment_db(identified(four(signal)[1:]).impulse_response, ECHO_PATH)


SIGNALS = ["noise", pytest.param("speech", marks=pytest.mark.system)]


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.slow
def test_one_faulty_input_of_four_is_named_alone_and_costs_the_response_little(signal, fault):
    result = identified([spoiled(fault, four(signal)[0]), *four(signal)[1:]])
    assert misalignment_db(result.impulse_response, ECHO_PATH) < three_alone_db(signal) + 3
    _, kind, words = FAULTS[fault]
    assert [(each.agents, each.differs) for each in result.groups] == [
        (["agent-02", "agent-03", "agent-04"], None),
        (["agent-01"], kind),
    ]
    assert {each.agent for each in result.warning_details} == {"agent-01"}
    (warning,) = (each.message for each in result.warning_details if each.code == "group-differs")
    assert warning.startswith("agent-01 (row 1) ")
    assert words in warning
    assert result.verdict == "good"


@pytest.mark.parametrize("signal", SIGNALS)
def test_an_input_whose_d_sticks_halfway_is_named_and_keeps_its_place_in_the_group(signal):
    (x, d), *others = four(signal)
    result = identified([np.array([x, d * (np.arange(len(d)) < len(d) / 2)]), *others])
    assert [(each.code, each.agent) for each in result.warning_details] == [("sensor-stuck", "agent-01")]
    assert len(result.groups) == 1 and result.verdict == "good"
    assert misalignment_db(result.impulse_response, ECHO_PATH) < three_alone_db(signal) + 3


@pytest.mark.parametrize("signal", SIGNALS)
def test_among_sound_inputs_adaptive_weights_cost_little_and_warn_of_nothing(signal):
    adaptive, fixed = (identified(four(signal), **options) for options in ({}, {"weights": "metropolis"}))
    assert adaptive.scenario.network.weights == "adaptive"
    assert misalignment_db(adaptive.estimate, ECHO_PATH) < misalignment_db(fixed.estimate, ECHO_PATH) + 1
    assert (adaptive.warnings, len(adaptive.groups)) == ([], 1)


@pytest.mark.parametrize("weights", ["adaptive", "none"])
def test_each_group_keeps_its_own_response(weights):
    result = identified([*four("noise")[:3], spoiled("inverted", four("noise")[3])], weights=weights)
    for group, truth in zip(result.groups, (ECHO_PATH, -ECHO_PATH), strict=True):
        assert misalignment_db(group.impulse_response, truth) < -22
    assert np.array_equal(result.impulse_response, result.groups[0].impulse_response)


def test_under_fixed_weights_the_faulty_agent_is_still_named_and_the_response_is_not_good():
    result = identified([*four("noise")[:3], spoiled("louder", four("noise")[3])], weights="metropolis")
    assert "agent-04 (row 4) has" in result.warnings[0]
    assert "--weights adaptive" in result.warnings[1]
    assert result.verdict != "good"


def test_of_two_that_differ_neither_is_taken_for_right_unless_one_is_silent():
    first, second = four("noise")[:2]
    assert identified([spoiled("inverted", first), second]).verdict == "poor"
    result = identified([spoiled("d unplugged", first), second])
    assert (result.verdict, result.groups[0].agents) == ("good", ["agent-02"])


def test_a_fault_in_the_last_moments_is_kept_out_of_the_response():
    pairs = four("noise").copy()
    pairs[3, 1, -1000:] *= -1
    result = identified(pairs)
    assert misalignment_db(result.impulse_response, ECHO_PATH) < -25
    assert "agent-04 (row 4)" in result.warnings[0]


def test_inputs_that_differ_only_in_noise_level_band_or_length_are_one_group():
    x = four("noise")[0, 0]
    tone, slow = np.sin(0.3 * np.arange(SAMPLES)), np.convolve(x, np.hanning(30))[:SAMPLES]
    short = np.where(np.arange(SAMPLES) < 600, x, np.nan)
    pairs = [
        (tone, echo(tone)),
        (slow, echo(slow)),
        (x, echo(x, noise_db=5)),
        (short, echo(x)),
        (1e3 * x, echo(1e3 * x)),
    ]
    assert len(identified(pairs).groups) == 1


def test_a_complex_input_is_told_by_how_far_its_phase_is_turned():
    x = np.random.default_rng(0).standard_normal((3, 8000, 2)) @ [1, 1j]
    result = dqalms.identify(x, x * np.array([[2], [2], [2j]]), taps=4)
    assert "phase turned by 90°" in result.warnings[0]


def test_a_scenario_gives_agents_systems_of_their_own():
    systems = [{"agents": [2, 5], "response": [0, 1]}, {"agents": [3], "gain": 2}, {"agents": [4]}]
    options = {"nodes": 8, "signal": {"kind": "real"}, "system": {"response": [1, 0]}, "systems": systems}
    result = dqalms.simulate(weights="none", bits="full", step_size=0.01, **options)
    assert [(len(each.agents), each.differs) for each in result.groups[:3]] == [
        (4, None),
        (2, "delay"),
        (1, "gain"),
    ]
    for group, truth in zip(result.groups, ([1, 0], [0, 1], [2, 0]), strict=False):
        assert group.impulse_response == pytest.approx(truth, abs=0.1)
    assert np.linalg.norm(result.groups[3].impulse_response) == pytest.approx(1, abs=0.1)
    assert result.steady_state_msd_db < -20  # each is scored against its own
    assert dqalms.predict(**options).steady_state_msd_db is None


@pytest.mark.parametrize(
    ("entry", "hint"),
    [
        ({"agents": [21]}, "raise --nodes"),
        ({"agents": []}, "agents from 1"),
        ({"gain": 2}, "lacks 'agents'"),
        ({"agents": [1], "gain": float("nan")}, "use a number"),
        ({"agents": [1], "at": 9, "until": 9}, "'until' after 'at'"),
        ({"agents": [1], "response": [1] * 9}, "--taps 9"),
    ],
)
def test_an_impossible_entry_in_systems_is_refused(entry, hint):
    with pytest.raises(dqalms.InputError, match=hint):
        dqalms.load_scenario(systems=[entry])


@pytest.mark.slow
def test_the_command_names_the_file_and_saves_and_draws_each_group():
    files = ["a.wav", "odd.wav", "b.wav", "c.wav"]
    for name, pair in zip(files, four("noise"), strict=True):
        soundfile.write(name, (spoiled("inverted", pair) if name == "odd.wav" else pair).T, 8000, "FLOAT")
    found = summary("identify", *files, "--out", "out", "--figure")
    assert [name for name in files if name in " ".join(found["warnings"])] == ["odd.wav"]
    assert found["groups"][0]["impulse_response"] == found["impulse_response"]
    with Path("out/groups.csv").open() as table:
        second = [float(row["real"]) for row in csv.DictReader(table) if row["group"] == "2"]
    assert second == pytest.approx(vector(found["groups"][1]["impulse_response"]).real)
    assert misalignment_db(np.array(second), -ECHO_PATH) < -22
    assert Path("out/groups.png").exists()
    assert dqalms.simulate("out").estimate == pytest.approx(vector(found["estimate"]).real, abs=1e-9)

    assert command("dqalms", "identify", "a.wav", "b.wav", "--out", "out", "--overwrite").returncode == 0
    assert not list(Path("out").glob("groups.*"))
