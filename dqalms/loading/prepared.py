"""A scenario together with its real inputs, looked at once before anything runs."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError
from ..scenario.schema import InputSettings, Scenario
from ..scenario.settings import Settings, nest
from ..signals.source import InputInfo, Source
from .building import build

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
            raise InputError("the simulator cannot read a sound card: use `dqalms run`")
        if not self.recordings:
            return []
        from ..recordings import stream

        delay = self.scenario.system.delay
        assert delay != "auto"
        return [(stream(recording, delay), recording.info) for recording in self.recordings.values()]


def prepare(given: Settings) -> Prepared:
    """Surveys the recordings, and builds the scenario that suits them."""
    entries = nest({"inputs": given.get("inputs", ())}).inputs
    if not entries:
        return Prepared(build(given), given)
    from ..recordings import find_delay, survey, with_drift

    for number, entry in enumerate(entries, 1):
        if bool(entry.recording) == bool(entry.device):
            raise InputError(f"input {number} needs either a recording or a device: give one of them")
        if entry.device and (entry.start or entry.end):
            raise InputError(f"input {number} is a card, which has no start or end to choose: remove them")
        if entry.output_device and not (entry.device and entry.wiring == "probe"):
            raise InputError(f"input {number} has an output device, but plays nothing: use --wiring probe")
    taps = build(
        given | {"signal.kind": "complex", "trials": 1, "sample_rate": 1.0}, [_ANY_RECORDING]
    ).system.taps
    recordings = {
        k: survey(
            entry.recording,
            entry.d_recording or None,
            str(entry.x) or None,
            str(entry.d) or None,
            taps=taps,
            start=entry.start,
            end=entry.end,
        )
        for k, entry in enumerate(entries)
        if entry.recording
    }
    infos = [
        recordings[k].info if k in recordings else _unseen_card(entry) for k, entry in enumerate(entries)
    ]
    rows = [
        row | {key: str(Path(row[key]).resolve()) for key in ("recording", "d_recording") if row.get(key)}
        for row in given["inputs"]
    ]
    given = given | {"inputs": rows}
    scenario = build(given, infos)
    system, taps, delay = scenario.system, scenario.system.taps, scenario.system.delay
    if scenario.signal.resample:
        recordings = {k: with_drift(recording, delay, taps) for k, recording in recordings.items()}
    if delay == "auto" and recordings:
        delay = given["system.delay"] = find_delay(list(recordings.values()), taps, system.reference)
    for recording in recordings.values():
        if recording.info.length < int(delay) + taps:
            raise InputError(
                f"{recording.info.label} has {recording.info.length:,} samples, too few for a delay of "
                f"{int(delay):,} and {taps:,} taps: lower --delay or --taps"
            )
    notes = [note for recording in recordings.values() for note in recording.notes]
    return Prepared(build(given, infos), given, recordings, notes)


# Lets the settings be checked, and the taps known, before a long file is read.
_ANY_RECORDING = InputInfo("recording", is_complex=True, length=1)


def _unseen_card(entry: InputSettings) -> InputInfo:
    return InputInfo(entry.wiring, entry.device, is_audio=True)
