"""Predict the steady-state MSD of the running network, for the reference lines on the dashboard's curve."""

from typing import Any

from msgspec.structs import replace

from dqalms.network.rules import COMBINATIONS
from dqalms.scenario.schema import Bits, Scenario
from dqalms.theory.prediction import Prediction, has_model, prediction_for

from .background import BackgroundTask
from .status import NetworkStatus

MAX_SPANS = 100
LINES = ("prediction", "full_resolution", "no_cooperation")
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
        self._levels: dict[str, float | None] = dict.fromkeys(LINES)
        self._reason = ""
        self._stand_in: str | None = None

    def update(self) -> None:
        """Predict for the network as it is now, and extend the history of each level up to this iteration."""
        status = self._status
        self._levels, self._reason, self._stand_in = dict.fromkeys(LINES), "", None
        if any(member.info.kind != "simulated" for member in status.present()):
            self._reason = "There is no model for recordings and sound cards."
        elif status.graph.members:
            now, baseline = status.current_scenario(), baseline_scenario(status)
            self._stand_in = None if baseline.algorithm.name == now.algorithm.name else FALLBACK_ALGORITHM
            if (predictions := self._predictions.result_if_ready((now, baseline))) is not None:
                prediction, *references = predictions
                self._reason = prediction.reason
                levels = zip(LINES, (prediction.steady_state_msd_db, *references), strict=True)
                self._record({name: None if level is None else round(level, 2) for name, level in levels})

    def view(self) -> dict[str, Any]:
        """Return the predicted levels for the page."""
        prediction, full, alone = (
            {"msd_db": self._levels[name], "spans": self._status.predicted_levels.get(name, [])}
            for name in LINES
        )
        return {
            "prediction": prediction | {"reason": self._reason},
            "references": {"full_resolution": full, "no_cooperation": alone, "stand_in": self._stand_in},
        }

    def _record(self, levels: dict[str, float | None]) -> None:
        self._levels, events = levels, self._status.events()
        since = events[-1][0] if events else 0
        for name, level in levels.items():
            spans = self._status.predicted_levels.setdefault(name, [])
            if spans and spans[-1][0] >= since:
                spans.pop()
            if level is not None:
                spans.append((since, self._status.iteration, level))
            del spans[:-MAX_SPANS]
