"""Report a run's modelled energy and power, as summary.json holds them."""

import msgspec

from ..scenario.schema import EnergySettings
from ..theory.power import NetworkPower, is_cost_assumed, network_power
from .state import RunState


class Energy(msgspec.Struct, frozen=True, kw_only=True):
    """A run's modelled energy. A key has a default if an earlier release did not write it.

    The watts are those of one network as it is at the end. The joules are for all trials together.
    """

    adc_power_watts: float
    radio_power_watts: float | None = None
    total_power_watts: float | None = None
    worst_agent: str | None = None
    sample_rate: float | None = None
    assumptions: str = ""
    adc_power_saved: float
    full_bits: int
    adc_joules: float
    link_joules: float
    joules_per_bit: float
    joules_per_bit_source: str


def power_of(state: RunState) -> NetworkPower:
    """Return the power of the agents that are present at the end of a run."""
    inputs = (agent.info for agent in state.present())
    return network_power(state.scenario, state.graph.among(state.rows().keys()), state.curve.rounds, inputs)


def energy_of(state: RunState, power: NetworkPower) -> Energy:
    names = {agent.index: agent.name for agent in state.present()}
    model, trials, full = state.scenario.energy, state.scenario.trials, power.full_resolution_adcs
    return Energy(
        adc_power_watts=power.whole.adc,
        radio_power_watts=power.whole.radio,
        total_power_watts=power.whole.total,
        worst_agent=None if power.worst_agent is None else names[power.worst_agent],
        sample_rate=power.sample_rate,
        assumptions=power.assumptions,
        adc_power_saved=1 - power.whole.adc / full if full else 0.0,
        full_bits=model.full_bits,
        adc_joules=trials * state.joules.adc,
        link_joules=trials * state.joules.radio,
        joules_per_bit=model.joules_per_bit,
        joules_per_bit_source=cost_source(model),
    )


def cost_source(model: EnergySettings) -> str:
    return "an assumption; set energy.joules_per_bit" if is_cost_assumed(model) else "the scenario"
