"""One pass over a recording, which finds all that is wrong with it before any agent starts."""

import math
import zlib
from pathlib import Path

import msgspec
import numpy as np
from msgspec.structs import replace

from ..errors import InputError
from ..numeric import Array
from ..scenario.durations import in_samples
from ..signals.source import InputInfo
from .audio import AudioTrack
from .choice import choose_both, choose_one
from .files import AnyTrack, open_tracks
from .table import TableTrack
from .track import Faults

QUIET_DBFS = -70.0


class Signal(msgspec.Struct, frozen=True):
    track: AnyTrack
    offset: tuple[float, float]  # the mean: real and imaginary
    power: float  # about the mean


class Recording(msgspec.Struct, frozen=True):
    """All that it takes to stream x and d again."""

    x: Signal
    d: Signal
    info: InputInfo
    notes: tuple[str, ...] = ()
    clipped: int = 0
    drift: float = 0.0  # by which x is resampled; see `dqalms.signals.clocks`


def survey(
    path: str,
    d_path: str | None = None,
    x: str | None = None,
    d: str | None = None,
    *,
    taps: int,
    start: int | str = "",
    end: int | str = "",
) -> Recording:
    """Check a recording for a filter of `taps` taps.

    d comes from `d_path` if that is given. `x` and `d` choose channels, columns or arrays, by name
    or by number from 1. `start` and `end` choose a stretch, in samples or as a time such as "1.5s".
    """
    if d_path is None:
        x_track, d_track = choose_both(open_tracks(path, (x, d)), x, d)
        label = Path(path).name
    else:
        x_track = choose_one(open_tracks(path, (x,)), x, "x")
        d_track = choose_one(open_tracks(d_path, (d,)), d, "d")
        label = f"{Path(path).name} + {Path(d_path).name}"
    if x_track.sample_rate and d_track.sample_rate and x_track.sample_rate != d_track.sample_rate:
        raise InputError(
            f"{Path(x_track.path).name} is sampled at {x_track.sample_rate:g} Hz and "
            f"{Path(d_track.path).name} at {d_track.sample_rate:g} Hz; resample one to the other's rate"
        )

    xs, ds = _Tally(x_track), _Tally(d_track)
    if x_track.path != d_track.path:
        xs, ds = _settle_empty_rows(xs, ds)
        _refuse_doubtful_titles(*sorted((xs, ds), key=lambda tally: tally.length))
    rate, first = x_track.sample_rate or d_track.sample_rate, 0
    if start != "" or end != "":
        first, stop = _stretch(label, start, end, rate, min(xs.length, ds.length), taps)
        xs, ds = (_Tally(replace(tally.track, first=first, stop=stop)) for tally in (xs, ds))
    xs.check("x", taps)
    ds.check("d", taps)
    length = min(xs.length, ds.length)
    notes = [*xs.notes("x"), *ds.notes("d")]
    if xs.length != ds.length:
        notes.append(
            f"In {label}, x has {xs.length:,} samples and d {ds.length:,}: "
            f"they are taken to start together, and the first {length:,} are used."
        )
    elif xs.checksum == ds.checksum:
        notes.append(f"In {label}, x and d are identical, as when a mono signal is saved as stereo.")
    info = InputInfo(
        kind="recording",
        label=label,
        sample_rate=rate,
        is_complex=x_track.is_complex or d_track.is_complex,
        is_audio=isinstance(x_track, AudioTrack) and isinstance(d_track, AudioTrack),
        length=length,
        power=xs.signal().power,
        is_pair=x_track.path != d_track.path,
        start=first,
    )
    return Recording(xs.signal(), ds.signal(), info, tuple(dict.fromkeys(notes)), xs.clipped + ds.clipped)


def _stretch(
    label: str, start: int | str, end: int | str, rate: float, length: int, taps: int
) -> tuple[int, int]:
    def sample(moment: int | str) -> int:
        if isinstance(moment, int):
            return moment
        if not rate:
            raise InputError(
                f"{label} states no sample rate, so {moment} has no place in it: count in samples"
            )
        return in_samples(moment, rate)

    first, stop = 0 if start == "" else sample(start), length if end == "" else min(sample(end), length)
    if stop - first < max(taps, 2):
        whole = f"{length:,} samples" + (f" ({length / rate:.4g} s)" if rate else "")
        raise InputError(
            f"--start and --end leave {max(0, stop - first):,} of the {whole} in {label}, too few for "
            f"{taps:,} taps: widen the stretch"
            + "; a plain number counts samples, and a time is written as 2s"
            * bool(rate)
        )
    return first, stop


class _Tally:
    """The statistics of one track, gathered block by block."""

    def __init__(self, track: AnyTrack) -> None:
        self.track = track
        self.faults = Faults()
        self.length = self.present = self.clipped = self.checksum = 0
        self.first_gap = 0  # counted from 1
        self.peak = 0.0
        # Sums are taken about the first value, so that a large offset costs no precision.
        self._origin = self._sum = 0j
        self._squares = 0.0
        for block in track.blocks(self.faults):
            self._add(block)
        if track.first:  # the reader's first gap may lie before the stretch
            self.faults.first_gap = ""
        if self.peak > 1:  # floating-point audio has no ceiling
            self.clipped = 0

    def _add(self, block: Array) -> None:
        missing = np.isnan(block)
        if not self.first_gap and missing.any():
            self.first_gap = self.length + int(missing.argmax()) + 1
        self.length += len(block)
        self.checksum = zlib.crc32(block.tobytes(), self.checksum)
        values = block[~missing]
        if not len(values):
            return
        if not self.present:
            self._origin = values[0]
        self.present += len(values)
        centred = values - self._origin
        self._sum += centred.sum()
        self._squares += float(np.square(np.abs(centred)).sum())
        if isinstance(self.track, AudioTrack):
            sizes = np.abs(values)
            self.peak = max(self.peak, float(sizes.max()))
            self.clipped += int(np.count_nonzero(sizes >= self.track.full_scale))

    def signal(self) -> Signal:
        drift = complex(self._sum) / self.present
        mean = complex(self._origin) + drift
        return Signal(self.track, (mean.real, mean.imag), self._squares / self.present - abs(drift) ** 2)

    def check(self, role: str, taps: int) -> None:
        file = Path(self.track.path).name
        # A few are slips. Many are a way of writing numbers, and to skip them would bias the result.
        if self.faults.words > max(3, self.length / 50):
            raise InputError(
                f"{file}, {self.faults.first_word}, and {self.faults.words - 1:,} more rows are as bad; "
                "write numbers such as -1.25, or choose other columns with --x and --d"
            )
        if self.length and not self.present:
            raise InputError(f"{role}, {self.track}, has no numbers; choose another with --{role}")
        if self.present < max(taps, 2):
            raise InputError(
                f"{role}, {self.track}, has {self.present:,} sample{'s' * (self.present != 1)}, "
                f"too few for {taps:,} taps; record for longer, or lower --taps"
            )
        if self.signal().power <= 0:
            what = "constant" if self._origin else "silent"
            raise InputError(
                f"{role}, {self.track}, is {what}, so there is nothing to learn from; "
                f"check the wiring, or choose another with --{role}"
            )

    def notes(self, role: str) -> list[str]:
        signal, notes = self.signal(), []
        subject = f"{role}, {self.track},"
        if self.faults.cut_off:
            notes.append(f"{Path(self.track.path).name} is cut off; it is used as far as it goes.")
        if gaps := self.length - self.present:
            place = self.faults.first_gap or f"sample {self.track.first + self.first_gap:,}"
            notes.append(
                f"{subject} has {gaps:,} gap{'s' * (gaps > 1)}, the first at {place}; "
                "adaptation pauses there."
            )
        offset = complex(*signal.offset)
        if abs(offset) ** 2 > signal.power / 16:
            notes.append(
                f"{subject} has an offset of {offset if offset.imag else offset.real:.4g}, which is removed."
            )
        if self.clipped > 2:  # a normalised file touches full scale once or twice
            notes.append(f"{subject} clips in {self.clipped:,} samples; record at a lower level.")
        level = 10 * math.log10(signal.power)
        if isinstance(self.track, AudioTrack) and level < QUIET_DBFS:
            notes.append(f"{subject} is nearly silent, at {level:.0f} dBFS; record at a higher level.")
        return notes


def _settle_empty_rows(x: _Tally, d: _Tally) -> tuple[_Tally, _Tally]:
    """In one of two files, an empty row may be a missing sample, and to skip it would shift x against d."""
    places = [[before for _, before in tally.faults.empty_rows] for tally in (x, d)]
    if places[0] == places[1] and x.faults.empty_row_count == d.faults.empty_row_count:
        return x, d
    if x.length + x.faults.empty_row_count == d.length + d.faults.empty_row_count:
        x, d = (
            _Tally(replace(tally.track, empty_row_is_gap=True))
            if isinstance(tally.track, TableTrack)
            else tally
            for tally in (x, d)
        )
    elif x.length != d.length:
        doubtful = x if x.faults.empty_rows else d
        raise InputError(
            f"{Path(doubtful.track.path).name}, line {doubtful.faults.empty_rows[0][0]} is empty, and the "
            "two files differ in length; write NaN there if a sample is missing, or else delete the line"
        )
    return x, d


def _refuse_doubtful_titles(shorter: _Tally, longer: _Tally) -> None:
    """Under the heading of a single column, a word may be a unit, or stand for the first sample."""
    track = shorter.track
    if not isinstance(track, TableTrack) or track.fewest_cells > 1:
        return
    usual = longer.track.titles if isinstance(longer.track, TableTrack) else 0
    if 0 < longer.length - shorter.length <= track.titles - max(usual, 1):
        raise InputError(
            f"{Path(track.path).name}, line {track.first_line - 1} is not a number, and the other file is "
            "longer; write NaN there if a sample is missing, or else delete the line"
        )
