"""Test dqa-fdaf against the true response, a plain block LMS, and signals that it was not designed for."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs.echo import centred
from rigs.faulty import spoiled
from rigs.rooms import heard_in, noise_in, room
from scipy import signal
from support import misalignment_db

import dqalms
from dqalms.algorithms.dqa_fdaf import BandSteps
from dqalms.signals.filters import DelayLine, filtered

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

TAPS = 1024
ROOM = room(TAPS, 0.12, 8000)
X, D = noise_in(ROOM, 80_000)
TIME = np.arange(len(X))


def error_db(x, d, truth=ROOM, **options):
    return misalignment_db(dqalms.identify(x, d, **{"taps": TAPS} | options).impulse_response, truth)


@pytest.mark.parametrize("is_complex", [False, True])
def test_with_one_step_for_all_bands_it_is_block_lms(is_complex, monkeypatch):
    monkeypatch.setattr(BandSteps, "step", lambda self, s, *_: np.full(s.shape, 1e-3))
    parts = np.random.default_rng(0).standard_normal((2, 2, 640))
    x, d = centred(*(parts[0] + 1j * parts[1] if is_complex else parts[0]))
    options = {"algorithm": "dqa-fdaf", "bits": "full", "exchange_every": 64, "signal": {"resample": False}}
    found = dqalms.identify(x, d, taps=150, **options).estimate
    w, regressors = np.zeros(150, x.dtype), DelayLine(150).push(x)
    for u, wanted in zip(regressors.reshape(10, 64, 150), d.reshape(10, 64), strict=True):
        w = w + 1e-3 * u.T @ (wanted - u @ w.conj()).conj()
    assert found == pytest.approx(w, abs=1e-12)


@pytest.mark.parametrize(("bits", "noise_db"), [("full", -30), (3, -11.5)])
def test_on_noise_it_ends_near_what_least_squares_can_reach(bits, noise_db):
    assert error_db(X, D, bits=bits) < noise_db + 10 * np.log10(TAPS / len(X)) + 3


def test_at_one_bit_its_gain_is_the_arcsine_laws_over_the_papers_beta():
    rho = np.pi * np.sqrt(3) / 8
    signal_power = np.sqrt(2 / np.pi * (1 + rho))  # g·σ², with σ² = 1 + ρ
    beta = signal_power / (signal_power + rho)
    found = dqalms.identify(X, D, taps=TAPS, bits=1).estimate
    assert found @ ROOM / (ROOM @ ROOM) == pytest.approx(2 / np.pi / beta, rel=0.08)


def test_it_learns_a_complex_system_with_taps_that_fill_no_whole_block():
    truth = ROOM[:1000] + 1j * room(1000, 0.1, 8000, seed=1)
    x = X + 1j * X[::-1]
    assert error_db(x, signal.fftconvolve(x, truth)[: len(x)], truth, taps=1000, algorithm="dqa-fdaf") < -25


def test_coloured_input_a_late_burst_a_gap_and_a_quiet_lead_in_do_little_harm():
    pink = signal.lfilter([1], [1, -0.95], X)
    assert error_db(pink, heard_in(ROOM, pink)) < -22
    assert error_db(X, D + 3 * X[::-1] * (TIME > 77_000)) < -25
    assert error_db(np.where(abs(TIME - 30_000) < 500, np.nan, X), D) < -25
    late = X * np.where(TIME < 20_000, 1e-4, 1)
    assert error_db(late, heard_in(ROOM, late)) < -24


@pytest.mark.parametrize("before", [room(TAPS, 0.12, 8000, seed=1), 1e-3 * ROOM], ids=["moved", "turned up"])
def test_the_step_grows_again_when_the_system_changes(before):
    assert error_db(X, np.where(TIME < 55_000, heard_in(before, X), D)) < -18


@pytest.mark.parametrize(
    "x",
    [
        np.sin(0.3 * TIME),
        signal.square(TIME / 60),
        signal.chirp(TIME, 0.001, len(X), 0.499),
        1.0 * (TIME % 9000 == 50),
    ],
    ids=["tone", "square", "sweep", "pulses"],
)
def test_what_it_cannot_learn_from_is_not_called_good(x):
    result = dqalms.identify(x, heard_in(ROOM, x), taps=TAPS)
    assert result.verdict != "good"
    assert np.linalg.norm(result.estimate) < 10 * np.linalg.norm(ROOM)


@pytest.mark.parametrize("link_bits", ["full", 4])
@pytest.mark.slow
def test_in_a_network_it_gains_from_sound_agents_and_keeps_a_faulty_one_out(link_bits):
    pairs = [noise_in(ROOM, 40_000, seed) for seed in range(4)]
    x, d = np.swapaxes([*pairs[:3], spoiled("louder", pairs[3])], 0, 1)
    result = dqalms.identify(x, d, taps=TAPS, link_bits=link_bits)
    assert misalignment_db(result.estimates[0], ROOM) < error_db(*pairs[0]) - 2
    assert [group.differs for group in result.groups] == [None, "gain"]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"taps": 1023}, "dqa-lms"),
        ({"taps": 1024}, "dqa-fdaf"),
        ({"taps": 1024, "step_size": 0.2}, "dqa-lms"),
        ({"taps": 1024, "format": 1}, "dqa-lms"),
    ],
)
def test_it_is_the_default_for_long_real_filters_unless_lms_is_meant(options, expected):
    assert dqalms.identify(X[:4000], D[:4000], **options).scenario.algorithm.name == expected


@pytest.mark.parametrize(
    ("options", "hint"),
    [({"taps": 131_073}, "131,072"), ({"taps": 8193, "algorithm": "dqa-lms"}, "use dqa-fdaf")],
)
def test_past_its_limit_a_rule_refuses(options, hint):
    with pytest.raises(dqalms.InputError, match=hint):
        dqalms.load_scenario(**options)


@settings(max_examples=15)
@given(st.integers(512, 700), st.integers(512, 700), st.booleans())
def test_filtering_by_fft_equals_the_products(taps, count, is_complex):
    parts = np.random.default_rng(taps).standard_normal((2, 2, 1400))
    w, x = parts[0] + 1j * parts[1] if is_complex else parts[0]
    line = DelayLine(taps)
    line.push(x[count:])
    regressors = line.push(x[:count])
    assert filtered(w[:taps], regressors) == pytest.approx(np.vecdot(w[:taps], regressors), abs=1e-10)


def test_while_it_is_still_settling_the_advice_is_to_go_on():
    (warning,) = dqalms.identify(X[:3500], D[:3500], taps=TAPS).warnings
    assert warning.endswith(
        "3,500 samples are too few for dqa-fdaf to settle on 1,024 taps: record for longer."
    )
    assert dqalms.identify(X[:20_000], D[:20_000], taps=TAPS).verdict == "good"
