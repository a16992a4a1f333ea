"""Test both verdicts on short records against the known truth, and the advice by following it."""

import shlex
from pathlib import Path

import numpy as np
import pytest
from rigs.advice import advised_call, follow_advice
from rigs.echo import echo, noise_and_echo
from rigs.excitations import FAULTS, SIGNALS, Case, answers, draw
from rigs.short_records import SHORT_SIGNALS, draw_short
from scipy import signal
from support import ROOT, command, misalignment_db

import dqalms

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

LAG = 0.15 * 0.85 ** np.arange(80)  # a first-order system with a gain of 1


def assert_honest(case, result, is_periodic):
    """Check both answers. A periodic x can hide a response that is longer than the taps from `partial`."""
    if any(each.code == "rest-assumed" for each in result.warning_details):
        assert "good" not in [verdict for _, verdict, _ in answers(result)]
        return  # docs/guides/short-records.md says why no method can tell more
    for response, verdict, bands in answers(result):
        is_endorsed = verdict == "good" or (verdict == "partial" and not is_periodic)
        assert not is_endorsed or case.misalignments_db(response, bands).min() < -10
        assert verdict == "poor" or bands[0][0] > 0 or case.gain_error(response) < 0.35


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(seed, marks=pytest.mark.system if seed > 50 else pytest.mark.slow)
        for seed in (50, 51, 52)
    ],
)
@pytest.mark.parametrize("kind", SHORT_SIGNALS)
def test_no_wrong_answer_is_endorsed_and_the_advice_ends_within_two_commands(kind, seed):
    case = draw_short(kind, seed)
    for first in ({}, {"taps": 16, "delay": 0, "bits": 1}):
        results = follow_advice(case.x, case.d, **first)
        assert len(results) <= 3
        for result in results:
            assert_honest(case, result, is_periodic="square" in kind and len(result.estimate) == 16)


@pytest.mark.system
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("kind", SIGNALS)
def test_on_long_records_the_advice_ends_within_two_commands(kind, fault):
    case = draw(kind, fault, seed=51)
    assert len(follow_advice(case.x, case.d, taps=24)) <= 3


@pytest.mark.slow
def test_of_eight_logs_of_120_rows_none_has_a_wrong_gain_endorsed_and_most_are_known():
    known = 0
    for seed in range(8):
        x, d = (each[-120:] for each in noise_and_echo(500, LAG, seed))
        for options in ({}, {"taps": 64, "algorithm": "dqa-rls", "bits": 6}):
            for response, verdict, bands in answers(dqalms.identify(x, d, **options)):
                claims_gain = verdict != "poor" and bands[0][0] == 0
                assert not claims_gain or response.sum() == pytest.approx(1, abs=0.35 if options else 0.1)
                known += claims_gain and not options
    assert known >= 6


def test_a_fit_with_as_many_unknowns_as_equations_says_how_many_are_needed():
    result = dqalms.identify(*(each[-70:] for each in noise_and_echo(500, LAG)), taps=64)
    assert (result.verdict, result.least_squares.verdict) == ("poor", "poor")
    assert "7 equations for 64 taps, and a fit proves nothing with fewer than 75" in result.warnings[-1]
    assert advised_call(result) == "dqalms.identify(x, d, taps='auto')"


@pytest.mark.parametrize("rows", [300, 20_000])
def test_a_slow_tail_with_half_of_the_gain_is_not_overlooked(rows):
    tail = np.exp(-np.arange(1200) / 100) / 100
    x, d = (each[-rows:] for each in noise_and_echo(rows + 1200, np.r_[1, tail]))
    for options in ({"taps": 64}, {}):
        found = answers(dqalms.identify(x, d, **options))
        gains = [each.sum() for each, verdict, bands in found if verdict != "poor" and bands[0][0] == 0]
        assert gains == pytest.approx([2] * len(gains), rel=0.3)
    assert gains or rows == 300


def test_a_resonance_that_a_step_barely_shows_is_not_smoothed_away_in_silence():
    lags, x = np.arange(400), np.repeat([0.0, 1.0], [100, 500])
    response = np.exp(-lags / 60) * (1 + np.sin(2.5 * lags))
    verdicts = []
    for noise_db in (-70, -55, -45, -35, -25):
        best = dqalms.identify(x, echo(x, response, noise_db=noise_db), taps=400).least_squares
        assert best.verdict != "good" or misalignment_db(best.impulse_response, response) < -10
        verdicts.append(best.verdict)
    assert (verdicts[0], verdicts[-1]) == ("good", "partial")


@pytest.mark.parametrize("period", [47.3, 88.6, 131.9])
def test_edges_that_fall_between_the_samples_of_a_clean_square_wave_make_no_wrong_answer_good(period):
    decay, fine = period / 20, 32  # the system is simulated at 32 times the sample rate
    x = signal.square(2 * np.pi * np.arange(2900 * fine) / fine / period)
    pole = np.exp(-1 / decay / fine)
    x, d = (
        each.reshape(-1, fine).mean(axis=1)[2000:] for each in (x, signal.lfilter([1 - pole], [1, -pole], x))
    )
    response = np.diff(1 - np.exp(-(np.arange(200) + 0.5) / decay), prepend=0)
    case = Case(x, d, response)
    for found, verdict, bands in answers(dqalms.identify(x, d)):
        assert verdict != "good" or case.misalignments_db(found) < -15
        assert verdict == "poor" or bands[0][0] > 0 or case.gain_error(found) < 0.1


def test_a_response_that_has_not_begun_to_decay_by_the_last_lag_is_not_good():
    case = draw_short("binary, not at rest", 61)
    assert dqalms.identify(case.x, case.d).least_squares.verdict == "poor"


def test_d_that_is_missing_wherever_it_is_large_is_not_good():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(20_000)
    d = signal.lfilter([1, 0.5], 1, x) + rng.normal(0, 0.3, len(x))
    censored = dqalms.identify(x, np.ma.masked_outside(d, -0.5, 0.5), taps=2, algorithm="drls", bits="full")
    assert (censored.verdict, censored.least_squares.verdict) == ("poor", "poor")
    assert "missing wherever it is large" in censored.warnings[-1]
    at_random = np.ma.masked_where(rng.random(len(d)) < 0.6, d)
    assert dqalms.identify(x, at_random, taps=2, algorithm="drls", bits="full").verdict == "good"


@pytest.mark.slow
def test_the_advised_commands_can_be_pasted_and_replace_no_result():
    x = signal.square(np.arange(3000) / 60)
    np.savetxt("-it's a log.csv", np.c_[x, echo(x, LAG, noise_db=-50)], delimiter=",")
    plugin = ROOT / "examples/sign_error.py"
    words = [
        "dqalms",
        "identify",
        "--taps",
        "8",
        "--set",
        "adc.bits=2",
        "--out",
        "out",
        "--residual",
        "left.csv",
    ]
    words += ["--no-figure", "--plugin", str(plugin), "--", "-it's a log.csv"]
    typed = []
    while words and len(typed) < 4:
        done = command(*words)
        assert done.returncode == 0, done.stderr
        typed.append(words)
        lines = [line for line in done.stderr.splitlines() if line.strip().startswith("dqalms identify")]
        words = shlex.split(lines[0]) if lines else None
    assert len(typed) == 3 and done.stdout.split()[:2] == ["Verdict", "good:"]
    flags = [word for word in typed[-1] if word.startswith("--")]
    assert len(flags) == len(set(flags)) and {"--plugin", "--no-figure", "--set"} < set(flags)
    assert sorted(path.name for path in Path().glob("out*")) == ["out", "out-try2", "out-try3"]
    assert dqalms.load_result("out-try2").warnings[-1].endswith(shlex.join(typed[-1]))
