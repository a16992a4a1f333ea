"""Test the time average of the estimates against the known truth."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rigs.echo import ECHO_PATH, noise_and_echo
from support import misalignment_db

import dqalms
from dqalms.node.averaging import MAX_BATCHES, MIN_BATCHES, EstimateAverage, settled_count


@pytest.mark.slow
def test_three_bits_reach_34_db_on_an_echo_path_while_the_last_estimate_stays_near_25():
    result = dqalms.identify(*noise_and_echo(120_000))
    assert misalignment_db(result.impulse_response, ECHO_PATH) < -34
    assert misalignment_db(result.estimates[0], ECHO_PATH) == pytest.approx(-25, abs=2)


@pytest.mark.slow
def test_256_taps_reach_38_db_in_20_seconds_at_48_khz():
    response = np.random.default_rng(9).standard_normal(256) * np.exp(-np.arange(256) / 60)
    result = dqalms.identify(*noise_and_echo(960_000, response), taps=256, sample_rate=48_000)
    assert misalignment_db(result.impulse_response, response) < -38


@pytest.mark.parametrize(("gain", "at", "limit"), [(-1, 0.5, -32), (1.07, 0.5, -32), (1.3, 0.97, -21)])
def test_a_system_that_changes_ends_with_the_new_response(gain, at, limit):
    x, d = noise_and_echo(60_000)
    d[int(at * len(d)) :] *= gain
    assert misalignment_db(dqalms.identify(x, d).impulse_response, gain * ECHO_PATH) < limit


def test_averaging_changes_neither_the_estimates_nor_the_curves():
    signals = np.transpose([noise_and_echo(12_000, seed=seed) for seed in range(3)], (1, 0, 2))
    on, off = (
        dqalms.identify(*signals, response=ECHO_PATH, algorithm={"average": each}) for each in (True, False)
    )
    assert np.array_equal(on.estimates, off.estimates) and np.array_equal(on.msd_db, off.msd_db)
    assert off.estimate == pytest.approx(off.estimates.mean(axis=0))
    assert misalignment_db(on.estimate, ECHO_PATH) < misalignment_db(off.estimate, ECHO_PATH) - 3


@pytest.mark.parametrize("options", [{"format": 2}, {"algorithm": "dqa-rls"}, {"iterations": 1000}])
def test_the_last_estimate_is_delivered_by_older_formats_long_memories_and_unsettled_runs(options):
    result = dqalms.identify(*noise_and_echo(12_000), **options)
    assert np.array_equal(result.estimate, result.estimates[0])


@given(st.integers(MIN_BATCHES, MAX_BATCHES), st.integers(0, 1000))
def test_the_settled_batches_are_those_with_the_least_standard_error(count, seed):
    rng = np.random.default_rng(seed)
    batches = rng.standard_normal((count, 6)).view(complex) + 9 * np.exp(-np.arange(count) / 3)[:, None]
    errors = {n: batches[-n:].var(axis=0, ddof=1).sum() / n for n in range(MIN_BATCHES, count + 1)}
    assert settled_count(batches) == min(errors, key=errors.get)


def averaged(levels, is_endless):
    """Return the average of estimates that scatter by 0.1 about these levels, and the bytes that it holds."""
    estimates = np.asarray(levels)[:, None] + np.random.default_rng(0).normal(0, 0.1, (len(levels), 16))
    average = EstimateAverage(estimates[0], 1024, is_endless)
    for w in estimates:
        average.add(w)
    return average.value()


def test_an_endless_run_follows_a_change_that_is_smaller_than_the_scatter():
    assert averaged(np.repeat([1.0, 1.05], [20_000, 600]), is_endless=True).mean() == pytest.approx(
        1.05, abs=0.005
    )


def test_a_short_disturbance_is_left_out_and_costs_none_of_the_earlier_rounds():
    average = averaged(np.repeat([1.0, 5.0, 1.0], [4000, 3, 20]), is_endless=False)
    assert np.abs(average - 1).max() < 0.01
