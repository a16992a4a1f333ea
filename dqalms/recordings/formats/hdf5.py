"""Read HDF5 files through h5py. These include MATLAB files of version 7.3."""

from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from ...numeric import Array
from ..track import BLOCK_SAMPLES, ReadProblems, Track
from ..units import rate_from, unit_symbol
from .checks import check_compression_ratio, check_unpacked_size, import_optional, reporting_damage
from .matlab import PLAIN_ARRAYS_HINT
from .variables import check_array_count, container_name, matrix_shape, signals_among

MAX_DEPTH = 8  # the deepest nesting of groups, which may form a cycle
_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")  # the prefixes of MATLAB's numeric classes


class DatasetTrack(Track, frozen=True, kw_only=True):
    """One signal in a dataset of an HDF5 file."""

    dataset: str
    index: tuple[int | None, ...]  # the index along each axis; None for the time axis

    def decode(self, problems: ReadProblems) -> Generator[Array, None, None]:
        with _open(self.path) as file:
            with reporting_damage(self.path):
                data = file[self.dataset]
                # Each read decompresses a whole chunk, so a read takes at least one chunk.
                size = max(
                    BLOCK_SAMPLES,
                    data.chunks[self.index.index(None)] if data.chunks and None in self.index else 0,
                )
            for start in range(0, self.length, size):
                with reporting_damage(self.path):
                    span = slice(start, start + size)
                    block = np.atleast_1d(data[tuple(span if each is None else each for each in self.index)])
                yield block["real"] + 1j * block["imag"] if block.dtype.names else block


def hdf5_tracks(path: str) -> list[DatasetTrack]:
    found: list[DatasetTrack] = []
    with _open(path) as file, reporting_damage(path):
        unpacked = 0
        for count, (name, data) in enumerate(_walk(file, "", 0)):
            check_array_count(path, count // 10 + len(found))
            if hasattr(data, "dtype") and (columns := _columns(path, name, data)):
                chunk = int(np.prod(data.chunks or 0, dtype=float)) * data.dtype.itemsize
                check_unpacked_size(path, chunk, "save it in smaller chunks")
                found, unpacked = found + columns, unpacked + data.nbytes
        check_compression_ratio(path, unpacked)
    return signals_among(path, found, PLAIN_ARRAYS_HINT)


def _open(path: str) -> Any:
    h5py = import_optional("h5py", path, "an HDF5 or MATLAB v7.3 file", "save it with -v7 or as CSV")
    with reporting_damage(path):
        return h5py.File(path, "r", locking=False)


def _walk(group: Any, prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    """Yield every member of a group with its dotted name.

    Links are skipped, since they may lead to any file.
    """
    import h5py

    for key in group:
        if not key.startswith("#") and isinstance(group.get(key, getlink=True), h5py.HardLink):
            yield prefix + key, (member := group[key])
            if isinstance(member, h5py.Group) and depth < MAX_DEPTH and "MATLAB_sparse" not in member.attrs:
                yield from _walk(member, f"{prefix}{key}.", depth + 1)


def _columns(path: str, name: str, data: Any) -> list[DatasetTrack]:
    is_complex = data.dtype.kind == "c" or data.dtype.names == ("real", "imag")
    if (
        not hasattr(data, "shape")
        or data.shape is None
        or not (is_complex or data.dtype.kind in "biuf")
        or not _text(data.attrs.get("MATLAB_class", "double")).startswith(_NUMERIC_CLASSES)
        or "MATLAB_empty" in data.attrs
        or data.external
        or data.is_virtual
        or (shape := matrix_shape(data.shape)) is None
    ):
        return []
    length, width = max(shape), min(shape) if len(shape) == 2 else 1
    time = data.shape.index(length) if data.shape else -1
    attributes = {
        key: holder.attrs[key]
        for holder in (data.file, data.parent, data)
        for key in holder.attrs
        if rate_from(key, 1.0)
    }
    rates = [
        rate_from(key, float(np.ravel(value)[0]))
        for key, value in attributes.items()
        if np.asarray(value).dtype.kind in "iuf"
    ]
    names = [f"{name}:{k + 1}" if width > 1 else name for k in range(width)]
    return [
        DatasetTrack(
            path=path,
            title=f"variable {column!r}",
            name=column,
            part=container_name(column),
            unit=unit_symbol(_text(data.attrs.get("units", data.attrs.get("unit", ""))))[:20],
            sample_rate=rates[-1] if rates else 0.0,
            is_complex=is_complex,
            length=length,
            dataset=data.name,
            index=tuple(
                None if axis == time else k if size > 1 else 0 for axis, size in enumerate(data.shape)
            ),
        )
        for k, column in enumerate(names)
    ]


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
