"""Compute the energy that a run's ADCs and links use."""

import msgspec

from ..adc.consumption import adc_power, conversion_energy
from ..scenario.schema import EnergySettings
from .state import RunState

SI_PREFIXES = {"G": 1e9, "M": 1e6, "k": 1e3, "": 1, "m": 1e-3, "µ": 1e-6, "n": 1e-9, "p": 1e-12}


class Energy(msgspec.Struct, frozen=True):
    """A run's modelled energy. Joules are for all agents and trials, at each agent's final number of bits."""

    adc_power_watts: float
    adc_power_saved: float
    full_bits: int
    adc_joules: float
    link_joules: float
    joules_per_bit: float
    joules_per_bit_source: str


def energy_of(state: RunState) -> Energy:
    scenario, model = state.scenario, state.scenario.energy
    present = [agent.index for agent in state.present()]
    power = adc_power(scenario, present)
    full_power = len(present) * model.bandwidth * conversion_energy(model, "full")
    depths = scenario.each("adc.bits", [agent.index for agent in state.agents])
    adc_joules = scenario.trials * sum(
        scenario.iteration_at(agent.rounds) * conversion_energy(model, bits)
        for agent, bits in zip(state.agents, depths, strict=True)
    )
    assumed = model.joules_per_bit == EnergySettings().joules_per_bit
    return Energy(
        adc_power_watts=power,
        adc_power_saved=1 - power / full_power if full_power else 0.0,
        full_bits=model.full_bits,
        adc_joules=adc_joules,
        link_joules=8 * model.joules_per_bit * sum(agent.wire_bytes for agent in state.agents),
        joules_per_bit=model.joules_per_bit,
        joules_per_bit_source="an assumption; set energy.joules_per_bit" if assumed else "the scenario",
    )


def format_si(value: float, unit: str) -> str:
    """Format a value with a suitable SI prefix, such as "1.5 mW"."""
    prefix = next((prefix for prefix, scale in SI_PREFIXES.items() if value >= 0.9995 * scale), "")
    return f"{value / SI_PREFIXES[prefix]:.3g} {prefix}{unit}"


def sweep_caption(joules_per_bit: float, source: str) -> str:
    return f"Energy of the network for one trial; links at {format_si(joules_per_bit, 'J')} a bit ({source})"
