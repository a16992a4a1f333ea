"""Read a reference impulse response from a file of any format."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..numeric import Array
from .files import open_tracks
from .iq import AnyTrack, with_pairs
from .roles import own_name
from .tables.heading import entries
from .tables.spelling import to_number
from .tables.table import TableTrack
from .time_axis import placed
from .track import Faults

LONGEST_RESPONSE = 2**20
LARGEST_TAP = 1e12  # the same limit as in a scenario
_NAMES = re.compile(r"h\d?|h_?true|ir|rir|impulse.*|response|taps|coef\w*|reference")


@dataclass(frozen=True)
class Reference:
    taps: Array  # from lag 0 on
    sample_rate: float  # 0 if the file has none


def read_reference(path: str, iq: bool = False) -> Reference:
    """Read a response from one column, row, channel or variable, or from a pair of I and Q."""
    tracks = open_tracks(path)
    signals = with_pairs(tracks) or list(tracks[-1:])
    if len(signals) > 1 and all(len(track.head()) == 1 for track in signals):  # the taps are in one row
        return Reference(_checked(path, np.concatenate([_whole(track) for track in signals])), 0.0)
    signals = [track for track in signals if _NAMES.fullmatch(own_name(track.name))] or signals
    if iq and len(signals) == 2:
        signals = with_pairs(signals, by_order=True)
    if len(signals) > 1:
        raise InputError(
            f"{Path(path).name} holds {len(signals)} signals, but a response is one; save it as a single "
            "column or channel, or name it h" + ", or add --iq if they are I and Q" * (len(signals) == 2)
        )
    (found,) = placed(signals, tracks, has_rate=True)
    taps, rate = _whole(found.track), found.track.sample_rate
    said = _header(tracks)
    start = said.get("start time (seconds)", found.start)
    if start < 0 and rate:  # a measuring tool keeps some samples from before the impulse
        taps = taps[round(-start * rate) :]
    return Reference(_checked(path, taps * said.get("peak value before normalisation", 1.0)), rate)


def _header(tracks: Sequence[AnyTrack]) -> dict[str, float]:
    """Return the numbers in the header of a table, as Room EQ Wizard writes them."""
    table = tracks[0]
    if not isinstance(table, TableTrack):
        return {}
    texts = [line for _, line in islice(table.lines(), table.first_line - 1)]
    values = {key.strip().casefold(): to_number(cell) for key, cell, _ in entries([], texts)}
    if not any(re.search(r"\bis normali[sz]ed", line) for line in texts):
        values.pop("peak value before normalisation", None)
    return {key: value for key, value in values.items() if isinstance(value, float)}


def _checked(path: str, taps: Array) -> Array:
    if not taps.any():
        raise InputError(f"the response in {Path(path).name} is empty or all zeros; give the measured one")
    if not np.abs(taps).max() <= LARGEST_TAP:
        raise InputError(f"the response in {Path(path).name} has a tap over {LARGEST_TAP:g}; scale it down")
    return taps


def _whole(track: AnyTrack) -> Array:
    faults = Faults()
    blocks, length = [np.empty(0)], 0
    for block in track.blocks(faults):
        blocks.append(block)
        length += len(block)
        if length > LONGEST_RESPONSE:
            raise InputError(f"{track} has over {LONGEST_RESPONSE:,} taps; cut the response shorter")
    taps = np.concatenate(blocks)
    if np.isnan(taps).any():
        place = faults.first_gap or f"tap {np.isnan(taps).argmax() + 1}"
        raise InputError(f"{track} has no number at {place}; a response needs every tap")
    return taps
