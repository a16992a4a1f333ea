"""Test `dqalms identify` on the files that instruments, MATLAB and radios write."""

from pathlib import Path

import numpy as np
import pytest
from rigs import formats
from rigs.echo import ECHO_PATH, delayed, noise_and_echo
from rigs.formats import text
from rigs.tables import table_forms
from support import command, misalignment_db, refusal, summary, vector

import dqalms
from dqalms.results.formats import read_table

pytestmark = pytest.mark.slow

H = np.array([0.8, -0.4, 0.2, 0, 0, 0, 0, 0])
X, D = np.round(np.array(noise_and_echo(3000, H)) * 32768) / 32768
Z = np.array([0.5 + 0.5j, 0.25j, 0, 0])
ZX, ZD = formats.complex_pair(3000, Z)


def assert_one_answer(inputs, *options, taps):
    """Assert that each input gives the same estimate by itself, and return the response that they give.

    All the inputs run in the simulator. The last of each file type also runs in the command, where its agent
    is a process that must load the library for that type.
    """
    alone = {"taps": taps, "weights": "none", "topology": "line"}
    simulated = dqalms.simulate(inputs=inputs, **alone)
    assert (simulated.verdict, simulated.warnings) == ("good", [])

    words = [f"--{name}={value}" for name, value in alone.items()]
    by_type = {Path(each["recording"]).suffix: each for each in inputs}
    for each in by_type.values():
        words += (
            ["--pair", each["recording"], each["d_recording"]]
            if "d_recording" in each
            else [each["recording"]]
        )
    found = summary("identify", *words, *options, "--out", "out", "--overwrite")
    assert (found["verdict"], found["warnings"]) == ("good", [])

    estimates = np.r_[simulated.estimates, dqalms.load_result("out").estimates]
    assert len(estimates) == len(inputs) + len(by_type)
    assert np.abs(estimates - estimates[0]).max() < 1e-9
    return vector(found["impulse_response"])


def test_one_recording_gives_one_answer_however_it_is_saved():
    savers, tables = formats.real_savers(X, D), table_forms(X, D)
    for name, save in savers.items():
        save(name)
    for form, content in tables.items():
        Path(f"{form}.csv").write_bytes(content)
    # The two kinds of file have different rates, so they cannot share a run.
    binary = assert_one_answer([{"recording": name} for name in savers], taps=8)
    written = assert_one_answer([{"recording": f"{form}.csv"} for form in tables], taps=8)
    assert written == pytest.approx(binary, abs=1e-9)
    assert misalignment_db(binary, H) < -22


def test_one_complex_recording_gives_one_answer_however_it_is_saved():
    inputs = []
    for name, save in formats.complex_savers(ZX, ZD).items():
        save(name)
        inputs.append({"recording": name, "iq": True})
    for name, save in formats.complex_single_savers().items():
        save(f"tx {name}", ZX), save(f"rx {name}", ZD)
        inputs.append({"recording": f"tx {name}", "d_recording": f"rx {name}", "iq": True})
    assert misalignment_db(assert_one_answer(inputs, "--iq", taps=4), Z) < -20


def test_a_scopes_time_and_units_reach_the_results_and_they_run_again():
    rows = [f"{k / 100:g},{x},{d * 1000}" for k, (x, d) in enumerate(zip(X, D, strict=True))]
    text("scope.csv", ["Time,Channel A,Channel B", "(ms),(V),(mV)", *rows[:1000], *rows[1020:]])
    done = command("dqalms", "identify", "scope.csv", "--taps", "80us", "--out", "out")
    assert "The rate is 100,000 Hz, by column 'Time'" in done.stdout + done.stderr
    again = summary("run", "out/scenario.toml")
    assert (again["sample_rate"], again["iterations"], again["verdict"]) == (100_000, 3000, "good")
    assert again["units"] == {"x": "V", "d": "V", "response": "V/V"}
    table = read_table(Path("out/response.csv"))
    np.testing.assert_allclose(table["lag_seconds"], np.arange(8) * 1e-5)
    np.testing.assert_allclose(table["real"], vector(again["impulse_response"]).real, atol=1e-9)
    assert misalignment_db(table["real"], H) < -22


def test_a_rate_can_be_given_to_a_file_that_has_none():
    np.savetxt("plain.csv", np.column_stack([X, D]), delimiter=",")
    assert (
        summary("identify", "plain.csv", "--taps", 8, "--sample-rate", 8000, "--out", "out")["sample_rate"]
        == 8000
    )
    assert read_table(Path("out/frequency.csv"))["hz"].max() == pytest.approx(4000, rel=0.05)
    assert summary("run", "out/scenario.toml")["sample_rate"] == 8000
    assert summary("identify", "plain.csv", "--taps", 8)["sample_rate"] is None


@pytest.mark.parametrize(("delay", "option"), [(0, 0), (300, 300), (300, "auto")])
def test_a_reference_that_is_longer_than_the_taps_is_cut_to_them(delay, option):
    response = delayed(np.r_[ECHO_PATH, 1e-4 * np.random.default_rng(0).normal(size=9000)], delay)
    formats.sound("reference.wav", response, subtype="FLOAT")
    formats.sound("take.wav", *noise_and_echo(20_000, response))
    found = summary("identify", "take.wav", "--reference", "reference.wav", "--taps", 64, "--delay", option)
    assert found["steady_state_msd_db"] < -24
    assert f"The reference has {len(response):,} taps, and the MSD covers 64" in found["warnings"][0]


def test_a_reference_that_lies_outside_the_taps_is_refused_in_one_line():
    formats.sound("take.wav", X, D), formats.sound("reference.wav", delayed(H, 9000))
    assert "use --delay auto" in refusal("identify", "take.wav", "--reference", "reference.wav", "--taps", 8)


def test_a_stereo_file_that_looks_like_i_and_q_is_told_how_to_ask_for_that():
    formats.sound("radio.wav", ZX.real, ZX.imag)
    assert "--pair X D --iq" in summary("identify", "radio.wav", "--taps", 8)["warnings"][0]


def test_logs_of_different_rates_still_run_but_are_pointed_out():
    for rate in (100, 250):
        text(f"{rate}.csv", ["time,x,d", *(f"{k / rate},{X[k]},{D[k]}" for k in range(len(X)))])
    (warning,) = summary("identify", "100.csv", "250.csv", "--taps", 8)["warnings"]
    assert warning.startswith(
        "250.csv is sampled at 250 Hz, but the results' times and frequencies assume 100 Hz"
    )
