"""Test resampling against a closed form, and the estimated clock drift against the true one."""

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs import excitations
from rigs.echo import ECHO_PATH, delayed, echo, noise_and_echo
from rigs.nodes import ArraySource
from support import misalignment_db, shared

import dqalms
from dqalms.signals.clocks import DriftResampler, find_drift
from dqalms.signals.source import InputInfo

X, D = noise_and_echo(60_000)


def resampled(x, drift):
    source = ArraySource(x, x)
    return DriftResampler(lambda count: source.read(count)[0], drift).read(len(x))


def drift_in(x, d, reach=2000):
    info = InputInfo("recording", length=len(x), power=float(np.var(x)), is_complex=np.iscomplexobj(x))
    return find_drift(lambda: ArraySource(x, d), info, reach)


@settings(max_examples=25)
@given(st.floats(-2e-3, 2e-3), st.floats(0.01, 2.5), st.lists(st.integers(1, 3000), min_size=2, max_size=5))
def test_a_resampled_tone_is_that_tone_at_the_other_clock_however_it_is_read(drift, omega, counts):
    tone = np.exp(1j * omega * np.arange(16_000))
    source = ArraySource(tone, tone)
    slider, time = DriftResampler(lambda count: source.read(count)[0], drift), np.arange(sum(counts))
    expected = np.exp(1j * omega * time * (1 - drift))
    assert np.concatenate([slider.read(count) for count in counts])[40:] == pytest.approx(
        expected[40:], abs=2e-3
    )
    assert resampled(tone, drift)[40 : len(time)] == pytest.approx(expected[40:], abs=2e-3)


@pytest.mark.parametrize("ppm", [-300, -40, 8, 100])
@pytest.mark.parametrize("lag", [0, 900])
@pytest.mark.slow
def test_a_steady_drift_is_found_to_a_twentieth_of_a_sample(ppm, lag):
    d = excitations.with_clock_drift(echo(X, delayed(ECHO_PATH, lag)), ppm * 1e-6)
    assert drift_in(X, d) == pytest.approx(ppm * 1e-6, abs=0.05 / len(X))


def test_it_is_found_over_a_long_recording_and_in_a_complex_one():
    x, d = noise_and_echo(600_000)
    drifted = np.concatenate([resampled(d, 30e-6)[:-100], np.zeros(100)])
    assert drift_in(x, drifted) == pytest.approx(30e-6, abs=0.05 / len(x))
    x = X + 1j * X[::-1]
    assert drift_in(x, 1j * excitations.with_clock_drift(x, 50e-6)) == pytest.approx(50e-6, abs=1e-6)


@pytest.mark.parametrize("kind", sorted(set(excitations.SIGNALS) - {"speech"}))
def test_none_is_found_where_there_is_none(kind):
    cases = [excitations.draw(kind, fault, seed) for fault in ("none", "late burst") for seed in range(3)]
    assert [drift_in(case.x, case.d) for case in cases] == [0] * 6


def test_a_jump_is_not_taken_for_a_drift():
    assert drift_in(X, np.where(np.arange(len(X)) < 30_000, D, np.roll(D, 3))) == 0


def test_a_drifting_recording_gives_the_response_as_at_its_start_and_says_so():
    d = excitations.with_clock_drift(D, -80e-6)
    soundfile.write("take.wav", np.c_[X, d], 8000, "FLOAT")
    for result in (dqalms.identify(X, d), dqalms.simulate(inputs=[{"recording": "take.wav"}])):
        assert misalignment_db(result.impulse_response, ECHO_PATH) < -20
        assert result.verdict == "good"
        (warning,) = result.warnings
        assert "drift apart by 80 ppm" in warning
    assert dqalms.simulate(inputs=[{"recording": "take.wav"}], format=1).verdict != "good"


@pytest.mark.system
def test_the_shared_drifting_file_gives_a_fixed_response():
    assert dqalms.simulate(inputs=[{"recording": shared("faults/drift.wav")}]).response_fit_db > 18
