"""Test the energy decay and the reverberation time, on synthetic rooms and on a measured one."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from rigs.echo import ECHO_PATH
from rigs.rooms import noise_in, room
from scipy import signal
from support import misalignment_db, shared, summary, vector

import dqalms
from dqalms.results.formats import read_table
from dqalms.results.room import decay_of, reverberation

RATE, EVERY_BAND = 16_000, [(0, 0.5)]
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def with_floor(response, error_db):
    noise = np.random.default_rng(9).standard_normal(len(response))
    return response + noise / np.linalg.norm(noise) * np.linalg.norm(response) * 10 ** (error_db / 20)


@pytest.mark.parametrize("error_db", [-100, -25])
@pytest.mark.parametrize("seconds", [0.3, 0.8, 1.2])
def test_the_time_of_an_exponential_decay_is_found_above_a_floor_and_when_cut_short(seconds, error_db):
    response = with_floor(room(16_000, seconds, RATE), error_db)
    assert decay_of(response).samples_to_fall_60_db / RATE == pytest.approx(seconds, rel=0.05)
    high = [band.seconds for band in reverberation(response, RATE, EVERY_BAND) if band.hz >= 2000]
    assert high == pytest.approx([seconds] * 2, rel=0.1)


@pytest.mark.parametrize(
    "response",
    [
        with_floor(room(16_000, 0.8, RATE), -10),
        room(4000, 2.0, RATE),
        np.eye(1, 4000, 30)[0],
        with_floor(np.pad(ECHO_PATH, (0, 4000)), -40),
        np.random.default_rng(0).standard_normal(4000),
        np.zeros(4000),
    ],
    ids=["drowned", "far too short", "a wire", "a telephone line", "noise", "nothing"],
)
def test_no_time_is_given_where_no_decay_stands_clear(response):
    assert [band.seconds for band in reverberation(response, RATE, EVERY_BAND)] == [None] * 6


def test_only_measured_octaves_are_timed():
    assert [band.hz for band in reverberation(room(8000, 0.3, RATE), RATE, [(0.04, 0.2)])] == [1000, 2000]


def test_taps_and_length_may_be_times():
    soundfile.write("take.wav", np.transpose(noise_in(ECHO_PATH, 16_000)), 8000)
    np.save("log.npy", noise_in(ECHO_PATH, 4000))
    scenario = dqalms.load_scenario(inputs=[{"recording": "take.wav"}], taps="250ms", seconds=1.5)
    assert (scenario.system.taps, scenario.iterations) == (2000, 12_000)
    for options, hint in [
        ({"inputs": [{"recording": "log.npy"}], "taps": "0.5s"}, "give --sample-rate"),
        ({"inputs": [{"recording": "take.wav"}], "taps": "60s"}, "131,072"),
        ({"taps": "half a second"}, 'such as "0.5s"'),
        ({"seconds": 0}, "a positive number"),
        ({"seconds": float("nan")}, "a positive number"),
        ({"seconds": 1, "iterations": 5}, "give one of them"),
    ]:
        with pytest.raises(dqalms.InputError, match=hint):
            dqalms.load_scenario(**options)


def schroeder_seconds(response, rate, hz):
    """Return T20 by the textbook method, with SciPy's octave filter and no noise compensation."""
    band = signal.butter(3, [hz / 2**0.5, hz * 2**0.5], "bandpass", fs=rate, output="sos")
    levels = 10 * np.log10(np.cumsum(signal.sosfilt(band, response)[::-1] ** 2)[::-1])
    fitted = np.flatnonzero(np.abs(levels - levels[0] + 15) < 10)
    return -60 / np.polyfit(fitted, levels[fitted], 1)[0] / rate


@pytest.mark.parametrize(("options", "goal"), [(["--figure"], -22), (["--bits", "full"], -33)])
@pytest.mark.system
def test_a_seminar_room_is_measured_from_twenty_seconds_of_noise(options, goal):
    truth, rate = soundfile.read(shared("room/seminar-room.wav"))
    truth = truth / np.linalg.norm(truth)
    soundfile.write("take.wav", np.transpose(noise_in(truth, 20 * rate)), rate)
    found = summary("identify", "take.wav", "--taps", 32_768, "--out", "out", *options)
    response = np.pad(vector(found["impulse_response"]).real, (0, len(truth) - 32_768))
    assert misalignment_db(response, truth) < goal
    assert (found["verdict"], found["warnings"]) == ("good", [])
    times = {band["hz"]: band["seconds"] for band in found["reverberation"]}
    for hz in (500, 1000, 2000, 4000):
        assert times[hz] == pytest.approx(schroeder_seconds(truth[:32_768], rate, hz), rel=0.1)
    decay = read_table(Path("out/decay.csv"))
    assert np.interp(8192 / rate, decay["seconds"], decay["decay_db"]) == pytest.approx(-19.2, abs=1)


@pytest.mark.slow
def test_a_room_that_rings_on_past_the_taps_is_not_good():
    truth = room(60_000, 7.0, RATE)
    result = dqalms.identify(*noise_in(truth, 400_000), taps=16_384, bits="full")
    assert result.verdict != "good"
    assert "longer than the 16,384 taps" in result.warnings[0]


@pytest.mark.system
def test_the_coordinator_of_the_longest_filter_fits_on_a_small_pi():
    soundfile.write("take.wav", np.transpose(noise_in(room(13_107, 0.25, 48_000), 60 * 48_000)), 48_000)
    code = "import atexit, shutil, dqalms_coordinator.entry_point as program;"
    code += "atexit.register(shutil.copy, '/proc/self/status', 'status'); program.main()"
    subprocess.run(
        [sys.executable, "-c", code, "identify", "take.wav", "--taps=131072", "--out=out"], check=True
    )
    assert dqalms.load_result("out").verdict == "good"
    assert 1024 * int(Path("status").read_text().split("VmHWM:")[1].split()[0]) < 350e6
