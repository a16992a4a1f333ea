"""The settings that a user left out. They follow the inputs, so that nobody tunes."""

import math
from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError, did_you_mean
from ..network.topology import read_edges
from ..scenario import preset
from ..scenario.schema import FORMAT, MAX_MEMORY, TOPOLOGIES, AlgorithmSettings
from ..scenario.settings import Settings
from ..signals.source import InputInfo


def defaults_for(given: Settings, real: Sequence[InputInfo]) -> Settings:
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
    if real and given.get("format", FORMAT) >= 2:
        defaults |= {"adc.emphasis": "auto", "algorithm.safeguards": True}
        if any(info.is_measured for info in real):
            defaults["network.weights"] = "adaptive"
        longest = max(info.length for info in real)
        defaults["algorithm.memory"] = min(max(AlgorithmSettings().memory, longest), MAX_MEMORY)
    rate = given.get("sample_rate", 0)
    if not real and defaults.get("iterations") == "endless" and rate >= 4000:
        defaults["network.exchange_every"] = min(2 ** round(math.log2(rate / 50)), 65_536)
    return defaults


def graph_settings(settings: Settings) -> Settings:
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
