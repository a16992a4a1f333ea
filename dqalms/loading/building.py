"""From settings to a whole, checked scenario. Defaults follow the inputs, so that nobody tunes."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import msgspec

from ..algorithms import ALGORITHMS
from ..errors import InputError, did_you_mean
from ..network.graph import stages
from ..network.topology import TOPOLOGIES, check_topology, read_edges
from ..scenario import preset
from ..scenario.schema import PER_AGENT, Event, Scenario
from ..scenario.settings import Settings, flatten, nest, overlay, read_settings
from ..signals.source import InputInfo

ScenarioLike: TypeAlias = Scenario | Mapping[str, Any] | str | Path | None

MAX_VALUES_PER_AGENT = 2**20  # trials × taps, and trials × exchange_every
MAX_VALUES = 2**25  # the same over all agents


def load_scenario(scenario: ScenarioLike = None, /, **options: Any) -> Scenario:
    """A checked scenario, from a TOML file, a mapping or another scenario, under `options`.

    Options are the command line's (`bits=2`) or whole sections (`adc={"gain": "auto"}`).
    """
    from .prepared import prepare

    return prepare(gather(scenario, options)).scenario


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
    settings = _defaults(given, real) | given
    settings |= _graph_settings(settings)
    name = settings.get("algorithm.name", Scenario().algorithm.name)
    if name not in ALGORITHMS:
        raise InputError(f"unknown algorithm {name!r}: {did_you_mean(name, ALGORITHMS)}")
    if ALGORITHMS[name].needs_auto_gain:
        settings["adc.gain"] = "auto"
    settings["schedule"] = sorted(settings.get("schedule", []), key=lambda event: event["at"])
    scenario = nest(settings)
    _check(scenario)
    for info in real:
        check_input(scenario, info)
    return scenario


def check_input(scenario: Scenario, info: InputInfo) -> None:
    """Refuse a real input that cannot take part in this scenario."""
    if info.kind == "simulated":
        return
    if info.is_complex != scenario.is_complex:
        kind = "complex" if info.is_complex else "real"
        raise InputError(
            f"{info.label} is {kind} but the network's signals are {scenario.signal.kind}: "
            f"use inputs of one kind, and --set signal.kind={kind}"
        )
    # A card opens at the network's rate, if that is an audio rate at all.
    rate = max(scenario.sample_rate, 1000) if info.is_card else info.sample_rate
    if info.sample_rate and not math.isclose(rate, scenario.sample_rate, rel_tol=1e-3):
        raise InputError(
            f"{info.label} runs at {info.sample_rate:g} Hz but the network at {scenario.sample_rate:g} Hz: "
            "resample it, or give all the same --sample-rate"
        )
    if scenario.trials != 1:
        raise InputError(f"{info.label} is one trial, not {scenario.trials}: use --trials 1")
    if info.is_card and scenario.mode != "live":
        raise InputError(f"the sound card {info.label} cannot wait for lock-step rounds: use --mode live")


def _defaults(given: Settings, real: Sequence[InputInfo]) -> Settings:
    defaults: Settings = {}
    has_card = any(info.is_card for info in real)
    if has_card:
        defaults["mode"] = "live"
    if given.get("mode", defaults.get("mode")) == "live":
        defaults["iterations"] = "endless"
    if given.get("system.response"):
        defaults["system.taps"] = len(given["system.response"])
    elif real:
        defaults["system.taps"] = 64
    if given.get("algorithm.normalised", bool(real)):
        defaults |= {"algorithm.normalised": True, "algorithm.step_size": 0.1}
    if real:
        defaults |= {"signal.kind": "complex" if real[0].is_complex else "real", "adc.gain": "auto"}
        rate = next((info.sample_rate for info in real if info.sample_rate), 0.0)
        if rate:
            defaults["sample_rate"] = rate
        if has_card:  # about 50 rounds a second
            defaults["network.exchange_every"] = 2 ** max(6, round(math.log2((rate or 48_000) / 50)))
        else:
            longest = max(info.length for info in real)
            defaults["iterations"] = longest
            # A short log still gets enough rounds for its agents to agree.
            defaults["network.exchange_every"] = max(1, min(256 if rate > 16_000 else 64, longest // 100))
    rate = given.get("sample_rate", 0)
    if not real and defaults.get("iterations") == "endless" and rate >= 4000:
        defaults["network.exchange_every"] = min(2 ** round(math.log2(rate / 50)), 65_536)
    return defaults


def _graph_settings(settings: Settings) -> Settings:
    """Topology, size and edges, each worked out from whichever of them is given."""
    topology, edges = settings.get("network.topology"), settings.get("network.edges", ())
    nodes = settings.get("network.nodes")
    if topology is not None and topology not in (*TOPOLOGIES, "custom"):
        if not Path(topology).is_file() and not Path(topology).suffix:
            raise InputError(f"no topology or file {topology!r}: {did_you_mean(topology, TOPOLOGIES)}")
        topology, edges = "custom", read_edges(Path(topology))
    if edges and topology not in (None, "custom"):
        raise InputError(f'network.edges contradicts topology {topology!r}: remove them, or say "custom"')
    if edges:
        topology, nodes = "custom", nodes or max(map(max, edges))
    elif nodes is None:
        nodes = preset.NODES if topology == "paper" else len(settings.get("inputs", ())) or preset.NODES
    if topology is None:
        topology = "paper" if nodes == preset.NODES else "complete" if nodes <= 4 else "geometric"
    return {"network.topology": topology, "network.nodes": nodes, "network.edges": edges}


def _check(scenario: Scenario) -> None:
    nodes, taps = scenario.network.nodes, scenario.system.taps
    for key, size in (("taps", taps), ("exchange_every", scenario.network.exchange_every)):
        values = scenario.trials * size
        if values > MAX_VALUES_PER_AGENT or nodes * values > MAX_VALUES:
            raise InputError(
                f"{nodes:,} nodes × {scenario.trials:,} trials × {size:,} {key} is too large: keep it within "
                f"{MAX_VALUES:,}, and trials × {key} within {MAX_VALUES_PER_AGENT:,}"
            )
    check_topology(scenario.network)
    for key in PER_AGENT:
        section, name = key.split(".")
        value = getattr(getattr(scenario, section), name)
        if isinstance(value, tuple) and len(value) != nodes:
            raise InputError(f"{key} lists {len(value)} values for {nodes} agents: give one, or one for each")
    if scenario.iterations == "endless" and scenario.mode != "live":
        raise InputError("only a live run can be endless: give --iterations or --mode live")
    if len(scenario.inputs) > nodes:
        raise InputError(f"{len(scenario.inputs)} inputs need as many agents, not {nodes}: raise --nodes")
    _check_response(scenario, "system", scenario.system.response, scenario.system.response_imag)
    for event in scenario.schedule:
        _check_event(scenario, event)
    if any(event.action != "new-system" for event in scenario.schedule):
        stages(scenario)  # refuses an event that cannot happen


def _check_event(scenario: Scenario, event: Event) -> None:
    where = f"the {event.action!r} at iteration {event.at}"
    needs = {"leave": "agent", "cut": "link", "restore": "link"}.get(event.action)
    for key in ("agent", "link"):
        if (getattr(event, key) is None) == (key == needs):
            raise InputError(f"{where} {'lacks' if key == needs else 'takes no'} {key!r}: mend the schedule")
    _check_response(scenario, where, event.response, event.response_imag)


def _check_response(scenario: Scenario, where: str, real: Sequence[float], imag: Sequence[float]) -> None:
    if len(real) > scenario.system.taps:
        raise InputError(f"the response of {where} has {len(real)} taps: use --taps {len(real)} or more")
    if imag and len(imag) != len(real):
        raise InputError(f"response_imag of {where} has {len(imag)} taps, response {len(real)}: match them")
    if any(imag) and not scenario.is_complex:
        raise InputError(f"{where} has response_imag but signals are real: remove it")
