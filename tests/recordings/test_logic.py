"""Test that the files of logic analysers give the samples and the rate that were captured."""

import json
import subprocess
import zipfile
from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from rigs.codes import coded, gaussian, output
from support import misalignment_db, refusal, require, shared, summary, vector

import dqalms
from dqalms.errors import InputError
from dqalms.recordings import inspect_recording
from dqalms.recordings.changes import common_step

X = np.random.default_rng(0).integers(2, size=600).repeat(np.random.default_rng(1).integers(1, 9, 600))
D = np.roll(X, 3)
ROWS = [0, *(1 + np.flatnonzero(np.diff(X) | np.diff(D))), len(X) - 1]
VCD_HEAD = (
    '$timescale 10 ns $end\n$scope module m $end\n$var wire 1 ! x $end\n$var wire 1 " d $end\n$upscope $end\n'
)


def read(path, x=None, d=None, **options):
    recording = inspect_recording(str(path), None, x, d, taps=1, **options)
    return recording.x.track.whole(), recording.d.track.whole(), recording.info.sample_rate


def write_csv(path):
    path.write_text(
        "Time [s],Channel 0,Channel 1\n" + "".join(f"{n * 2e-6 - 1e-3:.9f},{X[n]},{D[n]}\n" for n in ROWS)
    )


def write_vcd(path):
    path.write_text(
        VCD_HEAD + "$enddefinitions $end\n" + "".join(f'#{200 * n}\n{X[n]}!\n{D[n]}"\n' for n in ROWS)
    )


def write_sr(path):
    data = (X << 1 | D << 9).astype("<u2").tobytes()
    with zipfile.ZipFile(path, "w") as archive:
        device = "capturefile=logic-1\nsamplerate=500 kHz\nprobe2=x\nprobe10=d\nunitsize=2\n"
        archive.writestr("metadata", f"[device 1]\n{device}")
        for number in sorted(range(12), key=str):  # chunk 10 must follow chunk 9
            archive.writestr(f"logic-1-{number + 1}", data[500 * number : 500 * number + 500])


@pytest.mark.parametrize("write", [write_csv, write_vcd, write_sr])
def test_each_format_gives_the_captured_levels_and_rate(write):
    write(path := Path("capture"))
    x, d, rate = read(path)
    assert (x.tolist(), d.tolist(), rate) == (X.tolist(), D.tolist(), 500_000)


@pytest.mark.parametrize("write", [write_csv, write_vcd])
def test_a_list_of_changes_can_be_sampled_at_another_rate(write):
    write(path := Path("capture"))
    x, _, rate = read(path, sample_rate=1e6)
    assert (x.tolist(), rate) == (X.repeat(2)[:-1].tolist(), 1e6)
    with pytest.raises(InputError, match="give a lower --sample-rate"):
        read(path, sample_rate=1e12)


def test_a_log_of_every_sample_with_lost_rows_keeps_its_gaps():
    rows = [n for n in range(len(X)) if not 100 <= n < 120]
    Path("log.csv").write_text("t (ms),x,d\n" + "".join(f"{n},{X[n]},{D[n]}\n" for n in rows))
    assert np.flatnonzero(np.isnan(read("log.csv")[0])).tolist() == list(range(100, 120))


def test_a_dump_gives_vectors_and_reals_and_has_gaps_where_a_level_is_unknown():
    Path("a.vcd").write_text(
        "$date today $end $timescale 1ms $end $scope module a $end $var real 64 ! v $end $upscope $end "
        "$scope module b $end $var wire 3 # v $end $upscope $end $enddefinitions $end\n"
        "$dumpvars r0.5 ! $end #0 #2 b101 # #4 r-1 ! b1x0 # #6 b11 # #7 #9"
    )
    x, d, rate = read("a.vcd", "a.v", "b.v")
    assert (x.tolist(), rate) == ([0.5] * 4 + [-1] * 6, 1000)
    assert np.nan_to_num(d, nan=-1).tolist() == [-1, -1, 5, 5, -1, -1, 3, 3, 3, 3]


@pytest.mark.parametrize(
    ("ending", "words"),
    [
        ("", "has no values"),
        ('#5 1! 0" #2 0! #7', "does not run forwards"),
        ("#1 1? #2", "is damaged"),
        ("#x", "is damaged"),
    ],
)
def test_a_bad_dump_is_refused_in_one_line(ending, words):
    Path("a.vcd").write_text(f"{VCD_HEAD}$enddefinitions $end\n{ending}")
    assert words in refusal("identify", "a.vcd")


@given(
    counts=st.lists(st.integers(2, 10**5), max_size=20),
    step=st.sampled_from([1e-9, 2e-8, 1.25e-7, 1e-6, 0.004, 5.0]),
    start=st.integers(-(10**5), 10**5),
)
def test_the_common_step_is_found_in_printed_times(counts, step, start):
    times = [float(f"{(start + count) * step:.9f}") for count in sorted([0, 1, *counts])]
    assert common_step(np.array(times)) == pytest.approx(step)


def test_codes_in_an_integer_sound_file_are_read_as_the_integers():
    x = gaussian(20_000)
    codes = np.stack([coded(each, [-1, 0, 1]) - 2 for each in (x, output(x))], axis=1)
    soundfile.write("codes.wav", codes.astype(np.int16), 8000)
    options = {"x_thresholds": [-1, 0, 1], "d_thresholds": [-1, 0, 1], "taps": 8}
    from_file = dqalms.simulate(inputs=[{"recording": "codes.wav"}], **options)
    assert from_file.impulse_response == pytest.approx(dqalms.identify(*codes.T, **options).impulse_response)
    assert (from_file.verdict, from_file.warnings) == ("good", [])


@pytest.mark.system
@pytest.mark.parametrize("form", ["vcd", "csv", "csv:dedup=true:time=true"])
def test_what_sigrok_exports_equals_its_archive(form):
    require("sigrok-cli")
    demo = "demo:logic_channels=3:analog_channels=0"
    subprocess.run(["sigrok-cli", "-d", demo, "--samples", "3000", "-o", "a.sr"], check=True)
    subprocess.run(["sigrok-cli", "-i", "a.sr", "-O", form, "-o", "export"], check=True)
    (x, d, rate), (x_stored, d_stored, stored_rate) = read("export", "D0", "D2"), read("a.sr", "D0", "D2")
    assert rate == stored_rate == 200_000 and len(x_stored) == 3000
    assert (x[:2990].tolist(), d[:2990].tolist()) == (x_stored[:2990].tolist(), d_stored[:2990].tolist())


@pytest.mark.system
def test_two_comparators_give_the_shape_and_a_binary_drive_is_not_good():
    folder, options = shared("new-faults/logic"), ["--taps", 16, "--x-thresholds", 0, "--d-thresholds", 0]
    found = summary("identify", folder / "comparators.csv", *options)
    truth = np.pad(np.loadtxt(folder / "comparators.true.csv"), (0, 12))
    assert misalignment_db(vector(found["impulse_response"]), truth / np.linalg.norm(truth)) < -18
    assert found["is_shape_only"] and "gain is unknown" in found["warnings"][0]
    assert summary("identify", folder / "binary-drive.csv", *options)["verdict"] == "poor"


@pytest.mark.system
@pytest.mark.parametrize(
    ("arguments", "rate"),
    [
        ("changes.csv", 1e6),
        ("changes.vcd", 1e6),
        ("changes.sr", 1e6),
        ("channel-list.csv --x D0 --d D1", 1e5),
    ],
)
def test_captures_give_their_rate_and_taps_with_the_warning_about_codes(arguments, rate):
    name, *options = arguments.split()
    found = summary("identify", shared("new-faults/logic") / name, "--taps", 16, *options)
    assert (found["sample_rate"], found["units"]) == (rate, None)
    assert misalignment_db(vector(found["impulse_response"]), np.eye(16)[3]) < -20
    assert found["verdict"] == "poor" and "--d-thresholds" in json.dumps(found["warnings"])
