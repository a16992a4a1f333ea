"""Read I/Q samples that have no header, as radios record them. Full scale is ±1."""

from collections.abc import Generator
from pathlib import Path

import numpy as np

from ...numeric import Array
from ..track import BLOCK_SAMPLES, ReadProblems, Track

# Only the file's extension tells the data type of I and Q.
RAW_TYPES = {
    **dict.fromkeys((".cf32", ".fc32", ".cfile"), "<f4"),
    **dict.fromkeys((".cf64", ".fc64"), "<f8"),
    **dict.fromkeys((".cs16", ".sc16"), "<i2"),
    **dict.fromkeys((".cs8", ".sc8"), "i1"),
    ".cu8": "u1",
}


class RawTrack(Track, frozen=True, kw_only=True):
    """One channel of a file of raw I/Q samples."""

    data_path: str
    dtype: str  # the data type of one number
    spans: tuple[tuple[int, int], ...]  # the byte ranges that hold samples
    channels: int = 1
    channel: int = 0

    def decode(self, problems: ReadProblems) -> Generator[Array, None, None]:
        dtype, parts = np.dtype(self.dtype), 1 + self.is_complex
        frame = dtype.itemsize * parts * self.channels
        with Path(self.data_path).open("rb") as file:
            for start, stop in self.spans:
                file.seek(start)
                for at in range(start, stop, BLOCK_SAMPLES * frame):
                    wanted = min(BLOCK_SAMPLES * frame, stop - at)
                    data = file.read(wanted)
                    problems.cut_off |= len(data) < wanted or len(data) % frame > 0
                    numbers = np.frombuffer(data, dtype, len(data) // frame * parts * self.channels)
                    values = to_full_scale(numbers.reshape(-1, self.channels, parts)[:, self.channel])
                    yield values.view(complex if self.is_complex else float)[:, 0]
                    if len(data) < wanted:
                        return


def to_full_scale(numbers: Array) -> Array:
    half = 2.0 ** (8 * numbers.itemsize - 1)
    with np.errstate(invalid="ignore"):
        values = numbers.astype(float)
    if numbers.dtype.kind == "f":
        return values
    return np.asarray((values - (half - 0.5) * (numbers.dtype.kind == "u")) / half)


def full_scale_of(dtype: str) -> float:
    kind = np.dtype(dtype)
    return 0.0 if kind.kind == "f" else float(1 - 2.0 ** (1 - 8 * kind.itemsize))


def raw_tracks(path: str) -> list[RawTrack]:
    dtype = RAW_TYPES[Path(path).suffix.lower()]
    return [
        RawTrack(
            path=path,
            title="channel 1",
            is_complex=True,
            full_scale=full_scale_of(dtype),
            data_path=path,
            dtype=dtype,
            spans=((0, Path(path).stat().st_size),),
        )
    ]
