"""Test that the delay between x and d is either estimated correctly or not stated, on any signal."""

import numpy as np
import pytest
from rigs.excitations import SIGNALS, draw
from scipy import signal

from dqalms.recordings import inspect_recording
from dqalms.recordings.delay import DelayFinder, find_lead
from dqalms_agent.inputs.sound import CardOptions
from dqalms_agent.inputs.sound.diagnosis import diagnose


@pytest.mark.parametrize("kind", [kind for kind in SIGNALS if kind != "speech"])
def test_the_delay_and_the_way_round_are_right_or_not_stated(kind):
    for seed, lag in enumerate([0, 300] * 4):
        case = draw(kind, "none", seed)
        pair = np.array([case.x, np.pad(case.d[64:], (64 + lag, 0), "edge")[: len(case.x)]])
        np.save("take.npy", pair)
        recording, response = inspect_recording("take.npy", taps=64), np.r_[np.zeros(lag), case.response]
        delay, lead = DelayFinder([recording]).delay_for(64), find_lead(recording)
        assert delay == 0 or np.sum(response[delay : delay + 64] ** 2) > 0.9 * np.sum(response**2)
        assert lead is None or lag <= lead < lag + 64
        if kind in ("noise", "sweep up", "upsampled"):
            assert lead is not None
            assert (delay > 0) == (lag > 0)
        found = diagnose(
            CardOptions("card"), "card", 8000, 0.1 * pair / abs(pair).max(axis=1, keepdims=True), 0
        )
        assert [each for each in found.problems if "depend" in each or "Swap" in each] == []
        assert bool(found.unchecked) == (found.d_depends_on_x is None)


def test_an_inverted_square_wave_is_not_taken_for_one_half_a_period_late():
    x = 4 * signal.square(2 * np.pi * (np.arange(2500) + 620) / 2500) + np.random.default_rng(0).normal(
        0, 0.08, 2500
    )
    np.save("take.npy", [x, signal.lfilter([-0.1], [1, -0.9], x)])
    recording = inspect_recording("take.npy", taps=64)
    assert DelayFinder([recording]).delay_for(64) == 0
    assert (find_lead(recording) or 0) >= 0


def test_a_long_loop_of_noise_shows_its_delay_within_the_first_period():
    x = np.resize(np.random.default_rng(0).standard_normal(4095), 40_000)
    np.save("take.npy", [x, -np.roll(x, 700)])
    assert find_lead(inspect_recording("take.npy", taps=64)) == 700
