"""A scenario together with its real inputs, looked at once before anything runs."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from msgspec.structs import replace

from ..errors import InputError
from ..scenario.durations import is_time
from ..scenario.schema import InputSettings, Scenario
from ..scenario.settings import PATHS, Settings, nest
from ..signals.source import InputInfo, Source
from .building import build, chosen_rate, overridden
from .reference import RESPONSE, as_settings

if TYPE_CHECKING:
    from ..recordings import Recording


@dataclass
class Prepared:
    scenario: Scenario
    settings: Settings = field(default_factory=dict)  # as given, but with the delay found
    recordings: "dict[int, Recording]" = field(default_factory=dict)  # by agent
    notes: list[str] = field(default_factory=list)

    def open(self) -> list[tuple[Source, InputInfo]]:
        if len(self.recordings) < len(self.scenario.inputs):
            raise InputError("the simulator cannot read a sound card or a stream: use `dqalms run`")
        if not self.recordings:
            return []
        from ..recordings import stream

        delay = self.scenario.system.delay
        assert delay != "auto"
        return [(stream(recording, delay), recording.info) for recording in self.recordings.values()]


def prepare(given: Settings, sources: Collection[str] = ()) -> Prepared:
    """Surveys the recordings, and builds the scenario that suits them. Only these `sources` may be run."""
    entries = nest({"inputs": given.get("inputs", ())}).inputs
    if not entries:
        scenario = build(given)
        return Prepared(scenario, given, notes=overridden(given, scenario))
    from ..recordings import find_delay, with_drift

    _check_entries(entries, sources)
    recordings = _surveyed(entries, given)
    infos = [
        recordings[k].info if k in recordings else _unseen(entry, given) for k, entry in enumerate(entries)
    ]
    rows = [row | {key: absolute(row[key]) for key in PATHS if row.get(key)} for row in given["inputs"]]
    given = given | {"inputs": rows}
    scenario = build(given, infos)
    system, taps, delay = scenario.system, scenario.system.taps, scenario.system.delay
    notes = overridden(given, scenario, infos)
    if scenario.signal.resample:
        recordings = {k: with_drift(recording, delay, taps) for k, recording in recordings.items()}
    if delay == "auto" and recordings:
        delay = given["system.delay"] = find_delay(list(recordings.values()), taps, system.reference)
        # The delay was found for this part of the reference, so it must not be cut anew.
        given |= as_settings(np.array(system.reference)) if system.response else {}
    for recording in recordings.values():
        if recording.info.length < int(delay) + taps:
            raise InputError(
                f"{recording.info.label} has {recording.info.length:,} samples, too few for a delay of "
                f"{int(delay):,} and {taps:,} taps: lower --delay or --taps"
            )
    notes += [note for each in recordings.values() for note in each.notes]
    return Prepared(build(given, infos), given, recordings, notes)


def _check_entries(entries: Sequence[InputSettings], sources: Collection[str]) -> None:
    for number, entry in enumerate(entries, 1):
        if sum(map(bool, (entry.recording, entry.device, entry.stream, entry.source))) != 1:
            raise InputError(
                f"input {number} needs either a recording, a device, a stream or a source: give one of them"
            )
        if not entry.recording and (entry.start or entry.end):
            what = "a card" if entry.device else "a stream"
            raise InputError(f"input {number} is {what}, which has no start or end to choose: remove them")
        if entry.iq and not entry.recording:
            raise InputError(f"input {number} is no recording, so iq does not apply: remove it")
        if entry.source and absolute(entry.source) not in map(absolute, sources):
            raise InputError(
                f"a scenario never runs code: if you trust it, use `dqalms run` with --source {entry.source}"
            )
        if entry.stream and entry.stream in (each.stream for each in entries[: number - 1]):
            raise InputError(f"two agents cannot share the stream {entry.stream}: give each its own")
        if entry.output_device and not (entry.device and entry.wiring == "probe"):
            raise InputError(f"input {number} has an output device, but plays nothing: use --wiring probe")


def _surveyed(entries: Sequence[InputSettings], given: Settings) -> "dict[int, Recording]":
    from ..recordings import survey

    taps, rate = _fewest_taps(given), chosen_rate(given)
    recordings: dict[int, Recording] = {}
    for k, entry in enumerate(entries):
        if not entry.recording:
            continue
        recording = survey(
            entry.recording,
            entry.d_recording or None,
            str(entry.x) or None,
            str(entry.d) or None,
            taps=taps,
            start=entry.start,
            end=entry.end,
            iq=entry.iq,
            sample_rate=rate,
            like=next((each.info for each in recordings.values() if each.info.d_unit), None),
        )
        # Format 1 found no rate in a table, and its scenarios run again as they ran then.
        if recording.info.rate_is_found and given.get("format") == 1:
            recording = replace(recording, info=replace(recording.info, sample_rate=0.0))
        recordings[k] = recording
    return recordings


def _fewest_taps(given: Settings) -> int:
    """Checks the settings before a long file is read. Taps given as a time must wait for the file's rate."""
    trial = given | {"signal.kind": "complex", "trials": 1, "sample_rate": 1.0}
    if is_time(given.get("system.taps")):
        trial = {key: value for key, value in trial.items() if key not in RESPONSE} | {"system.taps": 1}
    return build(trial, [InputInfo("recording", is_complex=True, length=1)]).system.taps


def absolute(path: str) -> str:
    """So that a results folder runs again from anywhere. A link to a device is kept: it outlasts that."""
    if path == "-" or re.fullmatch(r"(?i)(\\\\\.\\)?COM\d+", path):
        return path
    return str(
        Path(path).absolute()
        if path.startswith(("/dev/", "/proc/")) or Path(path).is_char_device()
        else Path(path).resolve()
    )


def _unseen(entry: InputSettings, given: Settings) -> InputInfo:
    """As far as is known before its agent has opened it."""
    if entry.device:
        return InputInfo(entry.wiring, entry.device, is_audio=True)
    may_be_complex = given.get("signal.kind") == "complex" or any(given.get("system.response_imag", ()))
    is_complex = may_be_complex if entry.source else entry.stream_format.startswith("c")
    return InputInfo("stream", entry.source or entry.stream, is_complex=is_complex)
