"""Test the verdict against the known truth, and its advice by following it."""

import contextlib
import json
import re

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs.echo import ECHO_PATH, echo, least_squares, noise_and_echo
from rigs.excitations import FAULTS, SIGNALS, Case, answers, draw, with_clock_drift
from rigs.nodes import ArraySource, run_alone
from scipy import signal
from support import misalignment_db, must_reach, reached

import dqalms
from dqalms.algorithms import ALGORITHMS
from dqalms.loading.building import build_scenario
from dqalms.node import Node
from dqalms.scenario.settings import parse_value
from dqalms.signals.source import InputInfo
from dqalms.validation.findings import ValidatedInput
from dqalms.validation.statistics import SufficientStatistics
from dqalms.validation.validate import validate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

X, D = noise_and_echo(24_000)
NOISE = np.random.default_rng(5).standard_normal(len(X))
TIME = np.arange(len(X))
SWEEP = 0.1 * signal.chirp(TIME, 0.001, len(X), 0.499)
SQUARE = 0.1 * signal.square(TIME[:2400] / 60)
LONG = NOISE[:200] * np.exp(-np.arange(200) / 60) / 10
FAR = np.r_[0.5, np.zeros(400), 0.3]


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.system] if kind == "speech" else []) for kind in SIGNALS]
)
def test_no_wrong_response_is_good_and_no_partial_one_is_wrong_within_its_bands(kind):
    # One sweep cannot show a drift: docs/explanations/verdict.md says why.
    for fault in (fault for fault in FAULTS if not (fault == "drift" and "sweep" in kind)):
        case = draw(kind, fault, seed=50)
        for algorithm, bits in [
            ("dqa-lms", 1),
            ("dqa-lms", 3),
            ("vanvleck", 3),
            ("dqa-rls", 3),
            ("drls", "full"),
            ("dqa-fdaf", 3),
        ]:
            result = dqalms.identify(case.x, case.d, algorithm=algorithm, bits=bits, taps=64, delay=0)
            warnings = [each for each in result.warning_details if each.code.startswith("response-")]
            warnings = [each for each in warnings if each.code != "response-gain-unknown"]
            assert bool(warnings) == (result.verdict != "good")
            for response, verdict, bands in answers(result):
                assert verdict == "poor" or case.misalignments_db(response, bands).min() < -10
            # The checks above would pass if every verdict were poor.
            if fault != "drift" and case.misalignments_db(answers(result)[0][0]) < -20:
                assert result.verdict == "good"
            if (fault, bits) == ("none", "full"):
                assert result.verdict == ("partial" if kind in ("chords", "tone", "upsampled") else "good")


@pytest.mark.parametrize(
    ("x", "d", "truth", "first", "cause"),
    [
        (SWEEP, echo(SWEEP), ECHO_PATH, {}, "x is a sweep"),
        (X, D + 0.4 * NOISE * (TIME > 23_500), ECHO_PATH, {}, "A disturbance in d near the end"),
        (SQUARE, echo(SQUARE, noise_db=-50), ECHO_PATH, {}, "mostly slow or steady"),
        (X, D, ECHO_PATH, {"bits": 1, "algorithm": "dlms"}, "1 bit is too few"),
        (X[:900], D[:900], ECHO_PATH, {}, "too few for dqa-lms to settle"),
        (X, D + 0.04 * NOISE, ECHO_PATH, {"step_size": 1, "format": 2}, "disturbed by the noise"),
        (X, echo(X, LONG), LONG, {"algorithm": "vanvleck", "taps": 64}, "longer than the 64 taps"),
        (X, echo(X, FAR), FAR, {"algorithm": "vanvleck", "taps": 64}, "longer than the 64 taps"),
        (
            X,
            with_clock_drift(D, -40e-6),
            ECHO_PATH,
            {"signal": {"resample": False}},
            "drift apart by (39|40|41) ppm",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.slow
def test_a_warning_names_the_cause_and_its_options_fix_it(x, d, truth, first, cause):
    soundfile.write("take.wav", np.c_[x, d], 8000, "DOUBLE")
    before = dqalms.simulate(inputs=[{"recording": "take.wav"}], **first)
    assert before.verdict != "good"
    assert re.search(cause, before.warnings[0])
    advice = before.warnings[0]
    options = {name: parse_value(value) for name, value in re.findall(r"--(\w+) ([\w.-]*\w)", advice)}
    stretch = {key: options.pop(key) for key in ("start", "end") if key in options}
    after = dqalms.simulate(inputs=[{"recording": "take.wav"} | stretch], **first | options)
    assert (after.verdict, after.warnings) == ("good", [])
    assert Case(x, d, truth).misalignments_db(answers(after)[0][0]) < -14


@pytest.mark.parametrize(
    ("x", "d", "options", "cause"),
    [
        (X, NOISE, {}, "no trace of x"),
        (X, 0 * D, {}, "have not both varied"),
        (
            X,
            np.roll(D, 900),
            {"delay": 0, "taps": 64},
            "lies 906 samples after the first tap: try --taps auto --delay auto",
        ),
        (X, D, {"delay": 8}, "begins before the first tap: try --delay auto"),
        (X, D.clip(-0.05, 0.05), {"algorithm": "dqa-rls"}, "saturates"),
        (X, D * np.where(TIME > 12_000, 1, 0.4), {"algorithm": "dqa-rls"}, "The system changes"),
        ([X, X[::-1]], [D, -echo(X[::-1])], {}, "do not all show one system"),
        (SQUARE, signal.lfilter([0.005], [1, -0.995], SQUARE), {"taps": 64}, "longer than the 64 taps"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_of_the_set_up_is_poor_and_named(x, d, options, cause):
    result = dqalms.identify(x, d, **options)
    assert result.verdict == "poor"
    assert cause in result.warnings[-1]


@pytest.mark.parametrize("taps", [64, 1024])
def test_bands_that_x_never_excited_are_left_out(taps):
    x = signal.resample_poly(np.random.default_rng(0).standard_normal(20_000), 2, 1)
    result = dqalms.identify(x, echo(x), taps=taps, bits="full", algorithm="vanvleck")
    ((low, high),) = result.measured_bands
    assert (result.verdict, low) == ("partial", 0)
    assert 0.22 < high < 0.33
    assert re.search(r"too little power at 0\.[23]\d* to 0.5 cycles", result.warnings[0])


def test_a_complex_tone_measures_its_own_frequency_and_not_its_mirror():
    x = np.exp(-0.2j * np.pi * TIME[:5000])
    ((low, high),) = dqalms.identify(x[9:], echo(x, [1, 0.5j])[9:], taps=8).measured_bands
    assert -0.13 < low < -0.1 < high < -0.07


def test_a_burst_that_the_algorithm_withstood_does_not_spoil_the_verdict():
    d = D + 5 * NOISE * (abs(TIME - 9000) < 500)
    result = dqalms.identify(X, d, algorithm="vanvleck")
    assert misalignment_db(least_squares(X, d, 64), ECHO_PATH) > -10
    assert misalignment_db(result.least_squares.impulse_response, ECHO_PATH) < -40
    assert (result.verdict, result.warnings) == ("good", [])


@pytest.mark.slow
def test_a_drift_is_found_in_a_recording_so_long_that_the_response_leaves_the_taps():
    x = np.random.default_rng(0).standard_normal(800_000)
    d = np.interp(np.arange(len(x)) * (1 - 4e-4), np.arange(len(x)), echo(x, ECHO_PATH[:20]))
    assert re.search(
        r"drift apart by (39|40)\d ppm", dqalms.identify(x, d, taps=32, exchange_every=1024).warnings[0]
    )


def test_one_sweep_from_two_files_is_told_that_it_cannot_show_a_drift():
    np.save("x.npy", SWEEP)
    np.save("d.npy", echo(SWEEP))
    result = dqalms.simulate(inputs=[{"recording": "x.npy", "d_recording": "d.npy"}], algorithm="dqa-rls")
    assert "cannot show a drift" in result.warnings[0]
    forgetful = dqalms.simulate(inputs=[{"recording": "x.npy", "d_recording": "d.npy"}])
    assert forgetful.warnings[0].startswith("The answer of least squares is good")
    assert "cannot show a drift" in forgetful.warnings[-1]


def test_simulated_signals_have_no_verdict():
    result = dqalms.simulate(iterations=10)
    assert (result.verdict, result.measured_bands, result.response_fit_db, result.least_squares) == (
        None,
    ) * 4


def on_a_card(x, d, wiring="two-channel"):
    info = InputInfo(wiring, sample_rate=2000)
    scenario = build_scenario({"network.nodes": 1}, [info])
    node = Node(scenario, [0], ArraySource(x, d), info, 1)
    w = run_alone(node, len(x) // scenario.network.exchange_every)[0, 0]
    return validate(
        scenario,
        w,
        [
            (
                ValidatedInput("card", info, 3, 0),
                SufficientStatistics.unpack(node.statistics().pack(), 64, float),
            )
        ],
    )


def test_a_card_is_validated_on_its_latest_sound_by_a_response_frozen_earlier():
    changed = on_a_card(np.r_[X, X], np.r_[-D, D])
    assert (changed.verdict, changed.least_squares) == ("good", None)
    assert 20 < changed.response_fit_db < 30
    assert on_a_card(X, np.where(TIME < 17_000, -D, D)).response_fit_db < 0
    assert on_a_card(np.r_[X, 0 * X], np.r_[D, 1e-3 * NOISE]).verdict == "good"


def test_a_probe_gets_no_advice_that_it_cannot_take():
    for d in (NOISE, np.roll(D, 900), np.roll(D, -8), with_clock_drift(D, 1e-4)):
        (warning,) = on_a_card(X, d, "probe").warnings
        assert not re.search("--delay|--start|--end", warning.message)


def test_a_sweep_played_twice_does_show_a_drift():
    twice = np.tile(SWEEP, 2)
    np.save("x.npy", twice)
    for rate, verdict in ((0, "good"), (5e-5, "poor")):
        np.save("d.npy", with_clock_drift(echo(twice), rate))
        result = dqalms.simulate(inputs=[{"recording": "x.npy", "d_recording": "d.npy"}], algorithm="dqa-rls")
        assert (result.verdict, bool(result.warnings)) == (verdict, bool(rate))


def test_an_input_that_fits_far_worse_than_the_others_is_named():
    result = dqalms.identify([X, X[::-1], X], [D, echo(X[::-1]), D + 0.1 * NOISE])
    assert "The fit is poor for row 3," in result.warnings[0]


PIECES = {
    "noise": lambda n, rng: rng.standard_normal(n),
    "zeros": lambda n, rng: np.zeros(n),
    "level": lambda n, rng: np.full(n, rng.normal()),
    "gap": lambda n, rng: np.full(n, np.nan),
    "tone": lambda n, rng: np.sin(rng.uniform(0, 3) * np.arange(n)),
    "spike": lambda n, rng: 1e6 * (np.arange(n) == 0),
    "whisper": lambda n, rng: 1e-12 * rng.standard_normal(n),
}
patchworks = st.lists(st.tuples(st.sampled_from(list(PIECES)), st.integers(1, 700)), min_size=1, max_size=5)


@must_reach(good=10, warned=10)
@settings(max_examples=120)
@given(
    patchworks,
    st.none() | patchworks,
    st.sampled_from([1, 3, 20, "auto"]),
    st.sampled_from([name for name, rule in ALGORITHMS.items() if not rule.needs_exact_x]),
)
def test_any_patchwork_of_signals_gets_a_verdict_in_plain_json(x_parts, d_parts, taps, algorithm):
    rng = np.random.default_rng(0)
    x, d = (
        np.concatenate([PIECES[kind](n, rng) for kind, n in parts]) for parts in (x_parts, d_parts or x_parts)
    )
    x = np.pad(x, (0, 20))
    d = np.resize(d, len(x)) if d_parts else 2 * x
    with contextlib.suppress(dqalms.DivergenceError):  # a gain of 10¹⁸ counts as that
        result = dqalms.identify(x, d, taps=taps, algorithm=algorithm)
        json.dumps(result.summary, allow_nan=False)
        if result.verdict != "good":
            assert result.warnings
            reached("warned")
        elif not d_parts:
            response = answers(result)[0][0]
            assert np.linalg.norm(response / 2 - np.eye(len(response))[0]) ** 2 < 0.1
            reached("good")


def test_noise_in_x_shrinks_every_answer_and_is_warned_of():
    result = dqalms.identify(X + 0.1 * NOISE, D, algorithm="dqa-rls")
    assert misalignment_db(result.estimate, ECHO_PATH) == pytest.approx(-6, abs=1)
    assert re.search(r"leaves (49|50|51)% of d unexplained.*noise in x", result.warnings[-1])
