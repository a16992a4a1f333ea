"""One signal in one file, whatever the file's format."""

from collections.abc import Generator
from dataclasses import dataclass, field
from pathlib import Path

import msgspec
import numpy as np

from ..numeric import Array

BLOCK = 16_384
# Instruments write 9.9e37 for an overload, and squares of larger numbers soon overflow.
LARGEST = 1e30


@dataclass
class Faults:
    """What a reader met on its way through a track, for the survey to judge."""

    cut_off: bool = False
    first_gap: str = ""  # its place, where the format has a better name for it than a sample number
    words: int = 0  # cells that hold neither a number nor a usual mark for a missing one
    first_word: str = ""
    empty_rows: list[tuple[int, int]] = field(
        default_factory=list
    )  # (line, samples before it), the first few
    empty_row_count: int = 0


class Track(msgspec.Struct, frozen=True, tag=True, kw_only=True):
    path: str
    title: str  # how messages name it within its file, such as "channel 2"
    name: str = ""  # its own name in the file, if it has one
    sample_rate: float = 0.0
    is_complex: bool = False
    is_signal: bool = True  # False for a time, an index or text
    first: int = 0  # the chosen stretch of its samples
    stop: int | None = None

    def __str__(self) -> str:
        return f"{self.title} of {Path(self.path).name}"

    def decode(self, faults: Faults) -> Generator[Array, None, None]:
        """The samples in order, a block at a time, as the format holds them."""
        raise NotImplementedError

    def blocks(self, faults: Faults | None = None) -> Generator[Array, None, None]:
        """The samples as float64 or complex128, with NaN for each one that is missing."""
        position = 0
        for whole in self.decode(faults or Faults()):
            if self.stop is not None and position >= self.stop:
                return
            decoded = whole[
                max(0, self.first - position) : None if self.stop is None else self.stop - position
            ]
            position += len(whole)
            if not len(decoded):
                continue
            with np.errstate(invalid="ignore", over="ignore"):
                block = decoded.astype(complex if self.is_complex else float)
                block[~(np.abs(block) < LARGEST)] = np.nan
            yield block
