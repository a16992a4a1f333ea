"""NumPy's .npy and .npz files.

`numpy.load` reads an archive's member whole, and a memory map stays resident, so the samples
are read here from the byte offsets that the header implies. Nothing is ever unpickled.
"""

import tokenize
import zipfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from msgspec.structs import replace

from ..errors import InputError
from ..numeric import Array
from .choice import is_time_axis
from .track import BLOCK, Faults, Track

MOST_COLUMNS = 256
_RATE_NAMES = {"fs", "sr", "rate", "samplerate", "sample_rate", "sampling_rate"}
_DAMAGE = (
    ValueError,
    EOFError,
    OSError,
    SyntaxError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
)


class ArrayTrack(Track, frozen=True, kw_only=True):
    member: str  # within an .npz; empty for an .npy
    dtype: str
    start: int  # the byte at which the first sample lies
    stride: int  # bytes from one sample to the next
    length: int

    def decode(self, faults: Faults) -> Generator[Array, None, None]:
        dtype = np.dtype(self.dtype)
        rows = max(1, min(BLOCK, 2**21 // self.stride))
        with _open(self.path, self.member) as file:
            # Seeking in an archive decompresses all that it skips, in pieces of 16 MB.
            for skipped in range(0, self.start, 2**18):
                file.seek(min(skipped + 2**18, self.start))
            for done in range(0, self.length, rows):
                wanted = min(rows, self.length - done)
                data = file.read(wanted * self.stride)
                count = min(wanted, (len(data) - dtype.itemsize) // self.stride + 1)
                if count > 0:
                    yield np.ndarray(count, dtype, data, strides=self.stride)
                if count < wanted:
                    faults.cut_off = True
                    return


def npy_tracks(path: str) -> list[ArrayTrack]:
    tracks = _tracks(path, "")
    if not tracks:
        raise InputError(
            f"{Path(path).name} holds no numbers in one or two dimensions, with at most "
            f"{MOST_COLUMNS} columns; save np.column_stack([x, d])"
        )
    return _mark_time_axes(tracks)


def npz_tracks(path: str) -> list[ArrayTrack]:
    with _reporting_damage(path), zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
    if not members:
        raise InputError(
            f"{Path(path).name} is a spreadsheet or an archive, not a recording; save it as CSV, or unpack it"
        )
    found = [track for member in members for track in _tracks(path, member)]
    rates = [
        _head(track)[0].real for track in found if track.length == 1 and track.name.lower() in _RATE_NAMES
    ]
    rate = float(rates[0]) if rates and rates[0] > 0 else 0.0
    tracks = [replace(track, sample_rate=rate) for track in found if track.length > 1]
    if not tracks:
        raise InputError(
            f"{Path(path).name} holds no array of samples; save it with np.savez(file, x=x, d=d)"
        )
    return _mark_time_axes(tracks)


def _tracks(path: str, member: str) -> list[ArrayTrack]:
    """The columns of one array. Time runs along its longer axis."""
    with _open(path, member) as file:
        if np.lib.format.read_magic(file) == (1, 0):
            full_shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            full_shape, fortran, dtype = np.lib.format.read_array_header_2_0(file)
        start = file.tell()
    shape = [size for size in full_shape if size != 1] or [1]
    if dtype.hasobject or len(shape) > 2 or (len(shape) == 2 and min(shape) > MOST_COLUMNS) or 0 in shape:
        return []
    own_name = member.removesuffix(".npy")
    length, size = max(shape), dtype.itemsize
    if len(shape) == 2:
        width = min(shape)
        interleaved = (shape[0] == length) != fortran
        stride, step = (size * width, size) if interleaved else (size, size * length)
        columns = [(f"{own_name}:{k + 1}" if member else "", dtype, k * step) for k in range(width)]
    elif dtype.fields:
        stride, columns = size, [(name, field[0], field[1]) for name, field in dtype.fields.items()]
    else:
        stride, columns = size, [(own_name, dtype, 0)]
    return [
        ArrayTrack(
            path=path,
            title=f"array {name!r}" if name else f"column {number}",
            name=name,
            is_complex=kind.kind == "c",
            member=member,
            dtype=kind.str,
            start=start + offset,
            stride=stride,
            length=length,
        )
        for number, (name, kind, offset) in enumerate(columns, 1)
        if kind.kind in "biufc"
    ]


def _head(track: ArrayTrack) -> Array:
    return next(track.blocks(), np.full(1, np.nan))[:1000]


def _mark_time_axes(tracks: list[ArrayTrack]) -> list[ArrayTrack]:
    if len(tracks) == 1:
        return tracks
    return [replace(track, is_signal=not is_time_axis(track.name, _head(track).real)) for track in tracks]


@contextmanager
def _open(path: str, member: str) -> Iterator[IO[bytes]]:
    with _reporting_damage(path):
        if member:
            with zipfile.ZipFile(path) as archive, archive.open(member) as file:
                yield file
        else:
            with Path(path).open("rb") as file:
                yield file


@contextmanager
def _reporting_damage(path: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        cause = str(error).partition("\n")[0][:80]
        raise InputError(f"{Path(path).name} is damaged ({cause}); save or copy it again") from None
