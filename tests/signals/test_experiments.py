"""Test impulsive noise and the random walk against their definitions."""

import numpy as np
import pytest

import dqalms
from dqalms.signals.simulated import SimulatedSource
from dqalms.signals.true_system import RandomWalk


@pytest.mark.parametrize("kind", ["real", "complex"])
def test_impulses_have_their_rate_and_power_and_leave_the_rest_as_it_was(kind):
    calm = dqalms.load_scenario(nodes=1, signal={"kind": kind})
    struck = dqalms.load_scenario(calm, signal={"impulse_probability": 0.05, "impulse_variance": 30})
    (x, d), (same_x, struck_d) = (SimulatedSource(each, [0]).read(200_000) for each in (calm, struck))
    hits = (struck_d - d)[struck_d != d]
    assert np.array_equal(x, same_x)
    assert (len(hits) / 200_000, np.mean(np.abs(hits) ** 2)) == pytest.approx((0.05, 30), rel=0.05)
    assert np.mean(np.abs(hits) ** 4) / 30**2 == pytest.approx(3 if kind == "real" else 2, rel=0.15)


@pytest.mark.parametrize("first", [0, 10**9])
def test_the_walks_steps_are_white_wherever_one_comes_in(first):
    scenario = dqalms.load_scenario(trials=250, system={"walk_variance": 1e-4})
    path = RandomWalk(scenario).at(first + np.arange(300))
    for lag in (1, 7, 64, 200):
        assert np.mean(np.abs(path[lag:] - path[:-lag]) ** 2) == pytest.approx(lag * 1e-4, rel=0.07)
    assert np.mean(np.abs(path[0]) ** 2) == pytest.approx((first + 1) * 1e-4, rel=0.07)
    late = RandomWalk(dqalms.load_scenario(scenario, trials=1)).at(first + np.array([130, 299]))
    assert np.array_equal(late, path[[130, 299], :1])


def test_an_agent_that_starts_later_does_not_meet_the_opening_noise_again():
    def opening(skipped):
        source = SimulatedSource(dqalms.load_scenario(nodes=1), [0])
        source.skip(skipped)
        return source.read(2000)[0].ravel()

    assert np.abs(np.corrcoef([opening(0), opening(100), opening(200)]) - np.eye(3)).max() < 0.15
    assert np.array_equal(
        opening(0), SimulatedSource(dqalms.load_scenario(nodes=1), [0]).read(2000)[0].ravel()
    )
