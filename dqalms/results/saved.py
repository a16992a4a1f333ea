"""A results folder, read back."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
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

    def _response(self, parts: dict[str, list[float]]) -> Array:
        response: Array = np.array(parts["real"]) + 1j * np.array(parts["imag"])
        return response if self.scenario.is_complex else response.real

    @property
    def is_measured(self) -> bool:
        """Whether any d came from the world."""
        return any(
            agent["input"]["kind"] not in ("simulated", "microphone") for agent in self.summary["agents"]
        )

    @property
    def true_response(self) -> Array | None:
        if self.is_measured and not self.scenario.system.response:
            return None
        response: Array = TrueSystem(self.scenario).at(max(0, self.summary["iterations"] - 1))[0].conj()
        return response

    @property
    def title(self) -> str:
        microphone = any(agent["input"]["kind"] == "microphone" for agent in self.summary["agents"])
        return describe_scenario(self.scenario) + (", one microphone (d simulated)" if microphone else "")


def describe_scenario(scenario: Scenario) -> str:
    bits, network = scenario.adc.bits, scenario.network
    depth = (
        "mixed bits"
        if isinstance(bits, tuple)
        else "full resolution"
        if bits == "full"
        else f"{bits}-bit ADCs"
    )
    words = [scenario.algorithm.name, depth, f"{network.nodes:,} agent{'s' * (network.nodes != 1)}"]
    if network.nodes > 1:
        words[-1] += f" ({network.topology})"
    if network.link_bits != "full":
        words.append(f"{network.link_bits}-bit links")
    if scenario.trials > 1:
        words.append(f"{scenario.trials:,} trials")
    return ", ".join(words)
