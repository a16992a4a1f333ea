"""summary.json, which `--json` also prints."""

from typing import Any

import msgspec

from ..node.scoring import MSD
from ..numeric import Array
from ..scenario.schema import Scenario
from ..signals.source import InputInfo
from ..theory.prediction import prediction_for
from ..validation.findings import Group, LeastSquares, Validation
from .energy import energy_report
from .outcome import AgentResult, Outcome, level_db
from .room import reverberation

FORMAT = 1


def parts(vector: Array) -> dict[str, list[float]]:
    return {"real": vector.real.tolist(), "imag": (vector.imag + 0.0).tolist()}  # + 0.0: no "-0.0"


def verdict_figures(judgement: Validation | None) -> dict[str, Any]:
    keys = ("verdict", "response_fit_db", "measured_bands")
    return {key: getattr(judgement, key) if judgement else None for key in keys}


def group_figures(group: Group) -> dict[str, Any]:
    words = None if group.difference is None else group.difference.words
    return {"agents": group.agents, "differs": group.differs, "how": words}


def summarise(result: Outcome) -> dict[str, Any]:
    scenario = result.scenario
    real = [agent for agent in result.agents if agent.info.kind != "simulated"]
    delay, best, octaves = scenario.system.delay, result.least_squares, result.reverberation
    return {
        "format": FORMAT,
        "status": result.status,
        **verdict_figures(result.judgement),
        "least_squares": best and _least_squares(best, None if octaves is None else scenario.sample_rate),
        "reverberation": msgspec.to_builtins(octaves),
        "iterations": scenario.iteration_at(result.curve.rounds),
        "steady_state_msd_db": result.steady_state_msd_db,
        "steady_state_emse_db": result.steady_state_emse_db,
        "predicted_msd_db": None
        if real
        else prediction_for(result.as_it_stood or scenario).steady_state_msd_db,
        "fit_db": result.fit_db,
        "disagreement_db": result.disagreement_db,
        "estimate": parts(result.estimate),
        "impulse_response": parts(result.impulse_response),
        "groups": [
            group_figures(group) | {"impulse_response": parts(group.impulse_response)}
            for group in result.groups
        ],
        "delay_samples": max(
            [0 if delay == "auto" else delay, *(agent.input_status.delay for agent in real)]
        ),
        "sample_rate": scenario.sample_rate if any(agent.info.sample_rate for agent in real) else None,
        "units": _units([agent.info for agent in real]),
        "started_at": result.started_at,
        "rounds_per_second": result.rounds_per_second,
        "energy": energy_report(result),
        "agents": [_agent(agent, scenario) for agent in result.agents],
        "events": [{"iteration": iteration, "what": what} for iteration, what in result.events],
        "warnings": result.warnings,
    }


def _units(inputs: list[InputInfo]) -> dict[str, str | None] | None:
    """As the first input that names any has them. The response is in d's for each of x's."""
    for info in inputs:
        if info.x_unit or info.d_unit:
            x, d = (f"({unit})" if "/" in unit else unit for unit in (info.x_unit, info.d_unit))
            return {
                "x": info.x_unit or None,
                "d": info.d_unit or None,
                "response": f"{d}/{x}" if x and d else None,
            }
    return None


def _least_squares(best: LeastSquares, room_rate: float | None) -> dict[str, Any]:
    octaves = room_rate and reverberation(best.impulse_response, room_rate, best.measured_bands)
    return {
        "fit_db": best.fit_db,
        "impulse_response": parts(best.impulse_response),
        "reverberation": msgspec.to_builtins(octaves),
    }


def _agent(agent: AgentResult, scenario: Scenario) -> dict[str, Any]:
    return {
        "name": agent.name,
        "number": agent.index + 1,
        "pid": agent.pid,
        "state": agent.state,
        "gone_at_iteration": agent.gone_at,
        "bits": scenario.each("adc.bits", [agent.index])[0],
        "rounds": agent.rounds,
        "steady_state_msd_db": level_db(agent.figures[MSD]),
        "fit_db": agent.fit_db,
        "payload_bytes": agent.payload_bytes,
        "wire_bytes": agent.wire_bytes,
        "restarts": agent.restarts,
        "dropped": agent.dropped,
        "input": {"kind": agent.info.kind, "label": agent.info.label, "level": agent.level}
        | msgspec.structs.asdict(agent.input_status),
    }
