"""Predict the steady-state MSD of the running network, for the reference lines on the dashboard's curve."""

from collections import deque
from typing import Any

from msgspec.structs import replace

from dqalms.network.rules import COMBINATIONS
from dqalms.scenario.schema import Bits, Scenario
from dqalms.theory.prediction import Prediction, has_model, prediction_for

from .background import BackgroundTask
from .status import NetworkStatus

MAX_SPANS = 100
FALLBACK_ALGORITHM = "dqa-lms"  # its model is used for an algorithm that has none


def baseline_scenario(status: NetworkStatus) -> Scenario:
    """Return the current network with its faults removed, as the baseline for the reference lines.

    The baseline has cooperation, working sensors, unquantized links and an algorithm that has a model.
    """
    now = status.current_scenario()
    if not has_model(now.algorithm.name, now):
        # Use the gain that the user chose, since an algorithm such as vanvleck forces its own.
        adc = replace(now.adc, gain=status.settings.get("adc.gain", "fixed"))
        now = replace(now, algorithm=replace(now.algorithm, name=FALLBACK_ALGORITHM), adc=adc)
    rule = COMBINATIONS[now.network.weights]
    weights = now.network.weights if rule.is_fixed and rule.exchanges else "metropolis"
    return replace(now, systems=(), network=replace(now.network, weights=weights, link_bits="full"))


def predicted_msd_db_with(
    scenario: Scenario, bits: Bits | None = None, weights: str | None = None
) -> float | None:
    """Return the predicted steady-state MSD in dB, with these bits or weights in place of the scenario's."""
    adc = replace(scenario.adc, bits=bits or scenario.adc.bits)
    network = replace(scenario.network, weights=weights or scenario.network.weights)
    return prediction_for(replace(scenario, adc=adc, network=network)).steady_state_msd_db


def _predict_levels(scenarios: tuple[Scenario, Scenario]) -> tuple[Prediction, float | None, float | None]:
    now, baseline = scenarios
    return (
        prediction_for(now),
        predicted_msd_db_with(baseline, bits="full"),
        predicted_msd_db_with(baseline, weights="none"),
    )


class Forecast:
    """The predicted steady-state MSD of the running network, kept up to date as it changes."""

    def __init__(self, status: NetworkStatus) -> None:
        self._status, self._predictions = status, BackgroundTask(_predict_levels)
        # For each reference line, this holds its history as (first iteration, last iteration, dB).
        self._level_history: dict[str, deque[tuple[int, int, float]]] = {
            name: deque(maxlen=MAX_SPANS) for name in ("prediction", "full_resolution", "no_cooperation")
        }

    def view(self, last_event: int) -> dict[str, Any]:
        """Return the predicted levels for the page.

        `last_event` is the iteration of the network's last change.
        """
        predicted = full = alone = stand_in = None
        reason = ""
        if any(member.info.kind != "simulated" for member in self._status.present()):
            reason = "There is no model for recordings and sound cards."
        elif self._status.graph.members:
            now, baseline = self._status.current_scenario(), baseline_scenario(self._status)
            stand_in = None if baseline.algorithm.name == now.algorithm.name else FALLBACK_ALGORITHM
            if (predictions := self._predictions.result_if_ready((now, baseline))) is not None:
                prediction, full, alone = predictions
                predicted, reason = prediction.steady_state_msd_db, prediction.reason
        return {
            "prediction": self._level("prediction", predicted, last_event) | {"reason": reason},
            "references": {
                "full_resolution": self._level("full_resolution", full, last_event),
                "no_cooperation": self._level("no_cooperation", alone, last_event),
                "stand_in": stand_in,
            },
        }

    def _level(self, name: str, level: float | None, since: int) -> dict[str, Any]:
        spans = self._level_history[name]
        if level is not None:
            level, now = round(level, 2), self._status.iteration
            if spans and spans[-1][0] >= since:
                spans.pop()
            spans.append((since, now, level))
        return {"msd_db": level, "spans": list(spans)}
