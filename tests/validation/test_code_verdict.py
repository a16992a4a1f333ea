"""Test the verdict on responses from codes, whose truth is known, and the refusal of bad settings."""

import zlib

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from rigs.codes import RESPONSE, binary, coded, from_codes, gaussian, output, warning_codes
from support import misalignment_db, must_reach, reached

import dqalms
from dqalms.signals.codes import Converter, Converters
from dqalms.validation.codes.correlations import gaussian_estimate
from dqalms.validation.codes.likelihood import interval_estimate
from dqalms.validation.kept_samples import MAX_SAMPLES, MIN_SAMPLES, SampleKeeper, unpacked

TWO_BITS, COUNT = [-1, 0, 1], 50_000
NOT_GAUSSIAN = {
    "uniform": lambda rng: rng.uniform(-(3**0.5), 3**0.5, COUNT),
    "binary": lambda rng: rng.choice([-1.2, 1.2], COUNT),
    "bursts": lambda rng: rng.standard_normal(COUNT) * rng.choice([0.1, 1.5], COUNT // 500).repeat(500),
}


@pytest.mark.parametrize("thresholds", [(0.5,), (-1.0, 0.2, 1.0)])
@pytest.mark.parametrize("is_x_coded", [False, True])
def test_the_stated_variances_match_the_real_errors(thresholds, is_x_coded):
    converter, lags, truth = Converter(thresholds), range(-2, 10), np.pad(RESPONSE, 2)
    ratios = []
    for seed in range(20):
        x = gaussian(8000, seed)
        x_labels, d = (
            converter.labels[converter.cells(each)] for each in (x, output(x, seed=seed, noise_db=-15))
        )
        if is_x_coded:
            found = gaussian_estimate(x_labels, d, Converters(converter, converter), lags)
        else:
            found = interval_estimate(x, d, converter, lags)
        norm = np.linalg.norm(truth)
        shape_error, gain_error = np.sum((found.shape - truth / norm) ** 2), (found.gain / norm - 1) ** 2
        ratios.append((shape_error / found.variances.sum(), gain_error / found.gain_variance))
    shape_ratio, gain_ratio = np.mean(ratios, axis=0)
    assert 0.6 < shape_ratio < 1.5 and 0.3 < gain_ratio < 2.5


@pytest.mark.parametrize("kind", NOT_GAUSSIAN)
def test_an_x_that_is_not_gaussian_is_found_out_from_two_bits_on_and_is_stated_at_one(kind):
    x = NOT_GAUSSIAN[kind](np.random.default_rng(0))
    d = output(x)
    for thresholds in (TWO_BITS, dqalms.lloyd_max(3).thresholds):
        result = from_codes(x, d, thresholds, thresholds)
        assert (result.verdict, warning_codes(result)[0]) == ("poor", "response-not-gaussian")
    assert "assumes-gaussian" in warning_codes(from_codes(x, d, [0], [0], x_rms=x.std(), d_rms=d.std()))


@pytest.mark.parametrize("noise_db", [-30, -100])
@pytest.mark.parametrize("thresholds", [[0.3], [-0.6, 0, 0.6]])
def test_a_binary_x_through_four_taps_is_not_identifiable(thresholds, noise_db):
    x = binary(COUNT)
    result = from_codes(x, output(x, [0, 0.5, 0.3, -0.15], noise_db=noise_db), [], thresholds)
    assert (result.verdict, warning_codes(result)[0]) == ("poor", "response-too-little-data")


def test_bits_of_d_that_copy_a_binary_x_are_not_taken_for_a_pure_delay():
    x = binary(6000)
    assert from_codes(x, output(x, [0, 0.5, 0.3, -0.15]), [0], [0]).verdict == "poor"


@pytest.mark.parametrize("x_thresholds", [[], TWO_BITS])
@pytest.mark.parametrize(
    ("d_of", "code"),
    [
        (lambda x: gaussian(len(x), seed=9), "response-unrelated"),
        (lambda x: output(x, np.r_[RESPONSE, 0, 0, 0.4]), "response-outside-taps"),
        (lambda x: output(x, np.r_[RESPONSE, np.zeros(900), 0.5]), "response-outside-taps"),
        (lambda x: output(x) * np.where(np.arange(len(x)) < 0.93 * len(x), 1, 2), "response-changes"),
    ],
    ids=["unrelated", "long", "far echo", "late change"],
)
def test_a_fault_of_the_measurement_is_named(x_thresholds, d_of, code):
    x = gaussian(COUNT)
    result = from_codes(x, d_of(x), x_thresholds, TWO_BITS)
    assert (result.verdict, warning_codes(result)[0]) == ("poor", code)


def test_a_response_that_has_not_settled_is_not_good():
    x = gaussian(COUNT)
    result = from_codes(x, output(x), [], TWO_BITS, step_size=1e-4)
    assert misalignment_db(result.impulse_response, RESPONSE) > -10 and result.verdict != "good"


def test_an_agent_with_wrong_thresholds_or_no_signal_is_reported():
    x = [gaussian(20_000, seed) for seed in range(3)]
    d = [coded(output(each, seed=k), TWO_BITS) for k, each in enumerate(x)]
    wrong = dqalms.identify(x, d, taps=8, d_thresholds=[TWO_BITS, TWO_BITS, [-2, 0, 2]])
    assert (wrong.verdict, warning_codes(wrong)) == ("poor", ["response-inputs-differ"])
    d[2] = coded(gaussian(20_000, 9), TWO_BITS)
    unplugged = dqalms.identify(x, d, taps=8, d_thresholds=TWO_BITS)
    assert unplugged.verdict != "good" and any("row 3 show no trace" in each for each in unplugged.warnings)


def test_the_bits_of_a_coded_x_that_is_declared_exact_get_warnings():
    x = gaussian(COUNT)
    codes = warning_codes(from_codes(np.sign(x), output(x), [], TWO_BITS))
    assert {"assumes-exact-x", "response-noisy-x"} <= set(codes)


@pytest.mark.parametrize("renumber", [lambda k: k ^ k >> 1, lambda k: (k - 4) % 8], ids=["Gray", "wrapped"])
def test_codes_that_are_not_in_the_order_of_the_thresholds_are_poor(renumber):
    x, thresholds = gaussian(COUNT), dqalms.lloyd_max(3).thresholds
    result = dqalms.identify(x, renumber(coded(output(x), thresholds)), d_thresholds=thresholds, taps=8)
    assert (result.verdict, warning_codes(result)[0]) == ("poor", "response-codes-unordered")


def test_signed_codes_that_are_never_negative_get_a_warning_whose_advice_gives_the_right_gain():
    x, thresholds = gaussian(COUNT), dqalms.lloyd_max(3).thresholds
    d = coded(0.25 * output(x) + 1.2, thresholds).clip(4) - 4
    assert warning_codes(dqalms.identify(x, d, d_thresholds=thresholds, taps=8)) == ["assumes-unsigned"]
    advised = dqalms.identify(x, d, d_thresholds=thresholds[4:], taps=8)
    assert advised.warnings == [] and misalignment_db(advised.impulse_response, 0.25 * RESPONSE) < -35


def test_an_offset_that_contradicts_one_threshold_leaves_the_gain_unknown():
    x = gaussian(COUNT)
    result = from_codes(x, output(x) + 0.8, [], [0.5])
    assert (result.verdict, warning_codes(result)) == ("partial", ["response-shape-only"])


@pytest.mark.parametrize("values", [[0, 1], [-1.5, -0.5, 0.5, 1.5], np.arange(8) * 0.37])
def test_undeclared_codes_are_never_good(values):
    x = gaussian(20_000)
    d = np.take(values, coded(output(x), dqalms.lloyd_max(len(values).bit_length() - 1).thresholds))
    result = dqalms.identify(x, d, taps=8)
    assert (result.verdict, result.least_squares.verdict) == ("poor", "poor")
    assert "looks like the codes" in result.warnings[-1] and "--d-thresholds" in result.warnings[-1]


def test_a_d_of_few_values_that_the_response_reproduces_is_not_taken_for_codes():
    x = binary(20_000)
    result = dqalms.identify(x, np.convolve(x, [0.6, 0.3])[: len(x)], taps=4, bits="full")
    assert (result.verdict, result.warnings) == ("good", [])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"d_thresholds": [1, 0, 2]}, "has 0 after 1: list them in ascending order"),
        ({"d_thresholds": [0, 0, 1]}, "ascending order"),
        ({"d_thresholds": 0}, "1 threshold can give only the codes 0 to 1"),
        ({"d_thresholds": range(16)}, "1 to 15"),
        ({"d_thresholds": [0, np.nan, 1]}, "is not allowed"),
        ({"d_thresholds": [0, [1, 2]]}, "mixes numbers and lists"),
        ({"d_thresholds": [TWO_BITS, TWO_BITS]}, "2 lists for 1 agents"),
        ({"x_thresholds": TWO_BITS}, "x, row 1, has"),
        ({"x_rms": 1}, "add --x-thresholds"),
        ({"algorithm": "dqa-lms"}, "dqa-lms cannot use the codes in row 1: use --algorithm interval-lms"),
        ({"algorithm": "interval-lms", "d_thresholds": []}, "holds none"),
        ({"weights": "adaptive"}, "use --weights metropolis"),
        ({"taps": 600}, "at most 512 taps"),
        ({"nodes": 2}, "a simulated input holds none"),
    ],
)
def test_bad_settings_for_codes_are_refused_with_the_cause(options, words):
    x = gaussian(2000)
    with pytest.raises(dqalms.InputError, match=words):
        dqalms.identify(x, coded(output(x), TWO_BITS), **{"d_thresholds": TWO_BITS} | options)


def test_codes_that_never_change_and_codes_that_a_rule_cannot_use_are_refused():
    x = coded(gaussian(2000), [0])
    with pytest.raises(dqalms.InputError, match="codes of d, row 1, never change"):
        dqalms.identify(x, 0 * x, d_thresholds=0.5)
    with pytest.raises(dqalms.InputError, match="interval-lms cannot use the codes of x"):
        dqalms.identify(x, x, x_thresholds=0, d_thresholds=0, algorithm="interval-lms")
    with pytest.raises(dqalms.InputError, match="is complex"):
        dqalms.identify(1j * x, x, d_thresholds=0)
    with pytest.raises(dqalms.InputError, match="a simulated input holds none"):
        dqalms.simulate(d_thresholds=0)


def test_settings_of_the_simulated_adc_are_said_to_have_no_effect():
    x = gaussian(5000)
    result = from_codes(x, output(x), [], TWO_BITS, bits=5, gain="auto")
    assert result.warnings[0].endswith("no effect: adc.bits, adc.gain.")
    assert (result.scenario.adc.bits, result.summary["agents"][0]["bits"]) == (2, 2)


PIECES = {
    "noise": lambda n, rng: rng.standard_normal(n),
    "binary": lambda n, rng: rng.choice([-1.0, 1.0], n),
    "constant": lambda n, rng: np.full(n, 0.7),
    "tone": lambda n, rng: np.sin(0.3 * np.arange(n)),
    "whisper": lambda n, rng: 1e-9 * rng.standard_normal(n),
    "shout": lambda n, rng: 1e3 * rng.standard_normal(n),
    "gap": lambda n, rng: np.full(n, np.nan),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@must_reach(good=3, doubted=20)
@settings(max_examples=60)
@given(
    st.lists(
        st.tuples(st.sampled_from(["noise", "noise", *PIECES]), st.sampled_from([4000, 700, 59, 7])),
        min_size=1,
        max_size=4,
    ),
    st.sampled_from([[], [], [0.0], [0.4], TWO_BITS]),
    st.sampled_from([[0.0], [0.4], TWO_BITS]),
    st.sampled_from([1, 8, "auto"]),
)
@example([("whisper", 700), ("noise", 4000), ("gap", 59), ("noise", 4000)], [], [0.4], 8)
@example([("noise", 4000), ("tone", 700), ("binary", 4000)], [], TWO_BITS, "auto")
@example([("noise", 4000), ("gap", 7), ("noise", 4000)], TWO_BITS, TWO_BITS, 8)
def test_no_patchwork_of_signals_gives_a_wrong_response_that_is_good(parts, x_thresholds, d_thresholds, taps):
    rng = np.random.default_rng(0)
    x = np.concatenate([PIECES[name](count, rng) for name, count in parts])
    d = np.convolve(x, RESPONSE)[: len(x)] + 0.01 * rng.standard_normal(len(x))
    x, d = (
        np.where(np.isnan(each), np.nan, coded(each, t)) for each, t in ((x, x_thresholds), (d, d_thresholds))
    )
    try:
        result = dqalms.identify(
            x, d, x_thresholds=x_thresholds, d_thresholds=d_thresholds, taps=taps, delay=0
        )
    except dqalms.InputError:
        return
    assert np.isfinite(result.impulse_response).all()
    is_trusted = result.verdict == "good" and "assumes-gaussian" not in warning_codes(result)
    reached("good" if is_trusted else "doubted")
    truth = np.pad(RESPONSE, (0, max(0, len(result.impulse_response) - 8)))
    response = np.pad(result.impulse_response, (0, len(truth) - len(result.impulse_response)))
    assert misalignment_db(response, truth) < -10 if is_trusted else result.warnings


@given(length=st.integers(1, 4 * MIN_SAMPLES), size=st.integers(5000, 70_000), is_stream=st.booleans())
def test_each_kept_sample_has_its_whole_regressor_and_the_last_is_near_the_end(length, size, is_stream):
    keeper, time = SampleKeeper(5, 0 if is_stream else length), np.arange(1.0, length + 1)
    for start in range(0, length, size):
        keeper.add(time[start : start + size], time[start : start + size], None)
    x, d = unpacked(keeper.packed())
    usable = np.flatnonzero(np.isfinite(d))
    assert len(x) == min(length, MIN_SAMPLES) and x[-1] > length - 16
    assert len(usable) >= len(x) - 16 * 4
    assert (d[usable] - x[usable - 4] == 4).all()


@pytest.mark.parametrize(
    "packed", [b"nonsense", zlib.compress(bytes(24)), zlib.compress(np.full(4, np.inf).tobytes())]
)
def test_damaged_samples_are_refused(packed):
    with pytest.raises(ValueError):
        unpacked(packed)


def test_samples_cannot_unpack_to_more_than_the_limit():
    assert unpacked(zlib.compress(bytes(64 * MAX_SAMPLES))).shape == (2, MAX_SAMPLES)
