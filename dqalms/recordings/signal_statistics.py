"""Measure a recorded signal's length, gaps, mean and power, and report what is wrong with it."""

import math
import zlib
from collections.abc import Iterator

import msgspec
import numpy as np

from ..errors import InputError, plural
from ..numeric import Array
from ..warning import RunWarning
from .formats.audio import AudioTrack
from .iq import AnyTrack
from .track import ReadProblems

QUIET_DBFS = -70.0


class Signal(msgspec.Struct, frozen=True):
    """A track of a recording, with its measured mean (`offset`) and power."""

    track: AnyTrack
    offset: tuple[float, float]  # the real and imaginary parts of the mean
    power: float  # the variance


class SignalStatistics:
    """The length, gaps, mean and power of a track, accumulated block by block."""

    def __init__(self, track: AnyTrack) -> None:
        self.track = track
        self.problems = ReadProblems()
        self.length = self.present_count = self.clipped = self.checksum = 0
        self.first_gap = 0  # counted from 1
        self.longest_unbroken_run = self._unbroken = 0  # runs of samples without a gap
        self.peak = 0.0
        # Sums are taken about the first value, so that a large offset costs no precision.
        self._origin = self._sum = 0j
        self._squares = 0.0
        for block in track.blocks(self.problems):
            self._add(block)
        if track.first:  # the reader's first gap may lie before the chosen part
            self.problems.first_gap = ""
        if self.peak > 1:  # floating-point audio does not clip at 1
            self.clipped = 0

    def _add(self, block: Array) -> None:
        missing = np.isnan(block)
        if not self.first_gap and missing.any():
            self.first_gap = self.length + int(missing.argmax()) + 1
        edges = np.r_[-1 - self._unbroken, np.flatnonzero(missing), len(block)]
        self.longest_unbroken_run = max(self.longest_unbroken_run, int(np.diff(edges).max()) - 1)
        self._unbroken = len(block) - 1 - int(edges[-2])
        self.length += len(block)
        self.checksum = zlib.crc32(block.tobytes(), self.checksum)
        values = block[~missing]
        if not len(values):
            return
        if not self.present_count:
            self._origin = values[0]
        self.present_count += len(values)
        centred = values - self._origin
        self._sum += centred.sum()
        self._squares += float(np.square(np.abs(centred)).sum())
        if self.track.full_scale:
            sizes = np.abs(values.view(float))
            self.peak = max(self.peak, float(sizes.max()))
            self.clipped += int(np.count_nonzero(sizes >= self.track.full_scale))

    def _in_holes(self) -> int:
        """Return how many samples of the chosen part lie in the track's known gaps."""
        first, total, earlier = self.track.first, 0, 0
        for before, missing in self.track.holes:
            start, earlier = before + earlier, earlier + missing
            total += max(0, min(start + missing, first + self.length) - max(start, first))
        return total

    def signal(self) -> Signal:
        count = max(1, self.present_count)
        drift = complex(self._sum) / count
        mean = complex(self._origin) + drift
        return Signal(self.track, (mean.real, mean.imag), self._squares / count - abs(drift) ** 2)

    def check(self, role: str, taps: int) -> None:
        """Raise InputError if the signal is too short, too broken or too constant to learn from."""
        file = self.track.file
        # A few such cells are typing errors. Many mean an unknown number format, and skipping them would bias
        # the result.
        if self.problems.words > max(3, self.length / 50):
            raise InputError(
                f"{file}, {self.problems.first_word}, and {self.problems.words - 1:,} more rows are as bad; "
                "write numbers such as -1.25, or choose other columns with --x and --d"
            )
        if self.length and not self.present_count:
            raise InputError(f"{role}, {self.track}, has no numbers; choose another with --{role}")
        if self.present_count < max(taps, 2):
            raise InputError(
                f"{role}, {self.track}, has {plural(self.present_count, 'sample')}, "
                f"too few for {taps:,} taps; record for longer, or lower --taps"
            )
        if self.longest_unbroken_run < taps:
            raise InputError(
                f"{role}, {self.track}, has at most {self.longest_unbroken_run:,} samples between two gaps, "
                f"too few for {taps:,} taps; record without losses, or lower --taps"
            )
        if self.signal().power <= 0:
            what = "constant" if self._origin else "silent"
            raise InputError(
                f"{role}, {self.track}, is {what}, so there is nothing to learn from; "
                f"check the wiring, or choose another with --{role}"
            )

    def warnings(self, role: str, is_timed: bool) -> Iterator[RunWarning]:
        """Yield the warnings about this signal. With `is_timed`, a time column has already
        reported its gaps.
        """
        signal, subject = self.signal(), f"{role}, {self.track},"
        if self.track.warning_text:
            yield RunWarning("doubtful-file", self.track.warning_text)
        if self.problems.cut_off:
            yield RunWarning("cut-off", f"{self.track.file} is cut off; it is used as far as it goes.")
        if self.problems.header_again and not is_timed:
            yield RunWarning(
                "repeated-header",
                f"{self.track.file} has its header again at line {self.problems.header_again:,}; the rows "
                "after it are taken to follow on. If they do not, choose one part with --start and --end.",
            )
        if (gaps := self.length - self.present_count - is_timed * self._in_holes()) > 0:
            place = self.problems.first_gap or f"sample {self.track.first + self.first_gap:,}"
            where = f"{plural(gaps, 'gap')}, the first at {place}"
            yield RunWarning("gaps", f"{subject} has {where}; adaptation pauses there.")
        if abs(offset := complex(*signal.offset)) ** 2 > signal.power / 16:
            size = offset if offset.imag else offset.real
            yield RunWarning("offset-removed", f"{subject} has an offset of {size:.4g}, which is removed.")
        if self.clipped > 2:  # a normalised file touches full scale once or twice
            message = f"{subject} clips in {self.clipped:,} samples; record at a lower level."
            yield RunWarning("clips", message)
        if isinstance(self.track, AudioTrack) and (level := 10 * math.log10(signal.power)) < QUIET_DBFS:
            message = f"{subject} is nearly silent, at {level:.0f} dBFS; record at a higher level."
            yield RunWarning("nearly-silent", message)
