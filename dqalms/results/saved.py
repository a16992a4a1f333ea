"""A results folder, read back."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..network.rules import COMBINATIONS
from ..numeric import Array
from ..scenario.schema import Scenario
from ..scenario.settings import nest, read_settings
from ..signals.true_system import TrueSystem
from ..textfile import read_text
from .curvefile import read_curve
from .summary import FORMAT


@dataclass(frozen=True)
class SavedRun:
    path: Path
    summary: dict[str, Any]
    scenario: Scenario
    curve: dict[str, Array]

    @staticmethod
    def load(path: Path) -> "SavedRun":
        try:
            summary = json.loads(read_text(path / "summary.json", limit=2**28))
            newer, whole = summary["format"] > FORMAT, "impulse_response" in summary and "agents" in summary
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{path / 'summary.json'} is damaged: use the file as dqalms wrote it") from None
        if newer:
            raise InputError(f"{path} has format {summary['format']}, newer than {FORMAT}: upgrade dqalms")
        if not whole:
            raise InputError(
                f"{path} holds no ended run: give a folder from run, simulate, identify or serve"
            )
        return SavedRun(path, summary, nest(read_settings(path)), read_curve(path / "curve.csv"))

    @property
    def impulse_response(self) -> Array:
        return self._response(self.summary["impulse_response"])

    @property
    def least_squares(self) -> Array | None:
        best = self.summary.get("least_squares")
        return self._response(best["impulse_response"]) if best else None

    @property
    def groups(self) -> list[tuple[dict[str, Any], Array]]:
        """Each as the summary has it, with its impulse response. The first release knew of none."""
        return [(each, self._response(each["impulse_response"])) for each in self.summary.get("groups", [])]

    def _response(self, parts: dict[str, list[float]]) -> Array:
        response: Array = np.array(parts["real"]) + 1j * np.array(parts["imag"])
        return response if self.scenario.is_complex else response.real

    def in_unit(self, label: str, quantity: str) -> str:
        """An axis's label with the unit of "x", "d" or the "response", if the inputs named one."""
        unit = (self.summary.get("units") or {}).get(quantity)
        return f"{label} ({unit[:24]})" if unit else label

    @property
    def is_measured(self) -> bool:
        return _is_measured(self.summary)

    @property
    def true_response(self) -> Array | None:
        return true_response(self.scenario, self.summary)

    @property
    def title(self) -> str:
        microphone = any(agent["input"]["kind"] == "microphone" for agent in self.summary["agents"])
        there = sum(len(group["agents"]) for group, _ in self.groups)
        return describe_scenario(self.scenario, there or self.scenario.network.nodes) + (
            ", one microphone (d simulated)" if microphone else ""
        )


def true_response(scenario: Scenario, summary: dict[str, Any]) -> Array | None:
    """What the first group saw at the end of the first trial; None where nobody knows."""
    if _is_measured(summary) and not scenario.system.response:
        return None
    leading = summary["groups"][0]["agents"][:1] if summary.get("groups") else []
    agents = [agent["number"] - 1 for agent in summary["agents"] if agent["name"] in leading]
    return TrueSystem(scenario, agents).first_response(summary["iterations"])


def _is_measured(summary: dict[str, Any]) -> bool:
    """Whether any d came from the world."""
    return any(agent["input"]["kind"] not in ("simulated", "microphone") for agent in summary["agents"])


def describe_scenario(scenario: Scenario, agents: int | None = None) -> str:
    """`agents` are really there, which in a live network need not be as many as it began with."""
    bits, network = scenario.adc.bits, scenario.network
    agents = network.nodes if agents is None else agents
    depth = (
        "mixed bits"
        if isinstance(bits, tuple)
        else "full resolution"
        if bits == "full"
        else f"{bits}-bit ADCs"
    )
    words = [scenario.algorithm.name, depth, f"{agents:,} agent{'s' * (agents != 1)}"]
    if agents == network.nodes > 1:
        words[-1] += f" ({network.topology})"
    if agents > 1 and not (network.weights in COMBINATIONS and COMBINATIONS[network.weights].is_fixed):
        words.append(f"{network.weights} weights")
    if network.link_bits != "full":
        words.append(f"{network.link_bits}-bit links")
    if scenario.trials > 1:
        words.append(f"{scenario.trials:,} trials")
    return ", ".join(words)
