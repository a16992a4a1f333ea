"""Predict a run's steady state without running it. See docs/explanations/prediction.md."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from ..algorithms import ALGORITHMS
from ..network.graph import scheduled_graphs
from ..network.rules import COMBINATIONS
from ..numeric import decibels
from ..scenario.schema import Scenario
from ..signals.source import InputInfo
from ..signals.true_system import TrueSystem
from .power import final_power
from .stability import gaussian_input, tightest_bounds
from .steady_state import ErrorModel, quantized_moments

MAX_TAPS = 256
MAX_WORK = 2**26  # the limit on taps × agents³
MAX_SYSTEMS = 100


@dataclass(frozen=True)
class Prediction:
    """What theory predicts for a scenario. Get one from `dqalms.predict`.

    The first four attributes are None if there is no model or no steady state, and `reason` then says which.

    Attributes:
        steady_state_msd_db: The mean-square deviation at which the network settles.
        bias_db: The part of it that no step size removes, or −300 if there is none.
        variance_db: The part of it that falls with the step size.
        settling_iterations: The samples until the MSD is within 0.2 dB of its steady state.
        reason: Why there is no prediction, or "" if there is one.
        step_bound_mean: 2/λmax, the largest step size that keeps the mean of w stable, for the agent that is
            nearest to instability. Both bounds are None for measured input, for RLS, and for pre-emphasis
            with a step that is not normalised.
        step_bound_mean_square: 2/trace(R), near which that agent's MSD diverges if it learns alone. For
            `vanvleck` it is 2/λmax too.
        adc_power_watts: The modelled power of all the agents' ADCs.
        radio_power_watts: The same for their radios.
        total_power_watts: The sum of the two. The processors are left out.
        steady_state_msd_before_combining_db: The steady-state MSD just before the agents combine their
            estimates, and not just after. It is None if `steady_state_msd_db` is None.

    Examples:
        >>> prediction = dqalms.predict(bits=1)
        >>> prediction.bias_db > prediction.variance_db
        True
    """

    steady_state_msd_db: float | None
    bias_db: float | None
    variance_db: float | None
    settling_iterations: int | None
    reason: str
    step_bound_mean: float | None
    step_bound_mean_square: float | None
    adc_power_watts: float
    radio_power_watts: float = 0.0
    total_power_watts: float = 0.0
    steady_state_msd_before_combining_db: float | None = None


def prediction_for(scenario: Scenario, inputs: Iterable[InputInfo] = ()) -> Prediction:
    """Return the steady-state MSD, the step-size bounds and the power of a scenario.

    `inputs` matter only for the power, since they may give the sample rate.
    """
    tightest = None if scenario.inputs else tightest_bounds(scenario)
    watts = final_power(scenario, inputs).whole
    prediction = Prediction(
        steady_state_msd_db=None,
        bias_db=None,
        variance_db=None,
        settling_iterations=None,
        reason=why_no_model(scenario),
        step_bound_mean=tightest[1].mean if tightest else None,
        step_bound_mean_square=tightest[1].mean_square if tightest else None,
        adc_power_watts=watts.adc,
        radio_power_watts=watts.radio,
        total_power_watts=watts.total,
    )
    if prediction.reason:
        return prediction
    model, agents = error_model(scenario)
    state = model.solve(np.array(scenario.each("algorithm.step_size", agents), float))
    if state is None:
        reason = "There is no steady state: the step size is too near instability, or past it."
        return dataclasses.replace(prediction, reason=reason)
    return dataclasses.replace(
        prediction,
        steady_state_msd_db=float(decibels(state.bias + state.variance)),
        steady_state_msd_before_combining_db=float(decibels(state.msd_before_combining)),
        bias_db=float(decibels(state.bias)),
        variance_db=float(decibels(state.variance)),
        settling_iterations=state.settling_rounds * scenario.network.exchange_every,
    )


def has_model(algorithm: str, scenario: Scenario) -> bool:
    """Return whether the theory covers this algorithm on the scenario's input."""
    return ALGORITHMS[algorithm].steady_beta(gaussian_input(scenario, 0)) is not None


def why_no_model(scenario: Scenario) -> str:
    """Return a sentence that says why the scenario cannot be predicted, or "" if it can."""
    network, taps = scenario.network, scenario.system.taps
    lacking = {
        scenario.algorithm.name: not has_model(scenario.algorithm.name, scenario),
        "recordings, streams and sound cards": bool(scenario.inputs),
        "a normalised step": scenario.algorithm.normalised,
        "emphasis": scenario.adc.emphasis != "off",
        f"{network.weights} weights": not COMBINATIONS[network.weights].is_fixed,
        "agents that see different systems": bool(scenario.systems),
        "impulsive noise": scenario.signal.impulse_probability > 0,
        "a system with a random walk": scenario.system.walk_variance > 0,
        "quantized links": network.link_bits != "full",
        "links that lose messages": network.link_loss > 0,
        f"more than {MAX_TAPS} taps": taps > MAX_TAPS,
        f"more than {int((MAX_WORK / taps) ** (1 / 3) + 1e-9)} agents with {taps} taps": (
            taps * network.nodes**3 > MAX_WORK
        ),
    }
    return next((f"There is no model for {what}." for what, applies in lacking.items() if applies), "")


def error_model(scenario: Scenario) -> tuple[ErrorModel, list[int]]:
    """Return the error model for the network as it is at the end of the run, and its agents."""
    graph = scheduled_graphs(scenario)[-1][1]
    agents = sorted(graph.members)
    rows = graph.weights(scenario.network)
    weights = np.array([[rows[k].get(other, 0.0) for other in agents] for k in agents])
    systems = TrueSystem(replace(scenario, trials=min(scenario.trials, MAX_SYSTEMS))).at(
        scenario.last_iteration - 1
    )
    if (systems == systems[0]).all():
        systems = systems[:1]
    moments = quantized_moments(scenario, agents, systems)
    return ErrorModel(moments, systems, weights, scenario.network.exchange_every), agents
