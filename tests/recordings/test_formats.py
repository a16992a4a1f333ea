"""Test that every file format gives the same samples, and that a bad file is refused in one line."""

import json
import pickle
import sys
import tracemalloc
import zipfile
from contextlib import closing, suppress
from pathlib import Path

import h5py
import msgspec
import numpy as np
import openpyxl
import pytest
import scipy.io.matlab
from rigs import formats
from rigs.echo import noise_and_echo
from rigs.formats import RATE, complex_pair, mat, mat73, samples_of, sigmf, workbook

from dqalms.errors import InputError
from dqalms.recordings import Recording, RecordingStream, inspect_recording
from dqalms.recordings.files import open_tracks

X, D = BOTH = np.round(np.array(noise_and_echo(17_000)) * 32768) / 32768  # over a block
REAL = formats.real_savers(X, D)
ZX, ZD = complex_pair(17_000)
COMPLEX, SINGLE = formats.complex_savers(ZX, ZD), formats.complex_single_savers()
SHORT = formats.real_savers(X[:200], D[:200])


def assert_holds(recording, signals):
    """Assert that a file holds these samples, less their mean, after its description went through JSON."""
    assert recording.warnings == ()
    sent = msgspec.json.decode(msgspec.json.encode(recording), type=Recording)
    with closing(RecordingStream(sent, 0)) as source:
        samples = source.read(recording.info.length)
    np.testing.assert_allclose(samples, [each - each.mean() for each in signals], atol=1e-12)


@pytest.mark.parametrize("name", REAL)
@pytest.mark.slow
def test_every_format_gives_the_same_samples_and_rate(name):
    REAL[name](name)
    recording = inspect_recording(name, taps=64)
    assert_holds(recording, BOTH)
    assert recording.info.sample_rate == RATE * name.startswith("timed")


@pytest.mark.parametrize("name", COMPLEX)
@pytest.mark.slow
def test_every_format_gives_the_same_complex_samples(name):
    COMPLEX[name](name)
    assert_holds(inspect_recording(name, taps=8, iq="--iq" in name), (ZX, ZD))


@pytest.mark.parametrize("name", SINGLE)
def test_a_pair_of_files_gives_the_same_complex_samples(name):
    SINGLE[name](f"tx {name}", ZX), SINGLE[name](f"rx {name}", ZD)
    assert_holds(inspect_recording(f"tx {name}", f"rx {name}", taps=8, iq="--iq" in name), (ZX, ZD))


def test_i_and_q_are_chosen_by_number_and_stereo_files_are_told_how():
    formats.sound("all.wav", ZD.imag, ZD.real, X, ZX.real, ZX.imag)
    assert_holds(inspect_recording("all.wav", x="4,5", d="2,1", taps=8), (ZX, ZD))
    formats.sound("stereo.wav", ZX.real, ZX.imag)
    with pytest.raises(InputError, match="add --iq if they are I and Q"):
        inspect_recording("stereo.wav", "stereo.wav", taps=8)


@pytest.mark.parametrize("save", [mat, mat73])
def test_variables_and_fields_are_chosen_by_name_and_each_struct_has_its_own_rate(save):
    save("a.mat", slow={"u": D, "y": X, "fs": 10.0}, fast={"u": X, "y": D, "fs": 500.0}, volts=-D)
    with pytest.raises(InputError, match=r"'fast.u'.*which are x and d"):
        inspect_recording("a.mat", taps=8)
    recording, samples = samples_of("a.mat", x="fast.u", d="fast.y")
    np.testing.assert_allclose(samples, BOTH, atol=1e-12)
    assert recording.info.sample_rate == 500
    np.testing.assert_allclose(samples_of("a.mat", x="slow.y", d="Volts")[1], [X, -D], atol=1e-12)


@pytest.mark.slow
def test_matlabs_own_files_are_read_as_scipy_reads_them():
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    quarters = np.arange(9) * np.pi / 4
    for name in (
        "testdouble_4.2c_SOL2",
        "testdouble_6.1_SOL2",
        "testdouble_7.4_GLNX86",
        "testhdf5_7.4_GLNX86",
    ):
        (track,) = open_tracks(str(folder / f"{name}.mat"))
        np.testing.assert_allclose(track.head(), quarters)
    (track,) = open_tracks(str(folder / "testcomplex_7.4_GLNX86.mat"))
    np.testing.assert_allclose(track.head(), np.exp(1j * quarters), atol=1e-15)
    names = [track.name for track in open_tracks(str(folder / "teststruct_7.4_GLNX86.mat"))]
    assert names == ["teststruct.doublefield", "teststruct.complexfield"]


def test_a_workbooks_dates_errors_and_empty_cells_are_times_and_gaps():
    start = np.datetime64("2024-03-04T23:59:00")
    rows = [[(start + np.timedelta64(250 * k, "ms")).item(), X[k], D[k]] for k in range(600)]
    rows[100][1], rows[200][2] = "#DIV/0!", None
    workbook("a.xlsx", log=[["When", "Input", "Output"], *rows[:300], *rows[310:]])
    recording, samples = samples_of("a.xlsx")
    expected = BOTH[:, :600].copy()
    expected[0, 100] = expected[1, 200] = expected[:, 300:310] = np.nan
    np.testing.assert_allclose(samples, expected, atol=1e-12)
    assert recording.info.sample_rate == 4


def test_samples_that_a_radio_dropped_are_a_gap_and_a_new_tuning_is_told():
    captures = [
        {"core:sample_start": 0, "core:global_index": 1000, "core:frequency": 1e8},
        {"core:sample_start": 300, "core:global_index": 1350, "core:frequency": 2e8},
    ]
    kept = np.r_[:300, 350:900]
    sigmf("a.sigmf-meta", "cf32_le", "<f4", ZX[kept], ZD[kept], captures=captures)
    recording, samples = samples_of("a.sigmf-meta")
    expected = np.array([ZX[:900], ZD[:900]])
    expected[:, 300:350] = np.nan
    np.testing.assert_allclose(samples, expected, atol=1e-12)
    assert "2 centre frequencies" in recording.warnings[0].message
    assert "50 gaps" in recording.warnings[1].message


def test_a_recording_that_is_part_of_a_longer_one_starts_at_its_first_sample():
    sigmf("a.sigmf-meta", "cf32_le", "<f4", ZX, ZD, captures=[{"core:sample_start": 5000}])
    meta = json.loads(Path("a.sigmf-meta").read_text())
    meta["global"]["core:offset"] = 5000
    Path("a.sigmf-meta").write_text(json.dumps(meta))
    assert_holds(inspect_recording("a.sigmf-meta", taps=8), (ZX, ZD))


def test_a_file_that_is_slow_to_open_is_opened_before_the_first_round():
    SHORT["plain.xlsx"]("a.xlsx")
    with closing(RecordingStream(inspect_recording("a.xlsx", taps=8), 0)) as source:
        Path("a.xlsx").unlink()
        assert np.isfinite(source.read(200)).all()


LONG = {
    "long.wav": formats.sound,
    "long.npz": lambda path, both: np.savez(path, data=both.T.copy()),
    "long.mat": lambda path, both: mat73(path, x=both[:, 0], d=both[:, 1]),
    "long.sigmf": lambda path, both: sigmf(path, "rf32_le", "<f4", *both.T),
}


@pytest.mark.parametrize("name", LONG)
@pytest.mark.slow
def test_a_long_file_is_never_held_whole(name):
    LONG[name](name, long := np.resize(BOTH.T, (2_000_000, 2)))
    open_tracks(name)  # so that its library is loaded
    tracemalloc.start()
    try:
        with closing(RecordingStream(inspect_recording(name, taps=8), 1_000_000)) as source:
            last = [source.read(10_000)[1][-1] for _ in range(200)]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert np.isfinite(last).all()
    assert peak < long.nbytes / 10


def zeros_in_a_zip(path, member):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(member, bytes(260 * 2**20))


def far_corner(path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(path)


def placeless(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(
            "xl/workbook.xml", "<row>" + "<c>1</c>" * 999 + "</row>" + "<row><c>1</c></row>" * 9999
        )


def unwritten(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("x", (10**12,), "f8", chunks=(1000,))


def elsewhere(path):
    formats.hdf5("secret.h5", x=X, d=D)
    with h5py.File(path, "w") as file:
        file["linked"] = h5py.ExternalLink("secret.h5", "take")
        file.create_dataset("raw", (100,), "u1", external=[("secret.h5", 0, 100)])


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def described_only(path):
    sigmf(path, "cf32_le", "<f4", ZX)
    Path(path).with_suffix(".sigmf-data").unlink()


REFUSALS = {
    "bomb.npz": (lambda path: zeros_in_a_zip(path, "x.npy"), "100 times its size; .*without compression"),
    "bomb.xlsx": (lambda path: zeros_in_a_zip(path, "xl/workbook.xml"), "over 256 MB.*as CSV"),
    "bomb.mat": (lambda path: mat(path, compress=True, x=np.zeros(2**28 + 8, "u1")), "over 256 MB.*-v7.3"),
    "corner.xlsx": (far_corner, "1,048,576 rows by 16,384 columns.*delete stray cells"),
    "placeless.xlsx": (placeless, "10,000 rows by 999 columns"),
    "unwritten.h5": (unwritten, "100 times its size"),
    "links.h5": (elsewhere, "holds no array of samples; save"),
    "text.mat": (lambda path: mat(path, note="no numbers"), r"holds no array of samples; .*save\("),
    "trap.npz": (lambda path: np.savez(path, x=np.array([Trap()] * 9)), "holds no array.*np.savez"),
    "trap.mat": (lambda path: Path(path).write_bytes(pickle.dumps(Trap(), 4)), "a pickle.*np.savez"),
    "alone.sigmf-meta": (described_only, "needs alone.sigmf-data beside it; copy both"),
    "odd.sigmf-meta": (lambda path: sigmf(path, "complex", "<f4", ZX), "Unrecognized datatype"),
    "one.cf32": (lambda path: SINGLE["raw.cf32"](path, ZX), "holds one complex signal.*--pair X D"),
    "one.csv": (lambda path: SINGLE["columns.csv"](path, ZX), "holds one complex signal.*--pair X D"),
    "old.xls": (lambda path: Path(path).write_bytes(b"\xd0\xcf\x11\xe0" + bytes(99)), "save it as .xlsx"),
    "log.tdms": (lambda path: Path(path).write_bytes(b"TDSm" + bytes(99)), "export it from LabVIEW"),
    "octave.mat": (lambda path: formats.text(path, ["# Created by Octave 8", "1", "2"]), "save -v7"),
}


@pytest.mark.parametrize("name", REFUSALS)
@pytest.mark.slow
def test_a_refusal_says_how_to_convert_and_nothing_is_run(name):
    save, message = REFUSALS[name]
    save(name)
    with pytest.raises(InputError, match=message):
        inspect_recording(name, taps=8)
    assert not Path("sprung").exists()


def test_a_description_cannot_name_samples_outside_its_folder():
    sigmf("secret.sigmf-meta", "cf32_le", "<f4", ZX, ZD)
    meta = json.loads(Path("secret.sigmf-meta").read_text())
    meta["global"]["core:dataset"] = "../secret.sigmf-data"
    Path("inner").mkdir()
    Path("inner/a.sigmf-meta").write_text(json.dumps(meta))
    with pytest.raises(InputError, match=r"needs secret\.sigmf-data beside it"):
        inspect_recording("inner/a.sigmf-meta", taps=8)


@pytest.mark.parametrize(
    ("name", "module"), [("timed.h5", "h5py"), ("plain.xlsx", "python_calamine"), ("timed.sigmf", "sigmf")]
)
def test_a_missing_library_is_named_by_its_extra(name, module, monkeypatch):
    SHORT[name](name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"needs {module}: run pip install .*formats"):
        inspect_recording(name, taps=8)


@pytest.mark.parametrize(
    "name",
    [
        *("timed-16.wav", "timed.flac", "columns.npy", "records.npy", "unnamed.npz", "timed-7.3.mat"),
        *("timed.xlsx", "timed.sigmf-meta", "timed.sigmf", "timed-6.mat"),
    ],
)
@pytest.mark.slow
def test_a_damaged_file_gives_samples_or_a_refusal_but_never_a_crash(name):
    SHORT[name](name)
    assert np.isfinite(samples_of(name)[1]).all()
    whole, random = Path(name).read_bytes(), np.random.default_rng(0)
    refused = tries = 8 if name == "timed-6.mat" else 60  # each of those takes a process
    for _ in range(tries):
        data = bytearray(whole)
        for place in random.integers(0, min(len(data), random.choice([200, 2000, len(data)])), 3):
            data[place] = random.integers(256)
        Path(name).write_bytes(data[: random.choice([len(data), len(data), random.integers(len(data))])])
        with suppress(InputError):
            recording, samples = samples_of(name)
            assert samples.shape == (2, recording.info.length)
            refused -= 1
    assert refused > 0
    # A checksum, or the syntax of JSON, reveals nearly all damage in these formats.
    if not name.endswith((".npz", ".xlsx", ".flac", ".sigmf-meta")):
        assert refused < tries
