"""`dqalms identify`, run as a user would."""

import csv
from pathlib import Path

import numpy as np
import pytest
import soundfile
from rigs.echo import ECHO_PATH, delayed, noise_and_echo
from rigs.tables import table_forms
from support import misalignment_db, refusal, shared, summary, vector

X, D = (np.round(signal * 32768) / 32768 for signal in noise_and_echo(4000))
BOTH = np.column_stack([X, D])


def test_a_real_call_is_fitted_with_the_delay_found():
    pair = [shared(f"room/call-{end}.wav") for end in ("loudspeaker", "microphone")]
    found = summary("identify", "--pair", *pair, "--delay", "auto", "--taps", 256)
    assert found["fit_db"] >= 13
    assert 566 - 64 < found["delay_samples"] < 566
    assert found["steady_state_msd_db"] is None


def test_one_recording_gives_one_answer_however_it_is_saved():
    for subtype in ("PCM_16", "PCM_24", "FLOAT"):
        soundfile.write(f"{subtype}.wav", BOTH, 8000, subtype)
    soundfile.write("lossless.flac", BOTH, 8000)
    np.save("array.npy", BOTH)
    for form, content in table_forms(X, D).items():
        Path(f"{form}.csv").write_bytes(content)
    files = sorted(path for path in Path().iterdir() if path.is_file())

    # With no weights, each agent's estimate comes from its own file alone.
    found = summary("identify", *files, "--weights", "none", "--topology", "line", "--out", "out")
    assert found["warnings"] == []
    with Path("out/estimates.csv").open() as file:
        estimates = np.array([float(row["real"]) for row in csv.DictReader(file)]).reshape(len(files), 64)
    assert np.ptp(estimates, axis=0).max() < 1e-9
    assert misalignment_db(estimates[0], ECHO_PATH) < -20


def test_a_late_echo_in_a_cut_off_wav_gives_a_figure_a_response_and_an_msd():
    x, d = noise_and_echo(30_000, delayed(ECHO_PATH, 900))
    soundfile.write("take.wav", np.column_stack([x, d]), 16_000)
    Path("take.wav").write_bytes(Path("take.wav").read_bytes()[:80_001])
    np.savetxt("truth.txt", ECHO_PATH)

    found = summary("identify", "take.wav", "--delay", "auto", "--reference", "truth.txt", "--out", "out")
    assert found["warnings"] == ["take.wav is cut off; it is used as far as it goes."]
    assert found["delay_samples"] == 900
    assert found["steady_state_msd_db"] < -20
    response, rate = soundfile.read("out/response.wav")
    assert rate == 16_000
    np.testing.assert_allclose(response, found["impulse_response"]["real"], atol=1e-6)
    assert Path("out/figure.png").read_bytes().startswith(b"\x89PNG")


def test_a_complex_system_is_learned_in_the_inputs_own_units_across_gaps():
    random, response = np.random.default_rng(0), np.array([30 + 10j, -20j, 5])
    x = random.normal(0, 900, 6000) + 1j * random.normal(0, 900, 6000)
    d = np.convolve(x, response)[:6000] + 1e6
    d[1000:1010] = np.nan
    np.savez("iq.npz", sent=x, received=d, spare=x[::-1])

    found = summary(
        "identify", "iq.npz", "--x", "sent", "--d", "received", "--taps", 3, "--bits", 6, "--out", "o"
    )
    assert misalignment_db(vector(found["impulse_response"]), response) < -25
    assert "10 gaps" in found["warnings"][0]
    assert "offset" in found["warnings"][1]
    assert not Path("o/response.wav").exists()


def test_a_poor_fit_is_told_with_its_likely_cause():
    np.save("swapped.npy", [D, X])
    np.save("late.npy", noise_and_echo(4000, delayed(ECHO_PATH, 500)))
    swapped, late, poor = summary("identify", "swapped.npy", "late.npy")["warnings"]
    assert "In swapped.npy, d comes before x" in swapped
    assert "by 506 samples, but the taps cover 0 to 63: use --delay auto" in late
    assert poor.startswith("The fit is poor")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["mono.wav"], "mono.wav is mono"),
        (["both.wav", "fast.wav"], "fast.wav runs at 16000 Hz"),
        (["both.wav", "--delay", "3990"], "too few for a delay of 3,990"),
    ],
)
def test_bad_recordings_get_one_line_and_leave_no_results(arguments, cause):
    soundfile.write("mono.wav", X, 8000)
    soundfile.write("both.wav", BOTH, 8000)
    soundfile.write("fast.wav", BOTH, 16_000)
    assert cause in refusal("identify", *arguments)
    assert not Path("results").exists()
