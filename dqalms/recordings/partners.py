"""x and d from two files, or on two time axes: nothing may shift one against the other unseen."""

import math

from msgspec.structs import replace

from ..errors import InputError
from ..warning import RunWarning
from .iq import AnyTrack, IqTrack
from .signal_statistics import SignalStatistics
from .tables.table import TableTrack
from .time_axis import Placed


def side_by_side(
    x: Placed, d: Placed, rate: float
) -> tuple[SignalStatistics, SignalStatistics, list[RunWarning]]:
    if x.track.holes != d.track.holes and (x.is_shortened or d.is_shortened) and x.axis and d.axis:
        raise InputError(
            f"the times of {x.track} and {d.track} break off in different places, or for long; "
            "cut both files to one stretch"
        )
    xs, ds = SignalStatistics(x.track), SignalStatistics(d.track)
    # As many rows as its partner, and no times of its own: then it has lost the same rows.
    if x.track.holes and not d.axis and ds.length == x.rows:
        ds = SignalStatistics(replace(d.track, holes=x.track.holes))
    elif d.track.holes and not x.axis and xs.length == d.rows:
        xs = SignalStatistics(replace(x.track, holes=d.track.holes))
    elif (x.track.path, x.track.part) != (d.track.path, d.track.part) and not (x.axis and d.axis):
        xs, ds = _settle_empty_rows(xs, ds) if not (x.track.holes or d.track.holes) else (xs, ds)
        _refuse_doubtful_titles(*sorted((xs, ds), key=lambda each: each.length))
    late = (d.start - x.start) * rate
    if not math.isfinite(late) or abs(late) < 0.75:
        return xs, ds, []
    message = (
        f"By their times, d starts {abs(late):,.0f} samples {'after' if late > 0 else 'before'} x, but "
        "they are taken to start together; if both have one clock, delete the earlier one's first rows."
    )
    return xs, ds, [RunWarning("start-differs", message)]


def _table_of(track: AnyTrack) -> TableTrack | None:
    half = track.i if isinstance(track, IqTrack) else track
    return half if isinstance(half, TableTrack) else None


def _with_empty_rows(track: AnyTrack) -> AnyTrack:
    if isinstance(track, IqTrack):
        return replace(track, i=_with_empty_rows(track.i), q=_with_empty_rows(track.q))
    return replace(track, empty_row_is_gap=True) if isinstance(track, TableTrack) else track


def _settle_empty_rows(x: SignalStatistics, d: SignalStatistics) -> tuple[SignalStatistics, SignalStatistics]:
    """In one of two files, an empty row may be a missing sample, and to skip it would shift x against d."""
    places = [[before for _, before in each.faults.empty_rows] for each in (x, d)]
    if places[0] == places[1] and x.faults.empty_row_count == d.faults.empty_row_count:
        return x, d
    if x.length + x.faults.empty_row_count == d.length + d.faults.empty_row_count:
        x, d = (SignalStatistics(_with_empty_rows(each.track)) for each in (x, d))
    elif x.length != d.length:
        doubtful = x if x.faults.empty_rows else d
        raise InputError(
            f"{doubtful.track.file}, line {doubtful.faults.empty_rows[0][0]} is empty, and the "
            "two files differ in length; write NaN there if a sample is missing, or else delete the line"
        )
    return x, d


def _refuse_doubtful_titles(shorter: SignalStatistics, longer: SignalStatistics) -> None:
    """Under the heading of a single column, a word may be a unit, or stand for the first sample."""
    track, other = _table_of(shorter.track), _table_of(longer.track)
    if track is None or track.fewest_cells > 1:
        return
    usual = other.titles if other else 0
    if 0 < longer.length - shorter.length <= track.titles - max(usual, 1):
        raise InputError(
            f"{track.file}, line {track.first_line - 1} is not a number, and the other file is "
            "longer; write NaN there if a sample is missing, or else delete the line"
        )
