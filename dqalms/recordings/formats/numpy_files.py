"""Read NumPy's .npy and .npz files.

`numpy.load` reads an archive's member whole, and a memory map stays resident. So the samples are read here
from the byte offsets that the header implies. Nothing is ever unpickled.
"""

import zipfile
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, TypeVar

import numpy as np

from ...errors import InputError
from ...numeric import Array
from ..track import BLOCK_SAMPLES, MAX_COLUMNS, ReadProblems, Track
from .checks import check_compression_ratio, reporting_damage
from .variables import check_array_count, container_name, matrix_shape, signals_among


class ArrayTrack(Track, frozen=True, kw_only=True):
    """One signal in an array of a .npy or .npz file."""

    member: str  # the name within an .npz; empty for an .npy
    dtype: str
    start: int  # the byte offset of the first sample
    stride: int  # bytes from one sample to the next

    @staticmethod
    def source(path: str) -> IO[bytes]:
        return Path(path).open("rb")

    def decode(self, problems: ReadProblems) -> Generator[Array, None, None]:
        dtype = np.dtype(self.dtype)
        rows = max(1, min(BLOCK_SAMPLES, 2**21 // self.stride))
        with _open(type(self), self.path, self.member) as file:
            # Seeking in an archive decompresses everything that it skips, in pieces of 16 MB, so seek in
            # small steps.
            for skipped in range(0, self.start, 2**18):
                with reporting_damage(self.path):
                    file.seek(min(skipped + 2**18, self.start))
            for done in range(0, self.length, rows):
                wanted = min(rows, self.length - done)
                with reporting_damage(self.path):
                    data = file.read(wanted * self.stride)
                count = min(wanted, (len(data) - dtype.itemsize) // self.stride + 1)
                if count > 0:
                    yield np.ndarray(count, dtype, data, strides=self.stride)
                if count < wanted:
                    problems.cut_off = True
                    return


A = TypeVar("A", bound=ArrayTrack)


def npy_tracks(path: str) -> list[ArrayTrack]:
    tracks = _tracks(ArrayTrack, path, "", "array")
    if not tracks:
        raise InputError(
            f"{Path(path).name} holds no numbers in one or two dimensions, with at most "
            f"{MAX_COLUMNS} columns; save np.column_stack([x, d])"
        )
    return tracks if len(tracks) == 1 else signals_among(path, tracks, "save np.column_stack([x, d])")


def npz_tracks(path: str) -> list[ArrayTrack]:
    with reporting_damage(path), zipfile.ZipFile(path) as archive:
        check_compression_ratio(path, sum(member.file_size for member in archive.infolist()))
    return signals_among(path, members_of(ArrayTrack, path, "array"), "save it with np.savez(file, x=x, d=d)")


def members_of(kind: type[A], path: str, noun: str) -> list[A]:
    with reporting_damage(path), kind.source(path) as source, zipfile.ZipFile(source) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
    check_array_count(path, len(members))
    return [track for member in members for track in _tracks(kind, path, member, noun)]


def _tracks(kind: type[A], path: str, member: str, noun: str) -> list[A]:
    """Return a track for each column of one array."""
    with _open(kind, path, member) as file, reporting_damage(path):
        if np.lib.format.read_magic(file) == (1, 0):
            full_shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            full_shape, fortran, dtype = np.lib.format.read_array_header_2_0(file)
        start = file.tell()
    if dtype.hasobject or (shape := matrix_shape(full_shape)) is None:
        return []
    short_name = member.removesuffix(".npy")
    length, size = max(shape), dtype.itemsize
    if len(shape) == 2:
        width = min(shape)
        interleaved = (shape[0] == length) != fortran
        stride, step = (size * width, size) if interleaved else (size, size * length)
        columns = [(f"{short_name}:{k + 1}" if member else "", dtype, k * step) for k in range(width)]
    elif dtype.fields:
        stride, columns = size, [(name, field[0], field[1]) for name, field in dtype.fields.items()]
    else:
        stride, columns = size, [(short_name, dtype, 0)]
    return [
        kind(
            path=path,
            title=f"{noun} {name!r}" if name else f"column {number}",
            name=name,
            part=container_name(name),
            is_complex=held.kind == "c",
            member=member,
            dtype=held.str,
            start=start + offset,
            stride=stride,
            length=length,
        )
        for number, (name, held, offset) in enumerate(columns, 1)
        if held.kind in "biufc"
    ]


@contextmanager
def _open(kind: type[ArrayTrack], path: str, member: str) -> Iterator[IO[bytes]]:
    with ExitStack() as stack:
        with reporting_damage(path):
            file = stack.enter_context(kind.source(path))
            if member:
                file = stack.enter_context(stack.enter_context(zipfile.ZipFile(file)).open(member))
        yield file
