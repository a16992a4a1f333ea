"""Which of a file's signals is x, and which is d."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from ..errors import InputError
from ..numeric import Array
from .audio import AudioTrack
from .track import Track

T = TypeVar("T", bound=Track)

# These pairs settle the choice among any number of columns. "x" and "y" do not: a "z" may follow.
_PAIRS = (("x", "d"), ("input", "output"), ("in", "out"))
_INPUTS = {"x", "u", "in", "input", "tx", "ref", "reference", "far", "speaker", "loudspeaker", "excitation"}
_OUTPUTS = {"d", "y", "out", "output", "rx", "desired", "near", "mic", "microphone", "echo", "response"}
ROLE_NAMES = _INPUTS | _OUTPUTS
_RECORD_BOTH = "record both, or give two files with --pair X D"
_TIME_NAME = re.compile(
    r"(t|n|i|k|no|nr|id|idx|row|tap|samples?|index|s|ms|us|sec\w*|millis|micros|.*time.*|zeit)"
)


def plain(name: str) -> str:
    """A name without its case and its unit: "Input (V)" is "input"."""
    return re.sub(r"\s*[(\[].*", "", name).strip().casefold()


def is_time_axis(name: str, head: Array) -> bool:
    """Whether a column that starts with `head` counts time or rows, and so is no signal."""
    steps = np.diff(head[np.isfinite(head)])
    if len(steps) < 2 or plain(name) in ROLE_NAMES - {"x"}:
        return False
    if _TIME_NAME.fullmatch(plain(name)):
        return bool(np.mean(steps >= 0) > 0.95 or np.mean(steps <= 0) > 0.95)
    usual = np.median(steps)
    return bool(usual > 0 and (steps >= 0).all() and np.mean(np.abs(steps - usual) <= 0.3 * usual) > 0.9)


def choose_both(tracks: Sequence[T], x: str | None, d: str | None, mend: str = _RECORD_BOTH) -> tuple[T, T]:
    """x and d from one file: as asked, else by their names, else in the order that they stand."""
    file = Path(tracks[0].path).name
    x_track = _find(tracks, x, "--x") if x else None
    d_track = _find(tracks, d, "--d") if d else None
    if x_track is not None and x_track is d_track:
        raise InputError(f"--x and --d both choose {x_track}; choose two of {_listing(tracks)}")
    for x_name, d_name in _PAIRS:
        xs = [x_track] if x_track else _named(tracks, x_name)
        ds = [d_track] if d_track else _named(tracks, d_name)
        if len(xs) == len(ds) == 1 and xs[0] is not ds[0]:
            return xs[0], ds[0]

    rest = [track for track in tracks if track.is_signal and track not in (x_track, d_track)]
    wanted = (x_track is None) + (d_track is None)
    if len(rest) > wanted:
        raise InputError(f"{file} has {_listing(tracks)}: which are x and d? Choose with --x and --d")
    if len(rest) < wanted:
        signals = [track.title for track in tracks if track.is_signal]
        holds = f"has a signal only in {signals[0]}" if signals else f"has no signal in {_listing(tracks)}"
        holds = "is mono" if isinstance(tracks[0], AudioTrack) else holds
        raise InputError(f"{file} {holds}, but x and d take two; {mend}")
    if wanted == 2 and (plain(rest[0].name) in _OUTPUTS or plain(rest[1].name) in _INPUTS):
        rest.reverse()
    return x_track or rest[0], d_track or rest[-1]


def choose_one(tracks: Sequence[T], choice: str | None, role: str) -> T:
    """The signal for `role`, "x" or "d", from a file that holds only that one of the two."""
    if choice and len(tracks) > 1:
        return _find(tracks, choice, f"--{role}")
    signals = _named(tracks, role) or [track for track in tracks if track.is_signal] or list(tracks)
    if len(signals) > 1:
        file = Path(tracks[0].path).name
        raise InputError(f"{file} has {_listing(tracks)}: which is {role}? Choose with --{role}")
    return signals[0]


def _named(tracks: Sequence[T], name: str) -> list[T]:
    return [track for track in tracks if plain(track.name) == name and track.is_signal]


def _find(tracks: Sequence[T], choice: str, option: str) -> T:
    choice = choice.strip()
    if choice.isdecimal() and len(choice) < 9 and 1 <= int(choice) <= len(tracks):
        return tracks[int(choice) - 1]
    matches = (
        [track for track in tracks if track.name == choice]
        or [track for track in tracks if track.name.casefold() == choice.casefold()]
        or [track for track in tracks if track.name and plain(track.name) == choice.casefold()]
    )
    if len(matches) == 1:
        return matches[0]
    raise InputError(
        f"{option} {choice} matches {'several signals' if matches else 'nothing'} in "
        f"{Path(tracks[0].path).name}; give a name or a number from {_listing(tracks)}"
    )


def _listing(tracks: Sequence[Track]) -> str:
    kind = tracks[0].title.split()[0]
    shown = [
        f"{number} {track.name[:30]!r}" if track.name else str(number)
        for number, track in enumerate(tracks, 1)
    ]
    if len(shown) > 16:
        shown[15:-1] = ["…"]
    return f"{kind}{'s' * (len(tracks) > 1)} {', '.join(shown)}"
