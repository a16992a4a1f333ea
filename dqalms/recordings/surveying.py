"""One pass over a recording, which finds all that is wrong with it before any agent starts."""

import math
from pathlib import Path

import msgspec
from msgspec.structs import replace

from ..errors import InputError
from ..scenario.durations import in_samples
from ..signals.source import FOUND_RATE_TOLERANCE, InputInfo
from .choice import choose_both, choose_one, number_doubts
from .files import open_tracks
from .formats.audio import AudioTrack
from .iq import AnyTrack
from .partners import side_by_side
from .tally import Signal, Tally
from .time_axis import Placed, placed
from .units import factor


class Recording(msgspec.Struct, frozen=True):
    """All that it takes to stream x and d again."""

    x: Signal
    d: Signal
    info: InputInfo
    notes: tuple[str, ...] = ()
    clipped: int = 0
    drift: float = 0.0  # by which x is resampled; see `dqalms.signals.clocks`
    rate_source: str = ""  # in words, where a column gave the rate


def survey(
    path: str,
    d_path: str | None = None,
    x: str | None = None,
    d: str | None = None,
    *,
    taps: int,
    start: int | str = "",
    end: int | str = "",
    iq: bool = False,
    sample_rate: float = 0.0,
    like: InputInfo | None = None,
) -> Recording:
    """Check a recording for a filter of `taps` taps.

    d comes from `d_path` if that is given. `x` and `d` choose channels, columns or arrays, by name
    or by number from 1. `start` and `end` choose a stretch, in samples or as a time such as "1.5s".
    `sample_rate` is the user's, and `like` another recording whose units this one should share.
    """
    if d_path is None:
        tracks = open_tracks(path, (x, d))
        x_placed, d_placed = placed(choose_both(tracks, x, d, iq=iq), tracks, bool(sample_rate))
        label, notes = Path(path).name, number_doubts(tracks, (x, d))
    else:
        x_tracks, d_tracks = open_tracks(path, (x,)), open_tracks(d_path, (d,))
        (x_placed,) = placed([choose_one(x_tracks, x, "x", iq)], x_tracks, bool(sample_rate))
        (d_placed,) = placed([choose_one(d_tracks, d, "d", iq)], d_tracks, bool(sample_rate))
        label = f"{Path(path).name} + {Path(d_path).name}"
        notes = number_doubts(x_tracks, (x,)) + number_doubts(d_tracks, (d,))
    notes += [*x_placed.notes, *d_placed.notes]
    rate, is_found, source = _rate(x_placed, d_placed, sample_rate, notes)
    xs, ds, doubts = side_by_side(x_placed, d_placed, rate)
    first = 0
    if start != "" or end != "":
        first, stop = _stretch(label, start, end, rate, min(xs.length, ds.length), taps)
        xs, ds = (Tally(replace(tally.track, first=first, stop=stop)) for tally in (xs, ds))
    xs.check("x", taps)
    ds.check("d", taps)
    length, is_timed = min(xs.length, ds.length), bool(x_placed.axis or d_placed.axis)
    notes += [*doubts, *xs.notes("x", is_timed), *ds.notes("d", is_timed)]
    if xs.length != ds.length:
        notes.append(
            f"In {label}, x has {xs.length:,} samples and d {ds.length:,}: "
            f"they are taken to start together, and the first {length:,} are used."
        )
    elif xs.checksum == ds.checksum:
        notes.append(f"In {label}, x and d are identical, as when a mono signal is saved as stereo.")
    x_signal = _in_unit(xs.signal(), "x", like.x_unit if like else "", like, notes)
    d_signal = _in_unit(ds.signal(), "d", (like.d_unit if like else "") or x_signal.track.unit, like, notes)
    x_track, d_track = x_signal.track, d_signal.track
    info = InputInfo(
        kind="recording",
        label=label,
        sample_rate=rate,
        rate_is_found=is_found,
        is_complex=x_track.is_complex or d_track.is_complex,
        is_audio=isinstance(x_track, AudioTrack) and isinstance(d_track, AudioTrack),
        length=length,
        power=x_signal.power,
        is_pair=x_track.path != d_track.path,
        start=first,
        x_unit=x_track.unit,
        d_unit=d_track.unit,
    )
    unique = tuple(dict.fromkeys(notes))
    return Recording(x_signal, d_signal, info, unique, xs.clipped + ds.clipped, rate_source=source)


def _rate(x: Placed, d: Placed, given: float, notes: list[str]) -> tuple[float, bool, str]:
    """The rate, whether it was only found, and where. The user's goes before one that was."""
    rated = sorted(
        (each for each in (x, d) if each.track.sample_rate), key=lambda each: each.track.rate_is_found
    )
    if not rated:
        return given, False, ""
    best, other = rated[0].track, rated[-1].track
    # Two files that differ even by less than this slide apart, but the verdict sees that.
    if not math.isclose(
        best.sample_rate, other.sample_rate, rel_tol=FOUND_RATE_TOLERANCE * other.rate_is_found
    ):
        raise InputError(
            f"{x.track.file} is sampled at {x.track.sample_rate:g} Hz and "
            f"{d.track.file} at {d.track.sample_rate:g} Hz; resample one to the other's rate"
        )
    if not (given and best.rate_is_found):
        return best.sample_rate, best.rate_is_found, rated[0].source
    if not math.isclose(given, best.sample_rate, rel_tol=FOUND_RATE_TOLERANCE):
        notes.append(f"{best.file} gives {best.sample_rate:g} Hz, but the {given:g} Hz asked for are used.")
    return given, False, ""


def _in_unit(signal: Signal, role: str, unit: str, like: InputInfo | None, notes: list[str]) -> Signal:
    """Converted, if the two units differ by a prefix alone. A gain in mV/V would pass for one in V/V."""
    track: AnyTrack = signal.track
    scale = factor(track.unit, unit) if track.unit and unit else 1.0
    if scale is None and like and getattr(like, f"{role}_unit"):
        notes.append(
            f"{role}, {track}, is in {track.unit}, but that of {like.label} is in {unit}; convert one."
        )
    if scale is None or scale == 1:
        return signal
    notes.append(f"{role}, {track}, is in {track.unit}, and is converted to {unit}.")
    real, imag = signal.offset
    return Signal(
        replace(track, unit=unit, scale=scale), (real * scale, imag * scale), signal.power * scale**2
    )


def _stretch(
    label: str, start: int | str, end: int | str, rate: float, length: int, taps: int
) -> tuple[int, int]:
    def sample(moment: int | str) -> int:
        if isinstance(moment, int):
            return moment
        if not rate:
            raise InputError(
                f"{label} states no sample rate, so {moment} has no place in it: "
                "give --sample-rate, or count in samples"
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
