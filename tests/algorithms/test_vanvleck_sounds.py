"""Test vanvleck on measured input, where the gain follows each block."""

import subprocess
import sys

import numpy as np
import pytest
from rigs.echo import ECHO_PATH, echo, noise_and_echo
from rigs.excitations import draw
from rigs.speech import PATHS, VOICES, echo_path, speech
from scipy import signal
from support import misalignment_db, shared, summary, vector

import dqalms

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def missed_by(x, d, path=ECHO_PATH, **options):
    return misalignment_db(dqalms.identify(x, d, **{"algorithm": "vanvleck"} | options).estimate, path)


@pytest.fixture
def talk():
    return speech(VOICES[0])


@pytest.mark.parametrize(
    ("kind", "bits", "target"), [("noise", 1, -28), ("speech", 3, -30), ("speech", 1, -20)]
)
@pytest.mark.system
def test_identify_finds_the_echo_path_of_the_recordings(kind, bits, target):
    files = sorted(shared("echo").glob(f"{kind}-*.wav"))
    found = summary("identify", *files, "--taps", 64, "--algorithm", "vanvleck", "--bits", bits)
    assert misalignment_db(vector(found["impulse_response"]), ECHO_PATH) <= target


@pytest.mark.parametrize("bits", [1, 4, "full"])
@pytest.mark.system
def test_on_recorded_speech_it_is_never_behind_dqa_lms(bits):
    inputs = [{"recording": file} for file in sorted(shared("echo").glob("speech-*.wav"))]
    ours, theirs = (dqalms.simulate(inputs=inputs, algorithm=a, bits=bits) for a in ("vanvleck", "dqa-lms"))
    assert misalignment_db(ours.estimate, ECHO_PATH) < misalignment_db(theirs.estimate, ECHO_PATH) + 1


@pytest.mark.parametrize(
    ("voice", "kind", "bits"), [*zip(VOICES, PATHS, (1, 3, 2, 8, 1, "full"), strict=True)]
)
@pytest.mark.system
def test_on_other_speech_and_paths_it_is_never_behind_dqa_lms(voice, kind, bits):
    x, path = speech(voice), echo_path(kind, np.random.default_rng(7))
    d = echo(x, path)
    assert missed_by(x, d, path, bits=bits) < missed_by(x, d, path, bits=bits, algorithm="dqa-lms") + 1


@pytest.mark.system
def test_it_follows_an_echo_path_that_changes_during_speech(talk):
    before = echo(talk, echo_path("dense", np.random.default_rng(0)), seed=1)
    assert missed_by(np.tile(talk, 2), np.r_[before, echo(talk)]) < -18


def test_a_burst_of_noise_does_not_stay_in_its_memory():
    x, d = noise_and_echo(30_000)
    d[15_000:18_000] += 30 * d.std() * np.random.default_rng(1).standard_normal(3000)
    assert missed_by(x, d) < -30


@pytest.mark.system
def test_a_notch_narrower_than_a_band_does_not_make_it_drift_off(talk):
    x = signal.sosfilt(signal.butter(6, [200, 1500], "band", fs=8000, output="sos"), talk)
    assert missed_by(x, echo(x), bits=2) < missed_by(x, echo(x), bits=2, algorithm="dqa-lms") + 1


def test_gaps_and_silence_leave_no_trace():
    x, _ = noise_and_echo(20_000)
    x[3000:6000] = 0
    d = np.convolve(x, ECHO_PATH)[: len(x)]
    x[8000:19_000:700], d[9000:9300] = np.nan, np.nan
    assert missed_by(x, d, bits="full") < -100


@pytest.mark.parametrize(("x_level", "d_level"), [(0, 0), (0, 1), (1, 0)])
def test_nothing_in_gives_nothing_out(x_level, d_level):
    x, d = noise_and_echo(2000)
    assert dqalms.identify(x_level * x, d_level * d, algorithm="vanvleck").estimate == pytest.approx(
        0, abs=1e-100
    )


@pytest.mark.parametrize(("x_scale", "d_scale"), [(2.0**-30, 2.0**-30), (2.0**30, 2.0**40)])
def test_the_units_do_not_matter(x_scale, d_scale):
    x, d = noise_and_echo(4000)
    plain = dqalms.identify(x, d, algorithm="vanvleck").estimate
    scaled = dqalms.identify(x * x_scale, d * d_scale, algorithm="vanvleck").estimate
    assert scaled * x_scale / d_scale == pytest.approx(plain, abs=1e-9)


@pytest.mark.system
def test_rounding_is_not_amplified(talk):
    d = np.r_[echo(talk[:30_000]), 0.3 * echo(talk[30_000:])]
    first, second = (dqalms.identify(talk * s, d * s, algorithm="vanvleck").estimate for s in (1, 1 + 3e-15))
    assert first == pytest.approx(second, abs=1e-10)


def test_complex_recordings_give_the_impulse_response():
    x, path = (np.random.default_rng(n).standard_normal(n).view(complex) for n in (40_000, 24))
    found = dqalms.identify(x, np.convolve(x, path)[: len(x)], taps=12, bits=1, algorithm="vanvleck")
    assert misalignment_db(found.impulse_response, path) < -27


def test_a_long_filter_converges_with_a_sound_cards_rounds():
    path = np.random.default_rng(0).standard_normal(1024) * np.exp(-np.arange(1024) / 300)
    x, d = noise_and_echo(96_000, path, seed=1)
    assert missed_by(x, d, path, taps=1024, exchange_every=1024) < -28


def test_it_loads_no_scipy():
    code = (
        "import sys, dqalms; dqalms.simulate(algorithm='vanvleck', iterations=99, exchange_every=32);"
        "print([name for name in sys.modules if name.startswith('scipy')])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


@pytest.mark.parametrize("options", [{"bits": 1}, {"emphasis": 0.9}, {"bits": "full"}], ids=str)
@pytest.mark.parametrize("kind", ["steps", "square wave", "pulses"])
@pytest.mark.slow
def test_on_edges_it_gives_neither_zeros_nor_a_blown_up_response(kind, options):
    for seed in range(4):
        case = draw(kind, "none", seed)
        size = np.linalg.norm(dqalms.identify(case.x, case.d, algorithm="vanvleck", **options).estimate)
        assert 0 < size < 3 * max(np.linalg.norm(case.response), case.d.std() / case.x.std())


@pytest.mark.parametrize("bits", [2, 3, "full"])
@pytest.mark.parametrize("radians", [0.04 * np.pi, 0.3, 1.95])
def test_a_tone_does_not_blow_it_up(bits, radians):
    x = np.sin(radians * np.arange(20_000))
    assert missed_by(x, echo(x), bits=bits) < 6


def test_a_recording_shorter_than_a_segment_still_teaches_it():
    x, d = noise_and_echo(60, [0.8, -0.4])
    assert missed_by(x, d, [0.8, -0.4], taps=2) < -10


@pytest.mark.system
def test_correlations_that_are_far_from_hermitian_do_not_make_it_spiral_outwards():
    case = draw("speech", "late burst", 4)
    assert missed_by(case.x, case.d, case.response, bits=1, emphasis=0.76) < -3
