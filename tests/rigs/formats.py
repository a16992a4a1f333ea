"""Write one recording in every file format, each with that format's own library."""

import io
import json
import tarfile
from contextlib import closing
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import scipy.io
import soundfile

from dqalms.recordings import RecordingStream, inspect_recording

RATE = 8000


def samples_of(*paths, taps=8, **choices):
    """Return a file's recording and its samples, including their offset."""
    recording = inspect_recording(*map(str, paths), taps=taps, **choices)
    with closing(RecordingStream(recording, 0)) as source:
        samples = np.array(source.read(recording.info.length))
    offsets = np.array([[complex(*recording.x.offset)], [complex(*recording.d.offset)]])
    return recording, samples + (offsets if recording.info.is_complex else offsets.real)


def text(path, lines):
    Path(path).write_text("\n".join(map(str, lines)) + "\n", encoding="utf-8")
    return str(path)


def sound(path, *channels, **options):
    soundfile.write(path, np.column_stack(channels), RATE, **options)


def flac_without_length(path, *channels):
    """Write FLAC as an encoder does to a pipe, with zeros for the length and the checksum."""
    sound(path, *channels)
    data = bytearray(Path(path).read_bytes())
    data[21] &= 0xF0
    data[22:42] = bytes(20)
    Path(path).write_bytes(data)


def mat(path, format="5", compress=False, **variables):
    scipy.io.savemat(path, variables, format=format, do_compression=compress, appendmat=False)


def mat73(path, **variables):
    """Write a MATLAB 7.3 file: HDF5 behind a header, with transposed matrices and structs as groups."""

    def write(group, name, value):
        if isinstance(value, dict):
            struct = group.create_group(name)
            struct.attrs["MATLAB_class"] = np.bytes_("struct")
            for field, each in value.items():
                write(struct, field, each)
            return
        kind = "char" if isinstance(value, str) else "double"
        array = np.atleast_2d([ord(letter) for letter in value] if kind == "char" else value).T
        if np.iscomplexobj(array):
            array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
        group.create_dataset(name, data=array, compression="gzip").attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(124) + b"\0\x02IM")


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.attrs["sample_rate"] = RATE
        file.update({f"take/{name}": array for name, array in arrays.items()})


def workbook(path, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    book.save(path)


def interleaved(dtype, *channels):
    """Return raw interleaved samples as bytes, with full scale at ±1."""
    numbers, kind = np.column_stack(channels).view(float), np.dtype(dtype)
    half = 2 ** (8 * kind.itemsize - 1)
    return (
        (numbers if kind.kind == "f" else numbers * half + half * (kind.kind == "u")).astype(kind).tobytes()
    )


def sigmf(path, datatype, dtype, *channels, captures=({"core:sample_start": 0},)):
    """Write SigMF as a pair of files, or as an archive if the name asks for one."""
    path = Path(path)
    about = {"datatype": datatype, "sample_rate": RATE, "num_channels": len(channels), "version": "1.2.0"}
    meta = {"global": {f"core:{key}": value for key, value in about.items()}}
    parts = {
        ".sigmf-meta": json.dumps(meta | {"captures": captures, "annotations": []}).encode(),
        ".sigmf-data": interleaved(dtype, *channels),
    }
    if path.suffix != ".sigmf":
        for ending, data in parts.items():
            path.with_suffix(ending).write_bytes(data)
        return
    with tarfile.open(path, "w") as archive:
        for ending, data in parts.items():
            member = tarfile.TarInfo(f"take/take{ending}")
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))


def real_savers(x, d):
    """Return writers of 16-bit x and d by file name. Files named "timed" state their rate."""
    both, t = np.column_stack([x, d]), np.arange(len(x)) / RATE
    rows = np.column_stack([t, d, x]).tolist()
    return {
        "timed-16.wav": lambda path: sound(path, both, subtype="PCM_16"),
        "timed-24.wav": lambda path: sound(path, both, subtype="PCM_24"),
        "timed-32.wav": lambda path: sound(path, both, subtype="PCM_32", format="WAVEX"),
        "timed-float.wav": lambda path: sound(path, both, subtype="FLOAT"),
        "timed-big-endian.wav": lambda path: sound(path, both, endian="BIG"),
        "timed-rf64.wav": lambda path: sound(path, both, format="RF64"),
        "timed.flac": lambda path: sound(path, both),
        "timed-no-length.flac": lambda path: flac_without_length(path, both),
        "timed.aiff": lambda path: sound(path, both),
        "timed-misnamed.csv": lambda path: sound(path, both, format="WAV"),
        "columns.npy": lambda path: np.save(path, both),
        "rows.npy": lambda path: np.save(path, np.array([x, d])),
        "fortran.npy": lambda path: np.save(path, np.asfortranarray(both)),
        "transposed.npy": lambda path: np.save(path, both.T),
        "big-endian.npy": lambda path: np.save(path, both.astype(">f4")),
        "timed.npy": lambda path: np.save(path, np.column_stack([t, x, d])),
        "records.npy": lambda path: np.save(path, np.rec.fromarrays([d, x.astype("f4")], names="d,x")),
        "timed.npz": lambda path: np.savez(path, d=d, other=d[::-1], x=x, fs=RATE, note="bench 2"),
        "unnamed.npz": lambda path: np.savez_compressed(path, x[:, None], d),
        "stacked.npz": lambda path: np.savez_compressed(path, data=np.array([x, d])),
        "timed-4.mat": lambda path: mat(path, format="4", y=d, u=x, Fs=float(RATE)),
        "timed-6.mat": lambda path: mat(path, output=d[:, None], t=t, input=x, note="bench 2"),
        "timed-struct.mat": lambda path: mat(path, compress=True, data={"y": d, "u": x, "Ts": 1 / RATE}),
        "matrix.mat": lambda path: mat(path, data=both.astype("f4")),
        "cells.mat": lambda path: mat(path, takes=np.array([x, d, "bench 2"], dtype=object)),
        "timed-7.3.mat": lambda path: mat73(path, d=d, x=x, fs=RATE, note="bench 2"),
        "timed-struct-7.3.mat": lambda path: mat73(path, run={"time": t, "rx": d, "tx": x}),
        "matrix-7.3.mat": lambda path: mat73(path, data=both),
        "timed.h5": lambda path: hdf5(path, desired=d, excitation=x),
        "plain.xlsx": lambda path: workbook(path, data=both.tolist()),
        "timed.xlsx": lambda path: workbook(
            path,
            notes=[["Bench", 2], ["Gain", 10]],
            data=[["Run 7"], [], ["Time (s)", "Output (V)", "Input (V)"], *rows, ["Mean", 0.1, 0.2]],
        ),
        "sheets.xlsx": lambda path: workbook(path, output=d[:, None].tolist(), input=x[:, None].tolist()),
        "timed.sigmf-meta": lambda path: sigmf(path, "ri16_le", "<i2", x, d),
        "timed.sigmf": lambda path: sigmf(path, "rf32_be", ">f4", x, d),
    }


def complex_savers(x, d):
    """Return writers of complex 8-bit x and d by file name. Names with "--iq" need that option."""
    halves = np.column_stack([x, d]).view(float)

    def table(path, header, row="{},{},{},{}"):
        return text(path, [*header, *(row.format(*each) for each in halves)])

    return {
        "array.npy": lambda path: np.save(path, np.column_stack([x, d]).astype("c8")),
        "named.npz": lambda path: np.savez(path, rx=d, tx=x),
        "halves.npz": lambda path: np.savez(path, d_im=d.imag, d_re=d.real, x_im=x.imag, x_re=x.real),
        "6.mat": lambda path: mat(path, y=d, u=x),
        "7.3.mat": lambda path: mat73(path, run={"rx": d, "tx": x}),
        "plain.h5": lambda path: hdf5(path, d=d, x=x),
        "two channels.sigmf-data": lambda path: sigmf(path, "ci16_le", "<i2", x, d),
        "named.csv": lambda path: table(path, ["rx_Q,rx_I,tx_Q,tx_I"], "{3},{2},{1},{0}"),
        "short names.csv": lambda path: table(path, ["I_in,Q_in,I_out,Q_out"]),
        "as MATLAB writes.csv": lambda path: table(path, [], "{}{:+}i,{}{:+}i"),
        "as NumPy writes.txt": lambda path: np.savetxt(path, np.column_stack([x, d])),
        "named.xlsx": lambda path: workbook(path, data=[["xI", "xQ", "dI", "dQ"], *halves.tolist()]),
        "four columns --iq.csv": lambda path: table(path, []),
        "four channels --iq.wav": lambda path: sound(path, halves),
    }


def complex_single_savers():
    """Return writers of one complex signal for each file, for --pair."""

    def raw(dtype):
        return lambda path, z: Path(path).write_bytes(interleaved(dtype, z))

    return {
        "raw.cf32": raw("<f4"),
        "raw.cf64": raw("<f8"),
        "raw.cs16": raw("<i2"),
        "raw.cs8": raw("i1"),
        "raw.cu8": raw("u1"),
        "float.sigmf-meta": lambda path, z: sigmf(path, "cf32_le", "<f4", z),
        "unsigned.sigmf-data": lambda path, z: sigmf(path, "cu8", "u1", z),
        "archive.sigmf": lambda path, z: sigmf(path, "ci16_be", ">i2", z),
        "columns.csv": lambda path, z: text(path, ["I,Q", *(f"{each.real},{each.imag}" for each in z)]),
        "vector.mat": lambda path, z: mat(path, samples=z),
        "stereo --iq.wav": lambda path, z: sound(path, z.real, z.imag),
    }


def complex_pair(count, response=(0.5 + 0.5j, 0.25j)):
    """Return complex x and d that 8 bits hold exactly."""
    x = np.random.default_rng(0).normal(0, 0.17, (count, 2)).view(complex)[:, 0]
    return [np.round(each * 128) / 128 for each in (x, np.convolve(x, response)[:count])]
