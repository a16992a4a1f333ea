"""Test that a stuck sensor is left out, and that healthy constant signals are not."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs.excitations import SIGNALS
from rigs.sensors import RESPONSE, readings
from rigs.stuck import HEALTHY, STUCK, gated, healthy
from support import misalignment_db

import dqalms

KINDS = [kind for kind in SIGNALS if kind != "speech"]  # speech needs a system package


def with_stuck(signals, first, stop, level=0):
    samples = readings(12_000).T.astype(float)
    samples[[name in signals.split() for name in "xd"], first:stop] = level
    return samples


@given(
    st.sampled_from(STUCK), st.integers(1300, 6000), st.integers(700, 4000), st.sampled_from([64, 192, 4096])
)
@settings(max_examples=60)
def test_no_stuck_sample_gets_through_and_few_others_are_lost(signals, first, length, read):
    samples = with_stuck(signals, first, first + length)
    gate, passed = gated(samples, read, lags=8)
    lost = np.isnan(passed).all(axis=0)
    assert lost[first : first + length].all() and lost.sum() <= length + 128
    assert np.array_equal(passed[:, ~lost], samples[:, ~lost])
    assert [each.signals for each in gate.episodes] == [signals]
    assert [each.code for each in gate.warnings("a")] == ["sensor-was-stuck"]


@pytest.mark.parametrize("ending", HEALTHY)
def test_steps_square_waves_and_silence_are_never_named(ending):
    assert [
        kind for kind in KINDS for seed in (0, 1) if gated(healthy(kind, ending, seed), 4096)[0].episodes
    ] == []


def test_zeros_are_named_even_where_they_fit_the_gain_at_0_hz():
    x = readings(8000)[:, 0]
    samples = np.array([x, np.convolve(x, [0.1, 0.2, 0.4, 0.2, 0.1], "full")[:8000].round()])[:, 5:]
    samples[:, 5000:] = 0
    assert [each.signals for each in gated(samples)[0].episodes] == ["x and d"]


def test_a_tone_and_its_output_that_both_jump_to_a_rail_are_not_taken_for_a_step():
    x = 100 * np.sin(0.7 * np.arange(8000))
    samples = np.array([x, np.convolve(x, RESPONSE)[:8000]]) + 500
    samples[:, 5000:] = 1023
    assert [each.signals for each in gated(samples)[0].episodes] == ["x and d"]


@pytest.mark.parametrize("first", [4095, 4096, 4097])
def test_a_step_through_a_pure_delay_is_not_named_wherever_it_lies_in_a_block(first):
    x = np.where(np.arange(8000) < first, readings(8000)[:, 0], 100.0)
    assert not gated(np.array([x, np.roll(x, 1) / 2]))[0].episodes


def test_a_loose_contact_and_bad_lines_within_a_stuck_stretch_are_left_out_too():
    samples = with_stuck("d", 4000, 9000)
    samples[:, 6000:6200] = readings(200).T
    samples[:, 7000:7100:9] = np.nan
    passed = gated(samples)[1]
    assert not (passed[1] == 0).any() and np.isfinite(passed[:, 9200:]).all()


def test_complex_signals_can_stick():
    x = np.random.default_rng(0).standard_normal((8000, 2)) @ [1, 1j]
    samples = np.array([x, np.convolve(x, [1j, 0.5])[:8000]])
    samples[1, 5000:] = 1 - 1j
    assert np.isnan(gated(samples)[1][:, 5000:]).all()


@pytest.mark.parametrize("signals", STUCK)
def test_a_recording_keeps_the_response_from_before_and_names_the_signal(signals):
    result = dqalms.identify(*with_stuck(signals, 7000, None))
    (warning,) = [each for each in result.warning_details if each.code == "sensor-stuck"]
    assert f", {signals} stuck at one value near sample 7,040" in warning.message
    assert result.least_squares.verdict == "good"
    assert misalignment_db(result.least_squares.impulse_response[:8], RESPONSE) < -45
