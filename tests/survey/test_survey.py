"""Test what is chosen and repaired before a run, with no option, against the known truth."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
from rigs.advice import follow_advice
from rigs.echo import ECHO_PATH, delayed, echo, noise_and_echo
from rigs.excitations import Case, answers
from scipy import signal
from support import command, misalignment_db, refusal, shared, summary, vector

import dqalms

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

LAGS = np.arange(600)
SLOW = np.r_[0, 0.05 * np.exp(-LAGS / 40)]
RINGING = np.exp(-LAGS / 40) * np.sin(0.3 * LAGS)
ROOM = np.random.default_rng(3).standard_normal(300) * np.exp(-np.arange(300) / 100)


def errors_db(result, truth):
    """Return the misalignment of the network's response and that of least squares, with their delay."""
    case = Case(np.zeros(0), np.zeros(0), truth)
    return [case.misalignments_db(response).item() for response, _, _ in answers(result)]


def codes(result):
    return [each.code for each in result.warning_details if each.code != "offset-removed"]


def window(result):
    return len(result.impulse_response), result.summary["delay_samples"]


@pytest.mark.slow
def test_noise_through_300_taps_that_start_900_samples_late_is_good_and_the_choice_is_printed_and_saved():
    np.save("take.npy", noise_and_echo(40_000, delayed(ROOM, 900)))
    done = command("dqalms", "identify", "take.npy", "--out", "out", "--no-figure")
    result = dqalms.load_result("out")
    taps, delay = window(result)
    assert (result.verdict, result.warnings) == ("good", [])
    assert errors_db(result, delayed(ROOM, 900))[0] < -20
    assert 300 <= taps <= 450 and 800 < delay <= 900
    assert f"Chose {taps} taps and a delay of {delay} samples" in done.stderr
    assert dqalms.simulate("out").estimate == pytest.approx(result.estimate, abs=1e-9)
    assert window(dqalms.simulate("out", bits=4)) == (taps, delay)


@pytest.mark.parametrize(
    "response", [[1.0], ECHO_PATH, delayed([1.0, -0.5], 60), np.r_[ECHO_PATH, 0.01 * ROOM[:100]]], ids=len
)
def test_64_taps_and_no_delay_stay_wherever_they_are_good(response):
    result = dqalms.identify(*noise_and_echo(8000, response))
    assert (window(result), result.verdict) == ((64, 0), "good")


def test_what_the_user_gives_stays_and_the_other_is_chosen():
    x, d = noise_and_echo(12_000, delayed(ECHO_PATH[:40], 200))
    assert window(dqalms.identify(x, d, format=2)) == (64, 0)
    assert window(dqalms.identify(x, d, taps=80)) == (80, pytest.approx(195, abs=6))
    assert window(dqalms.identify(x, d, delay=0)) == (pytest.approx(280, abs=45), 0)
    assert window(dqalms.identify(x, d, response=ECHO_PATH[:40], taps="auto")) == (40, 200)


def test_the_taps_stay_within_the_limit_of_the_chosen_algorithm_and_the_advice_lifts_it():
    response = np.random.default_rng(0).standard_normal(900)
    first, last = follow_advice(*noise_and_echo(30_000, response), algorithm="dqa-rls", exchange_every=1024)
    assert (len(first.estimate), first.verdict, last.verdict) == (512, "poor", "good")


def test_taps_auto_is_refused_where_there_is_no_recording_to_choose_by():
    assert "--taps auto needs recordings" in refusal("simulate", "--taps", "auto")


def test_too_few_rows_are_refused_with_both_counts():
    np.savetxt("few.csv", np.transpose(noise_and_echo(12, [1.0])), delimiter=",")
    assert "has 12 samples, too few for any answer: record at least 20" in refusal("identify", "few.csv")
    best = dqalms.identify(*noise_and_echo(20, [1.0])).least_squares
    assert best.impulse_response[0] == pytest.approx(1, abs=0.05)


def test_no_trace_of_x_is_said_once_and_a_delay_is_advised_only_until_it_has_been_sought():
    x, d = np.random.default_rng(0).standard_normal((2, 5000))
    *_, first, searched = follow_advice(x, d, delay=0)
    assert "delay='auto'" in first.warnings[0]
    assert searched.warnings == dqalms.identify(x, d).warnings
    assert codes(searched) == ["response-unrelated"] and "--" not in searched.warnings[0]


@pytest.mark.parametrize(("first", "warned"), [(2, True), (30, False), (400, False)])
def test_a_step_gives_its_gain_wherever_it_lies(first, warned):
    x = 20.0 * (np.arange(800) >= first)
    result = dqalms.identify(x + 5, echo(x, SLOW, noise_db=-35) - 7)
    assert result.least_squares.impulse_response.sum() == pytest.approx(SLOW.sum(), rel=0.03)
    assert result.least_squares.verdict != "poor" and result.least_squares.measured_bands[0][0] == 0
    assert ("rest-assumed" in codes(result)) == warned
    assert result.warnings[-2 if "too-little" in codes(result)[-1] else -1].startswith("The answer of least")


def test_a_system_that_is_still_settling_is_not_taken_to_be_at_rest_unless_the_user_says_so():
    x = np.repeat([1.0, 0.0, 1.0], [1000, 60, 540])
    x, d = x[1020:], echo(x, SLOW, noise_db=-50)[1020:]
    for at_rest, is_first_tap_fitted in (("auto", False), (False, False), (True, True)):
        excerpt = dqalms.identify(x, d, taps=16, system={"at_rest": at_rest}).excerpt
        assert (excerpt["sample"][0] == 0) == is_first_tap_fitted


@pytest.mark.parametrize("turn", [1, 1j])
def test_a_hammers_blow_is_no_outlier_and_least_squares_and_rls_keep_it(turn):
    x = np.r_[np.zeros(10), 50, 100, 30, np.zeros(900)] * turn
    d = np.convolve(x, RINGING)[: len(x)] + np.random.default_rng(0).normal(0, 0.1, len(x))
    first, last = follow_advice(x, d)
    assert "outliers" not in codes(first)
    assert (first.least_squares.verdict, last.verdict) == ("good", "good")
    assert max(errors_db(first, RINGING)[1], errors_db(last, RINGING)[0]) < -25
    assert np.abs(last.residual).max() < 0.1 * np.abs(d).max()


@pytest.mark.parametrize("wild", [(0,), (1,), (0, 1)], ids=["x", "d", "both"])
def test_one_outlier_hides_neither_the_delay_nor_the_gain(wild):
    signals = np.array(noise_and_echo(4000, delayed(SLOW[:30], 300)))
    signals[wild, 1399] = 100
    result = dqalms.identify(*signals)
    assert (result.verdict, codes(result)) == ("good", ["outliers"] * len(wild))
    assert "1 outlier, the largest at sample 1,400" in result.warnings[0]
    assert errors_db(result, delayed(SLOW[:30], 300))[0] < -20
    assert "outliers" not in codes(dqalms.identify(*signals, signal={"skip_outliers": False}))


def test_the_spike_with_which_a_system_answers_a_step_is_no_outlier():
    x = np.repeat([0.0, 1.0], 300)
    result = dqalms.identify(x, echo(x, [1, -0.9], noise_db=-40))
    assert "outliers" not in codes(result) and errors_db(result, np.array([1, -0.9]))[1] < -20


@pytest.mark.parametrize("silence", [0, 2000])
def test_x_is_silent_after_its_file_ends(silence):
    x, response = 0.5 * signal.chirp(np.arange(6000), 0.002, 6000, 0.5), delayed([0.4, 0, -0.2, 0.1], 1500)
    d = np.pad(np.convolve(x, response), (0, silence))
    soundfile.write("x.wav", x, 8000)
    soundfile.write("d.wav", d + np.random.default_rng(0).normal(0, 0.002, len(d)), 8000)
    inputs = [{"recording": "x.wav", "d_recording": "d.wav"}]
    result = dqalms.simulate(inputs=inputs)
    assert result.least_squares.verdict == "good" and errors_db(result, response)[1] < -30
    assert dqalms.simulate(inputs=inputs, format=2).summary["iterations"] == 6000


def test_an_x_that_was_merely_cut_short_is_not_taken_to_be_silent():
    x, d = noise_and_echo(12_000)
    np.save("x.npy", x[:6000])
    np.save("d.npy", d)
    result = dqalms.simulate(inputs=[{"recording": "x.npy", "d_recording": "d.npy"}])
    assert result.least_squares.fit_db == pytest.approx(30, abs=0.5)


def test_a_simulators_uneven_steps_are_resampled_but_stamps_of_arrival_are_not():
    steps = np.minimum(1e-8 * 1.3 ** np.arange(60), 2e-6)
    times = np.cumsum(np.tile(steps, 12)) - steps[0]
    x = np.repeat(np.tile([1.0, 0.0], 6), 60)
    d = np.zeros(len(x))
    for n in range(1, len(x)):
        d[n] = x[n] + (d[n - 1] - x[n]) * np.exp(-(times[n] - times[n - 1]) / 8e-6)
    np.savetxt("rc.txt", np.c_[times, x, d], header="time V(in) V(out)", comments="")
    found = summary("identify", "rc.txt")
    hertz = np.array([0, 5e3, 20e3, 50e3])
    ours = signal.freqz(
        vector(found["least_squares"]["impulse_response"]), worN=hertz, fs=found["sample_rate"]
    )
    held = np.exp(-1j * np.pi * hertz / found["sample_rate"])  # holding x delays it by half a sample
    assert ours[1] == pytest.approx(held / (1 + 2j * np.pi * hertz * 8e-6), rel=0.03)
    assert found["warning_details"][0]["code"] == "times-resampled"

    x, d = noise_and_echo(4000, SLOW[:60])
    arrivals = np.sort(np.arange(4000) + np.random.default_rng(0).uniform(0, 0.9, 4000)) / 100
    np.savetxt("log.txt", np.c_[arrivals, x, d], header="time x d", comments="")
    result = dqalms.simulate(inputs=[{"recording": "log.txt"}])
    assert (codes(result), result.verdict) == (["uneven-times"], "good")


@pytest.mark.parametrize("way", ["ahead", "delayed"])
def test_a_signal_that_is_predicted_from_its_past_gives_its_autoregressive_coefficients(way):
    coefficients = np.array([1.2, -0.7])
    x = signal.lfilter([1], np.r_[1, -coefficients], np.random.default_rng(0).standard_normal(30_000))
    results = follow_advice(x[:-1], x[1:]) if way == "ahead" else follow_advice(x, x, delay=1, taps=2)
    assert (results[0].least_squares.verdict, results[-1].verdict, results[-1].warnings) == (
        "good",
        "good",
        [],
    )
    assert set(codes(results[0])) <= {"response-not-learned"}
    for found in (results[0].least_squares.impulse_response, results[-1].impulse_response):
        assert misalignment_db(found, np.pad(coefficients, (0, len(found) - 2))) < -15


def test_a_signal_that_is_mostly_unpredictable_still_gives_its_coefficient_with_no_option():
    x = signal.lfilter([1], [1, -0.5], np.random.default_rng(0).standard_normal(3000))
    result = dqalms.identify(x[:-1], x[1:])
    assert result.least_squares.verdict == "good" and errors_db(result, np.array([0.5]))[1] < -20
    assert not {"response-noisy-x", "swapped"} & set(codes(result))


@pytest.mark.system
@pytest.mark.parametrize(
    ("name", "most_db"),
    [
        *(
            (name, None)
            for name in ("slow-step.csv", "early-step.csv", "first-row-step.csv", "solver-steps.txt")
        ),
        *(
            (name, -20)
            for name in ("ringing-square.csv", "slow-square.csv", "short-log.csv", "glued-line.txt")
        ),
        ("hammer.csv", -20),
        ("short-sweep", -30),
    ],
)
def test_each_kind_of_measurement_gives_its_right_answer_with_no_option(name, most_db):
    path = shared("new-faults/measurements") / name
    files = [path] if path.suffix else ["--pair", f"{path}-x.wav", f"{path}-d.wav"]
    assert command("dqalms", "identify", *files, "--out", "out", "--no-figure").returncode == 0
    result, truth = dqalms.load_result("out"), np.loadtxt(Path(path).with_suffix(".true.csv"))
    best = result.least_squares
    assert best.verdict != "poor" and best.measured_bands[0][0] == 0
    assert best.impulse_response.sum() == pytest.approx(
        truth.sum(), rel=0.05, abs=0.1 * (name == "hammer.csv")
    )
    assert most_db is None or errors_db(result, truth)[1] < most_db
