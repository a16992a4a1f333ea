"""Prepare a run: read the settings, inspect the recordings or arrays, and return a plan."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from msgspec.structs import replace

from ..errors import InputError
from ..numeric import Array
from ..scenario.paths import PATH_KEYS, absolute
from ..scenario.schema import InputSettings, Scenario, agent_name, is_time
from ..scenario.settings import Settings, nest
from ..signals.source import InputInfo
from ..warning import RunWarning
from .building import build_scenario, chosen_rate, override_warnings
from .reference import RESPONSE_KEYS, response_settings

if TYPE_CHECKING:
    from ..recordings import Recording


@dataclass(frozen=True)
class RunPlan:
    """Everything that the simulator or a coordinator needs to start a run."""

    scenario: Scenario
    settings: Settings  # as the user gave them, with any delay that was measured
    warnings: list[RunWarning]
    recordings: "dict[int, Recording]" = field(default_factory=dict)  # by agent index


def prepare(
    given: Settings, sources: Collection[str] = (), arrays: Sequence[tuple[Array, Array]] = ()
) -> RunPlan:
    """Inspect the recordings, align x with d, and build the scenario that suits them.

    Args:
        given: The user's settings.
        sources: The Python sources that the user has allowed to run.
        arrays: Pairs of x and d, which feed the first agents in place of the scenario's inputs.
    """
    entries = nest({"inputs": given.get("inputs", ())}).inputs
    if not entries and not arrays:
        scenario = build_scenario(given)
        return RunPlan(scenario, given, list(override_warnings(given, scenario)))
    from ..recordings import align, alignment_warnings

    _check_entries(entries, sources)
    recordings = _inspect_arrays(arrays, given) if arrays else _inspect_files(entries, given)
    infos = [
        recordings[k].info if k in recordings else _provisional_info(entries[k], given)
        for k in range(len(arrays or entries))
    ]
    if entries:
        rows = [
            row | {key: absolute(row[key]) for key in PATH_KEYS if row.get(key)} for row in given["inputs"]
        ]
        given = given | {"inputs": rows}
    scenario = build_scenario(given, infos)
    system, warnings = scenario.system, list(override_warnings(given, scenario, infos))
    if not recordings:
        return RunPlan(scenario, given, warnings)
    if len(arrays) > scenario.network.nodes:
        raise InputError(f"{len(arrays)} rows need as many agents, not {scenario.network.nodes}: raise nodes")
    aligned, delay = align(list(recordings.values()), scenario, system.delay)
    recordings = dict(zip(recordings, aligned, strict=True))
    if system.delay == "auto":
        # The delay was found for this part of the reference, so the reference must not be cut again.
        reference = response_settings(np.array(system.reference)) if system.response else {}
        given = given | {"system.delay": delay} | reference
        scenario = build_scenario(given, infos)
    for k, recording in recordings.items():
        if recording.info.length < delay + system.taps:
            raise InputError(
                f"{recording.info.label} has {recording.info.length:,} samples, too few for a delay of "
                f"{delay:,} and {system.taps:,} taps: lower --delay or --taps"
            )
        found = (*recording.warnings, *alignment_warnings(recording, delay, system.taps))
        warnings += [replace(warning, agent=agent_name(k)) for warning in found]
    return RunPlan(scenario, given, warnings, recordings)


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
            raise InputError(f"input {number} is not a recording, so iq does not apply: remove it")
        if entry.source and absolute(entry.source) not in map(absolute, sources):
            raise InputError(
                "a scenario cannot run Python code by itself: "
                f"if you trust the file, use `dqalms run` with --source {entry.source}"
            )
        if entry.stream and entry.stream in (each.stream for each in entries[: number - 1]):
            raise InputError(f"two agents cannot share the stream {entry.stream}: give each its own")
        if entry.output_device and not (entry.device and entry.wiring == "probe"):
            raise InputError(f"input {number} has an output device, but plays nothing: use --wiring probe")


def _inspect_arrays(arrays: Sequence[tuple[Array, Array]], given: Settings) -> "dict[int, Recording]":
    from ..recordings import inspect_arrays

    if given.get("inputs"):
        raise InputError("x and d are the inputs here: leave out `inputs`, or pass those to dqalms.simulate")
    return {k: inspect_arrays(x, d, f"row {k + 1}", chosen_rate(given)) for k, (x, d) in enumerate(arrays)}


def _inspect_files(entries: Sequence[InputSettings], given: Settings) -> "dict[int, Recording]":
    from ..recordings import inspect_recording

    taps, rate = _min_taps(given), chosen_rate(given)
    recordings: dict[int, Recording] = {}
    for k, entry in enumerate(entries):
        if not entry.recording:
            continue
        recording = inspect_recording(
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
        # Format 1 did not infer a rate from a table, and its scenarios must give the same numbers as before.
        if recording.info.rate_is_found and given.get("format") == 1:
            recording = replace(recording, info=replace(recording.info, sample_rate=0.0))
        recordings[k] = recording
    return recordings


def _min_taps(given: Settings) -> int:
    """Validate the settings before a long file is read, and return the taps that a recording must cover.

    If the taps are given as a time, they depend on the file's rate, so this returns 1.
    """
    trial = given | {"signal.kind": "complex", "trials": 1, "sample_rate": 1.0}
    if is_time(given.get("system.taps")):
        trial = {key: value for key, value in trial.items() if key not in RESPONSE_KEYS} | {"system.taps": 1}
    return build_scenario(trial, [InputInfo("recording", is_complex=True, length=1)]).system.taps


def _provisional_info(entry: InputSettings, given: Settings) -> InputInfo:
    """Describe a card or a stream as far as is known before its agent has opened it."""
    if entry.device:
        return InputInfo(entry.wiring, entry.device, is_audio=True)
    may_be_complex = given.get("signal.kind") == "complex" or any(given.get("system.response_imag", ()))
    is_complex = may_be_complex if entry.source else entry.stream_format.startswith("c")
    return InputInfo("stream", entry.source or entry.stream, is_complex=is_complex)
