"""Test the inspection and reading of audio and NumPy files, and the search for their delay."""

import io
import os
import pickle
import struct
import warnings
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import scipy.io.wavfile
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs.echo import ECHO_PATH, delayed, noise_and_echo
from rigs.formats import real_savers
from support import shared

from dqalms.errors import InputError
from dqalms.recordings import RecordingStream, inspect_recording
from dqalms.recordings.delay import DelayFinder, find_lead
from dqalms.recordings.files import open_tracks

X, D = (np.round(signal * 32768) / 32768 for signal in noise_and_echo(40_000))
BOTH = np.column_stack([X, D])
CENTRED = BOTH.T - BOTH.mean(axis=0)[:, None]


def streamed(recording, delay=0):
    with closing(RecordingStream(recording, delay)) as source:
        return np.array(source.read(recording.info.length))


def wav(path, samples=BOTH, rate=8000, **options):
    soundfile.write(path, samples, rate, **options)
    return str(path)


def npy(path, array):
    np.save(path, array)
    return str(path)


def test_complex_arrays_keep_their_rate_and_lose_their_offset(tmp_path):
    np.savez(tmp_path / "iq.npz", tx=X + 1j * D + (3 - 2j), rx=D, sample_rate=2e6)
    recording = inspect_recording(str(tmp_path / "iq.npz"), taps=8)
    assert (recording.info.is_complex, recording.info.sample_rate, recording.info.is_audio) == (
        True,
        2e6,
        False,
    )
    assert "offset of 3-2j" in recording.warnings[0].message
    np.testing.assert_allclose(streamed(recording), [CENTRED[0] + 1j * CENTRED[1], CENTRED[1]], atol=1e-12)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(delay=st.integers(0, 39_999), sizes=st.lists(st.integers(1, 30_000), min_size=1, max_size=8))
def test_reads_of_any_size_give_x_delayed_and_nan_past_the_end(tmp_path_factory, delay, sizes):
    recording = inspect_recording(npy(tmp_path_factory.mktemp("reads") / "a.npy", BOTH), taps=8)
    expected = np.full((2, 240_000), np.nan)
    expected[0, delay:40_000], expected[1, :40_000] = CENTRED[0, : 40_000 - delay], CENTRED[1]
    with closing(RecordingStream(recording, delay)) as source:
        got = np.concatenate([source.read(size) for size in sizes], axis=1)
    np.testing.assert_allclose(got, expected[:, : sum(sizes)], atol=1e-12)


def test_channels_are_chosen_by_number_or_side(tmp_path):
    four = wav(tmp_path / "four.wav", np.column_stack([D, 0 * X, X, -X]))
    np.testing.assert_allclose(streamed(inspect_recording(four, x="3", d="1", taps=8)), CENTRED, atol=1e-12)
    swapped = wav(tmp_path / "swapped.wav", BOTH[:, ::-1])
    np.testing.assert_allclose(streamed(inspect_recording(swapped, x="right", taps=8)), CENTRED, atol=1e-12)


def test_a_pair_of_unequal_lengths_is_used_as_far_as_both_go(tmp_path):
    recording = inspect_recording(wav(tmp_path / "x.wav", X), npy(tmp_path / "d.npy", D[:30_000]), taps=8)
    assert (recording.info.length, recording.info.sample_rate) == (30_000, 8000)
    assert "the first 30,000 are used" in recording.warnings[0].message


@pytest.mark.parametrize(
    "name", ["timed-16.wav", "timed-rf64.wav", "timed.flac", "timed.aiff", "columns.npy"]
)
def test_a_file_that_is_cut_off_is_used_as_far_as_it_goes(tmp_path, name):
    path = tmp_path / name
    real_savers(X, D)[name](path)
    os.truncate(path, path.stat().st_size // 2 + 1)
    recording = inspect_recording(str(path), taps=8)
    assert recording.warnings[0].message == f"{name} is cut off; it is used as far as it goes."
    assert (
        20_000 - (8192 if name.endswith("flac") else 100) < recording.info.length < 20_100
    )  # FLAC has frames
    np.testing.assert_allclose(streamed(recording), CENTRED[:, : recording.info.length], atol=2e-3)


@pytest.mark.parametrize(("riff_size", "data_size"), [(0, 0), (8, 0), (36, 0), (2**32 - 1, 2**32 - 1)])
def test_a_wav_whose_header_was_never_finished_is_read_whole(tmp_path, riff_size, data_size):
    data = bytearray(Path(wav(tmp_path / "a.wav")).read_bytes())
    data[4:8], data[40:44] = struct.pack("<I", riff_size), struct.pack("<I", data_size)
    (tmp_path / "a.wav").write_bytes(data)
    np.testing.assert_allclose(
        streamed(inspect_recording(str(tmp_path / "a.wav"), taps=8)), CENTRED, atol=1e-12
    )


@pytest.mark.parametrize("shift", [0, 8], ids=["low bytes", "high bytes"])
def test_24_bits_are_found_at_either_end_of_a_32_bit_word(tmp_path, shift):
    words = (BOTH * 2**23).astype(np.int32) + np.arange(len(X), dtype=np.int32)[:, None] % 2
    data = bytearray(
        Path(wav(tmp_path / "a.wav", words << shift, subtype="PCM_32", format="WAVEX")).read_bytes()
    )
    data[38:40] = struct.pack("<H", 24)  # the valid bits
    (tmp_path / "a.wav").write_bytes(data)
    np.testing.assert_allclose(
        streamed(inspect_recording(str(tmp_path / "a.wav"), taps=8)), CENTRED, atol=1e-6
    )


@pytest.mark.parametrize("mask", [-1, 0xFFFFFF], ids=["sign extended", "top byte zero"])
def test_arecords_24_bits_in_32_are_read_at_their_true_level(tmp_path, mask):
    words = (BOTH * 2**23).astype(np.int32) + np.arange(len(X), dtype=np.int32)[:, None] % 2
    data = bytearray(Path(wav(tmp_path / "a.wav", words & mask, subtype="PCM_32")).read_bytes())
    data[34:36] = struct.pack("<H", 24)  # the bits of a sample
    (tmp_path / "a.wav").write_bytes(data)
    np.testing.assert_allclose(
        streamed(inspect_recording(str(tmp_path / "a.wav"), taps=8)), CENTRED, atol=1e-6
    )


@pytest.mark.parametrize(
    ("samples", "note"),
    [
        (np.clip(BOTH * [8, 1], -1, 1), r"x, channel 1 of a.wav, clips in"),
        (BOTH[:, [0, 0]], "x and d are identical"),
        (BOTH + np.array([0, 0.25]), "d, channel 2 of a.wav, has an offset of 0.2"),
        (BOTH * [1, 1e-3], "nearly silent"),
    ],
)
def test_what_may_spoil_the_result_is_noted(tmp_path, samples, note):
    (noted,) = inspect_recording(wav(tmp_path / "a.wav", samples), taps=8).warnings
    assert note in noted.message


def written(path, data):
    path.write_bytes(data)
    return str(path)


def archive(*names):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as opened:
        for name in names:
            opened.writestr(name, "<xml/>")
    return buffer.getvalue()


REFUSALS = {
    "is mono.*--pair": lambda at: [wav(at / "a.wav", X)],
    "8000 Hz and d.wav at 16000 Hz; resample": lambda at: [wav(at / "x.wav", X), wav(at / "d.wav", D, 16000)],
    "d, channel 2 of a.wav, is silent": lambda at: [wav(at / "a.wav", BOTH * [1, 0])],
    "x, column 1 of a.npy, is constant": lambda at: [npy(at / "a.npy", BOTH * [0, 1] + 0.1)],
    "has 7 samples, too few for 8 taps": lambda at: [wav(at / "a.wav", BOTH[:7])],
    "channels 1, 2, 3: which are x and d": lambda at: [wav(at / "a.wav", BOTH[:, [0, 1, 1]])],
    "which is x": lambda at: [wav(at / "a.wav"), wav(at / "d.wav", D)],
    "--d 3 matches nothing": lambda at: [wav(at / "a.wav"), None, "1", "3"],
    "--x and --d both choose": lambda at: [wav(at / "a.wav"), None, "1", "left"],
    "No such file": lambda at: [str(at / "absent.wav")],
    "is a folder": lambda at: [str(at)],
    "cannot be read twice": lambda at: [os.mkfifo(at / "pipe") or str(at / "pipe")],
    "is empty": lambda at: [written(at / "a.wav", b"")],
    "cannot be read as audio": lambda at: [written(at / "a.raw", np.random.default_rng(0).bytes(999))],
    "a.xlsx is damaged": lambda at: [written(at / "a.xlsx", archive("xl/workbook.xml"))],
    "another kind; save it as .xlsx": lambda at: [written(at / "a.ods", archive("content.xml"))],
    "is an archive.*unpack": lambda at: [written(at / "a.zip", archive("a.csv"))],
    "a pickle": lambda at: [written(at / "a.pkl", pickle.dumps(BOTH, 5))],
    "no header.*take.cf32": lambda at: [written(at / "a.bin", b"\xff\xfb\x90" + BOTH.tobytes())],
    "a.mat is damaged": lambda at: [written(at / "a.mat", b"MATLAB 5.0 MAT-file")],
    "is damaged": lambda at: [written(at / "a.npz", archive("x.npy"))],
    "holds no numbers": lambda at: [npy(at / "a.npy", np.array([{}, []], dtype=object))],
    "one or two dimensions": lambda at: [npy(at / "a.npy", np.ones((9, 9, 9)))],
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_refused_with_its_cause(tmp_path, message):
    with pytest.raises(InputError, match=message):
        inspect_recording(*REFUSALS[message](tmp_path), taps=8)


def test_a_file_that_shrinks_after_its_inspection_is_reported(tmp_path):
    recording = inspect_recording(wav(tmp_path / "a.wav"), taps=8)
    wav(tmp_path / "a.wav", BOTH[:100])
    with pytest.raises(InputError, match="changed"):
        streamed(recording)


def decoded(path):
    return np.column_stack([np.concatenate(list(track.blocks())) for track in open_tracks(str(path))])


def decoded_by_scipy(path):
    with warnings.catch_warnings(action="ignore"):
        data = scipy.io.wavfile.read(path)[1]
    data = data.reshape(len(data), -1)
    if data.dtype.kind == "u":
        return data / 128 - 1
    return data / 2.0 ** (8 * data.itemsize - 1) if data.dtype.kind == "i" else data


@pytest.mark.parametrize(
    "path", sorted(Path(scipy.io.__file__).parent.glob("tests/data/*.wav")), ids=lambda path: path.name
)
def test_scipys_wav_files_are_decoded_as_scipy_does_or_refused_with_the_cause(path):
    if any(mark in path.name for mark in ("36bit", "45bit", "53bit", "5S-64bit", "no-data", "incomplete")):
        with pytest.raises(InputError, match=r"unimplemented format|No 'data' chunk"):
            decoded(path)
    elif "ulaw" in path.name:  # which SciPy does not read; it holds one period of a sine
        np.testing.assert_allclose(decoded(path)[:, 0], 0.9 * np.sin(np.arange(9) * np.pi / 4), atol=0.03)
    else:
        twin = path.with_name(path.name.replace("-inconsistent", ""))
        np.testing.assert_array_equal(decoded(path), decoded_by_scipy(twin))


@pytest.mark.system
def test_hounds_wav_files_are_decoded_rightly():
    for path in sorted(shared("wav-formats").glob("*.wav")):
        if "24bit-4byte" in path.name:  # SciPy, like libsndfile, looks at the wrong end of each word
            expected = np.array([[-96, 23_052], [8_388_607, -8_360_672]]) / 2**23
        else:
            expected = decoded_by_scipy(path)
        np.testing.assert_array_equal(decoded(path), expected, err_msg=path.name)


def with_delay(path, delay, seed=0):
    return inspect_recording(npy(path, noise_and_echo(40_000, delayed(ECHO_PATH, delay), seed)), taps=64)


def share_within(response, delay, taps):
    return np.sum(response[delay : delay + taps] ** 2) / np.sum(response**2)


@pytest.mark.parametrize("taps", [64, 256])
@pytest.mark.parametrize("delay", [0, 70, 566, 15_000])
def test_the_delay_found_leaves_the_response_within_the_taps(tmp_path, delay, taps):
    found = DelayFinder([with_delay(tmp_path / "a.npy", delay)]).delay_for(taps)
    assert share_within(delayed(ECHO_PATH, delay), found, taps) > 0.999
    assert found == 0 or delay + 64 > taps


def test_one_delay_serves_recordings_that_differ(tmp_path):
    found = DelayFinder(
        [with_delay(tmp_path / f"{delay}.npy", delay, delay) for delay in (500, 550)]
    ).delay_for(128)
    assert all(share_within(delayed(ECHO_PATH, delay), found, 128) > 0.995 for delay in (500, 550))


def test_a_reference_response_says_where_the_taps_start(tmp_path):
    assert DelayFinder([with_delay(tmp_path / "a.npy", 566)]).delay_for(128, delayed(ECHO_PATH, 20)) == 546


def test_swapped_and_unrelated_signals_are_told_apart(tmp_path):
    swapped = inspect_recording(npy(tmp_path / "a.npy", [D, X]), taps=8)
    unrelated = inspect_recording(npy(tmp_path / "b.npy", [X, X[::-1]]), taps=8)
    assert find_lead(swapped) < 0
    assert (find_lead(unrelated), DelayFinder([unrelated]).delay_for(64)) == (None, 0)
