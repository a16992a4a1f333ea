"""One signal in one file, whatever the file's format."""

from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypeAlias

import msgspec
import numpy as np

from ..numeric import Array

BLOCK = 16_384
MOST_COLUMNS = 256
# Instruments write 9.9e37 for an overload, and squares of larger numbers soon overflow.
LARGEST = 1e30

# "time" and "count" are known by their names. A "ramp" only rises like them, and could be a signal.
Kind: TypeAlias = Literal["signal", "time", "count", "ramp", "text"]
Holes: TypeAlias = tuple[tuple[int, int], ...]  # (stored samples before it, samples missing), in order


@dataclass
class Faults:
    """What a reader met on its way through a track, for the survey to judge."""

    cut_off: bool = False
    first_gap: str = ""  # its place, where the format has a better name for it than a sample number
    words: int = 0  # cells that hold neither a number nor a usual mark for a missing one
    first_word: str = ""
    empty_rows: list[tuple[int, int]] = field(default_factory=list)  # the first few: line, samples before
    empty_row_count: int = 0
    header_again: int = 0  # the first line at which it is


class Track(msgspec.Struct, frozen=True, tag=True, kw_only=True):
    path: str
    title: str  # how messages name it within its file, such as "channel 2"
    name: str = ""  # its own name in the file, if it has one
    number: int = 0  # by which --x and --d choose it, if not by its place
    part: str = ""  # the sheet, struct or matrix that holds it
    kind: Kind = "signal"
    unit: str = ""
    sample_rate: float = 0.0  # as the file states it
    rate_is_found: bool = False  # among a header's words or from an interval, which is often rounded
    is_complex: bool = False
    full_scale: float = 0.0  # at which it clips; 0 where that is not known
    length: int = 0  # stored samples; 0 where only reading them tells
    doubt: str = ""  # a warning for whoever uses it
    holes: Holes = ()
    scale: float = 1.0  # into `unit`
    first: int = 0  # the chosen stretch of its samples
    stop: int | None = None

    def __str__(self) -> str:
        return f"{self.title} of {self.file}"

    @property
    def file(self) -> str:
        return Path(self.path).name

    @property
    def is_signal(self) -> bool:
        return self.kind == "signal"

    def decode(self, faults: Faults) -> Generator[Array, None, None]:
        """The samples in order, a block at a time, as the format holds them."""
        raise NotImplementedError

    def blocks(self, faults: Faults | None = None) -> Generator[Array, None, None]:
        """The samples as float64 or complex128, with NaN for each one that is missing."""
        position = 0
        for whole in _with_holes(self.decode(faults or Faults()), self.holes):
            if self.stop is not None and position >= self.stop:
                return
            stop = None if self.stop is None else self.stop - position
            decoded = whole[max(0, self.first - position) : stop]
            position += len(whole)
            if not len(decoded):
                continue
            with np.errstate(invalid="ignore", over="ignore"):
                block = decoded.astype(complex if self.is_complex else float)
                block[~(np.abs(block) < LARGEST)] = np.nan
            yield block if self.scale == 1 else block * self.scale

    def head(self) -> Array:
        """Its first samples, enough to tell a time from a signal."""
        return next(self.blocks(), np.full(1, np.nan))[:1000]


class MemoryTrack(Track, frozen=True, kw_only=True):
    """An array that was passed from Python. It has no file, so its path is empty."""

    samples: Any

    def __str__(self) -> str:
        return self.title

    def decode(self, faults: Faults) -> Generator[Array, None, None]:
        yield from (self.samples[start : start + BLOCK] for start in range(0, len(self.samples), BLOCK))


def _with_holes(blocks: Iterable[Array], holes: Holes) -> Iterator[Array]:
    coming, done = list(reversed(holes)), 0
    for block in blocks:
        while coming and coming[-1][0] < done + len(block):
            before, missing = coming.pop()
            yield block[: before - done]
            block, done = block[before - done :], before
            for filled in range(0, missing, BLOCK):
                yield np.full(min(BLOCK, missing - filled), np.nan)
        yield block
        done += len(block)
