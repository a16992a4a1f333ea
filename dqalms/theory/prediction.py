"""Predict a run's steady state without running it. See docs/explanations/prediction.md."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from ..adc.consumption import adc_power
from ..adc.quantizer import MAX_BITS
from ..algorithms import ALGORITHMS
from ..errors import InputError
from ..network.graph import scheduled_graphs
from ..network.rules import COMBINATIONS
from ..numeric import decibels
from ..scenario.schema import Bits, Scenario
from ..signals.true_system import TrueSystem
from .stability import gaussian_input, tightest_bounds
from .steady_state import ErrorModel, SteadyState, quantized_moments

MAX_TAPS = 256
MAX_WORK = 2**26  # the limit on taps × agents³
MAX_SYSTEMS = 100
MARGIN_DB = 0.3  # a design beats its target by this much, to allow for the model's own error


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


@dataclass(frozen=True)
class Design:
    """The fewest bits with which an algorithm and a gain mode reach a target MSD.

    The step size is the largest that reaches it with those bits.
    """

    algorithm: str
    gain: str
    bits: Bits
    step_size: float
    steady_state_msd_db: float
    settling_iterations: int
    adc_power_watts: float


def prediction_for(scenario: Scenario) -> Prediction:
    """Return the steady-state MSD, the step-size bounds and the ADC power of a scenario."""
    bounds: tuple[float | None, float | None] = None, None
    if not scenario.inputs and (tightest := tightest_bounds(scenario)):
        bounds = tightest[1].mean, tightest[1].mean_square
    state = None
    if not (reason := why_no_model(scenario)):
        model, agents = _error_model(scenario)
        state = model.solve(np.array(scenario.each("algorithm.step_size", agents), float))
    if state is None:
        reason = reason or "There is no steady state: the step size is too near instability, or past it."
        return Prediction(None, None, None, None, reason, *bounds, adc_power(scenario))
    msd, bias, variance = (
        float(decibels(v)) for v in (state.bias + state.variance, state.bias, state.variance)
    )
    settling = state.settling_rounds * scenario.network.exchange_every
    return Prediction(msd, bias, variance, settling, "", *bounds, adc_power(scenario))


def designs_for(scenario: Scenario, target_db: float) -> list[Design]:
    """Return a design for each modelled algorithm and gain mode that can reach the target, cheapest first."""
    if not -200 <= target_db <= 0:
        raise InputError(f"a target of {target_db:g} dB is not allowed: use an MSD from -200 to 0 dB, as -25")
    designs = []
    for name in (name for name in ALGORITHMS if has_model(name, scenario)):
        variant = replace(scenario, algorithm=replace(scenario.algorithm, name=name))
        if reason := why_no_model(variant):
            raise InputError(f"{reason[0].lower()}{reason[1:-1]}: drop that, or try `dqalms compare`")
        for gain in ("fixed", "auto"):
            depths: list[Bits] = [*range(1, MAX_BITS + 1), "full"]
            tried = (replace(variant, adc=replace(scenario.adc, bits=bits, gain=gain)) for bits in depths)
            designs += next(([found] for each in tried if (found := _design(each, target_db))), [])
    return sorted(designs, key=lambda d: (d.adc_power_watts, d.settling_iterations))


def _design(scenario: Scenario, target_db: float) -> Design | None:
    model, agents = _error_model(scenario)
    allowed = 10 ** ((target_db - MARGIN_DB) / 10)

    def state_if_on_target(step: float) -> SteadyState | None:
        state = model.solve(np.full(len(agents), step))
        return state if state is not None and state.bias + state.variance <= allowed else None

    # Beyond half the bound, a larger step hardly settles sooner, and the model loses its accuracy.
    even = replace(scenario, algorithm=replace(scenario.algorithm, step_size=1.0))
    tightest = tightest_bounds(even)
    found = _largest_step_on_target(state_if_on_target, tightest[1].mean_square / 2) if tightest else None
    if found is None:
        return None
    step, state = found
    return Design(
        algorithm=scenario.algorithm.name,
        gain=scenario.adc.gain,
        bits=scenario.each("adc.bits", [0])[0],
        step_size=step,
        steady_state_msd_db=float(decibels(state.bias + state.variance)),
        settling_iterations=state.settling_rounds * scenario.network.exchange_every,
        adc_power_watts=adc_power(scenario),
    )


def _largest_step_on_target(
    state_if_on_target: Callable[[float], SteadyState | None], top: float
) -> tuple[float, SteadyState] | None:
    """Return the largest step size that reaches the target, with its steady state, or None.

    This bisects among the round numbers from `top` down to a thousandth of it.
    """
    decades = range(math.floor(math.log10(top)) - 4, math.floor(math.log10(top)) + 1)
    digits = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8)
    steps = [step for e in decades for d in digits if top / 1000 <= (step := float(f"{d}e{e}")) <= top]
    best, low, high = None, 0, len(steps)
    middle = 0  # the smallest step is tried first, since it fails if the bias is too large
    while low < high:
        if (state := state_if_on_target(steps[middle])) is None:
            high = middle
        else:
            best, low = (steps[middle], state), middle + 1
        middle = (low + high) // 2
    return best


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


def _error_model(scenario: Scenario) -> tuple[ErrorModel, list[int]]:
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
