"""A signal put on its file's time axis, which gives it a rate, and holes where rows are missing."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from ..errors import InputError
from ..scenario.schema import FASTEST, SLOWEST
from ..signals.source import FOUND_RATE_TOLERANCE
from ..warning import RunWarning
from .iq import AnyTrack
from .roles import time_unit
from .tables.stamps import DAY
from .tables.table import TableTrack
from .timing import MOST_JUMPS, Timing, simplest_rate, timing_of
from .track import Holes

MOST_MISSING = 4  # samples for each one that is there; past that, pauses are shortened to save time
# Whole numbers of this size are seconds, ms, µs or ns since 1970, for the years 2001 to 2065.
_EPOCH = (1e9, 3e9)
_SERIAL_DAYS = (36_000, 60_000)  # about the same years, in days since 1900


@dataclass(frozen=True)
class Placed:
    track: AnyTrack
    axis: AnyTrack | None = None
    rows: int = 0
    start: float = math.nan  # in seconds
    is_shortened: bool = False
    source: str = ""  # of the rate, in words
    warnings: tuple[RunWarning, ...] = ()


def placed(signals: Sequence[AnyTrack], tracks: Sequence[AnyTrack], has_rate: bool) -> list[Placed]:
    """`signals` are among one file's `tracks`. `has_rate` if the user gave one."""
    read = functools.cache(_read)
    others = [track for track in tracks if track not in signals]
    results = []
    for signal in signals:
        axis = _axis_of(signal, tracks, others)
        results.append(_on_axis(signal, axis, read(axis), has_rate) if axis else Placed(signal))
    return results


def _axis_of(signal: AnyTrack, tracks: Sequence[AnyTrack], others: Sequence[AnyTrack]) -> AnyTrack | None:
    """A time before a count, and a device's own before a computer's stamps. Then the nearest to the left."""
    titles = [track.title for track in tracks]
    place = titles.index(getattr(signal, "i", signal).title)

    def merit(axis: AnyTrack) -> tuple[int, ...]:
        distance = place - titles.index(axis.title)
        is_time = axis.kind == "time"
        has_unit = bool(time_unit(axis.name, axis.unit))
        is_stamp = isinstance(axis, TableTrack) and axis.period is not None
        head = axis.head()
        moves = len(np.unique(head)) > len(head) / 100 + 2  # as a date beside the time of day does not
        return axis.part == signal.part, is_time, moves, has_unit, not is_stamp, distance > 0, -abs(distance)

    axes = [
        track
        for track in others
        if track.length == signal.length
        and (track.part == signal.part or track.length)
        # A ramp may be anything, unless it stands where a time would.
        and (track.kind in ("time", "count") or (track.kind == "ramp" and titles.index(track.title) < place))
    ]
    return max(axes, key=merit, default=None)


def _read(axis: AnyTrack) -> Timing:
    return timing_of(axis.blocks(), (axis.period or 0.0) if isinstance(axis, TableTrack) else 0.0)


def _on_axis(signal: AnyTrack, axis: AnyTrack, timing: Timing, has_rate: bool) -> Placed:
    if axis.kind == "ramp" and len(timing.jumps) > timing.rows / 20:  # so it was no time after all
        return Placed(signal)
    if timing.step < 0 and axis.kind == "time":
        raise InputError(f"time runs backwards in {axis}; sort the rows so that the oldest is first")
    if len(timing.jumps) > MOST_JUMPS:
        raise InputError(f"{axis} jumps over {MOST_JUMPS:,} times; resample the signals to even steps")
    if timing.step <= 0:
        return Placed(signal)
    warnings = []
    seconds, how = _seconds(axis, timing)
    rate = simplest_rate(timing.step * seconds, timing.error) if seconds else 0.0
    rate, source = rate if SLOWEST <= rate <= FASTEST else 0.0, f"{axis.title}{how}"
    stated = signal.sample_rate
    if stated and (not rate or not signal.rate_is_found or math.isclose(stated, rate, rel_tol=timing.error)):
        if rate and not how and not math.isclose(stated, rate, rel_tol=FOUND_RATE_TOLERANCE):
            warnings.append(
                RunWarning(
                    "rate-conflict",
                    f"{axis.file} states {stated:g} Hz, which is used, but {axis.title} gives {rate:g} Hz.",
                )
            )
        rate, source = stated, ""
    elif stated and not math.isclose(stated, rate, rel_tol=FOUND_RATE_TOLERANCE):
        used = stated if how else rate  # a time without a unit proves nothing
        if not how and not has_rate:
            warnings.append(
                RunWarning(
                    "rate-conflict",
                    f"{axis.file} states {stated:g} Hz, but {axis.title} gives {rate:g} Hz, which is used.",
                )
            )
        rate, source = used, "" if how else source
    elif not rate and not has_rate and axis.kind == "time" and timing.step != 1:
        warnings.append(
            RunWarning(
                "no-time-unit",
                f"{axis.title.capitalize()[:1]}{str(axis)[1:]} has no unit, so the results count in samples; "
                "name it as in 'time (ms)', or give --sample-rate.",
            )
        )
    if timing.uneven:
        low, high = timing.uneven
        warnings.append(
            RunWarning(
                "uneven-times",
                f"The steps of {axis} are uneven, from {low:.3g} to {high:.3g}, but the rows are taken to be "
                f"{timing.step:.4g} apart; unless the times are only those of arrival, resample to even "
                "steps.",
            )
        )
    holes, is_shortened = _holes(axis, timing)
    if holes:
        count = len(holes)
        warnings.append(
            RunWarning(
                "gaps",
                f"In {axis.file}, {axis.title} jumps {'once' if count == 1 else f'{count:,} times, first'} "
                f"after row {holes[0][0]:,} of the data; that is a gap, and adaptation pauses there."
                + " A long or unknown pause is shortened, so later times are not the file's."
                * is_shortened,
            )
        )
    signal = replace(signal, sample_rate=rate, holes=holes, rate_is_found=signal.rate_is_found or not stated)
    start = timing.start * seconds if seconds else math.nan
    return Placed(signal, axis, timing.rows, start, is_shortened, source if rate else "", tuple(warnings))


def _seconds(axis: AnyTrack, timing: Timing) -> tuple[float, str]:
    """In one unit of the axis, or 0; and how that was guessed, if it was."""
    if axis.kind == "count":
        return 0.0, ""
    if seconds := time_unit(axis.name, axis.unit):
        return seconds, ""
    for seconds in (1.0, 1e-3, 1e-6, 1e-9):
        if _EPOCH[0] < timing.start * seconds < _EPOCH[1] and (axis.kind == "time" or not timing.is_whole):
            return seconds, ", taken as Unix time"
    # A spreadsheet counts days. So many seconds since midnight would have a round step as they are.
    is_dated = "date" in axis.name.casefold() or (_is_round(timing.step * DAY) and not _is_round(timing.step))
    if _SERIAL_DAYS[0] < timing.start < _SERIAL_DAYS[1] and is_dated:
        return DAY, ", taken as a spreadsheet's dates"
    # Whole numbers may be seconds, milliseconds or rows. A ramp with a name is something else.
    is_seconds = not timing.is_whole and (axis.kind == "time" or axis.name.casefold() in ("", "x"))
    return (1.0, ", taken as seconds") if is_seconds else (0.0, "")


def _is_round(number: float) -> bool:
    return math.isclose(float(f"{number:.1e}"), number, rel_tol=1e-3)


def _holes(axis: AnyTrack, timing: Timing) -> tuple[Holes, bool]:
    jumps = [jump for jump in timing.jumps if axis.kind == "time" or not _is_overflow(jump[1], timing.step)]
    edges = [0, *(row for row, _, _ in jumps), timing.rows]
    # No filter that can be learned is longer than the longest unbroken stretch, so this pause is enough.
    enough = max(stop - start for start, stop in itertools.pairwise(edges))
    sizes = [max(1, round(tick / timing.step) - rows) if tick > 0 else math.inf for _, tick, rows in jumps]
    is_shortened = sum(sizes) > MOST_MISSING * timing.rows
    longest = (
        min(enough, max(MOST_MISSING * timing.rows // max(1, len(jumps)), 1)) if is_shortened else math.inf
    )
    return tuple(
        (row, int(min(size, longest))) for (row, _, _), size in zip(jumps, sizes, strict=True)
    ), is_shortened


def _is_overflow(tick: float, step: float) -> bool:
    """Whether a counter merely started again, as a byte does after 255."""
    span = round(step - tick)
    return tick < 0 and span > 1 and (span.bit_count() == 1 or str(span).rstrip("0") == "1")
