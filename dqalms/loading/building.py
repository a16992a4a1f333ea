"""From settings to a whole, checked scenario."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import msgspec

from ..algorithms import ALGORITHMS
from ..errors import InputError, did_you_mean
from ..scenario.schema import Scenario
from ..scenario.settings import Settings, flatten, nest, overlay, read_settings
from ..signals.source import InputInfo
from .checks import check_input, check_scenario
from .defaults import defaults_for, graph_settings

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


def build(given: Settings, inputs: Sequence[InputInfo] = ()) -> Scenario:
    """The scenario for these settings and the agents' inputs."""
    real = [info for info in inputs if info.kind != "simulated"]
    settings = defaults_for(given, real) | given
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
