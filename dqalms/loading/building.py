"""From settings to a whole, checked scenario."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import msgspec

from ..algorithms import ALGORITHMS
from ..errors import InputError, did_you_mean
from ..scenario.durations import TIMED, in_samples, is_time
from ..scenario.schema import Scenario
from ..scenario.settings import Settings, flatten, nest, overlay, read_settings
from ..signals.source import InputInfo
from .checks import check_input, check_scenario
from .defaults import defaults_for, graph_settings, shared_rate

ScenarioLike: TypeAlias = Scenario | Mapping[str, Any] | str | Path | None


def gather(scenario: ScenarioLike, options: Mapping[str, Any]) -> Settings:
    if isinstance(scenario, str | Path):
        base = read_settings(scenario)
    elif isinstance(scenario, Scenario):
        base = flatten(msgspec.to_builtins(scenario))
    elif isinstance(scenario, Mapping | None):
        base = flatten(scenario or {})
    else:
        raise InputError(f"a {type(scenario).__name__} is not a scenario: pass a path or a mapping")
    return overlay(base, flatten(options))


def build(given: Settings, inputs: Sequence[InputInfo] = (), has_old_agents: bool = False) -> Scenario:
    """The scenario for these settings and the agents' inputs."""
    real = [info for info in inputs if info.kind != "simulated"]
    given = given | _counted(given, real)
    settings = defaults_for(given, real, has_old_agents) | given
    settings |= graph_settings(settings)
    name = settings.get("algorithm.name", Scenario().algorithm.name)
    if name not in ALGORITHMS:
        raise InputError(f"unknown algorithm {name!r}: {did_you_mean(name, ALGORITHMS)}")
    if ALGORITHMS[name].needs_auto_gain:
        settings["adc.gain"] = "auto"
    settings["schedule"] = sorted(settings.get("schedule", []), key=lambda event: event["at"])
    scenario = nest(settings)
    check_scenario(scenario)
    for info in real:
        check_input(scenario, info)
    return scenario


def _counted(given: Settings, real: Sequence[InputInfo]) -> Settings:
    """The settings that were given as times, in samples."""
    counts: Settings = {}
    rate = given.get("sample_rate") or shared_rate(real)
    for key in (key for key in TIMED if is_time(given.get(key))):
        if not rate and real and not any(info.is_card for info in real):
            raise InputError(
                f"{real[0].label} states no sample rate, so {given[key]} has no length: give --sample-rate"
            )
        # A card's rate is not known until its agent has opened it.
        counts |= flatten({key: max(1, in_samples(given[key], rate or Scenario().sample_rate))})
    return counts
