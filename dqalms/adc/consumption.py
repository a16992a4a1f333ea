"""Compute the power that the ADCs consume, by equation (16) of the paper."""

from collections.abc import Iterable

from ..scenario.schema import Bits, EnergySettings, Scenario


def conversion_energy(model: EnergySettings, bits: Bits) -> float:
    """Return the energy in joules to convert one sample of x and one of d, which is 2·c·2^b."""
    return 2 * model.joules_per_step * 2.0 ** (model.full_bits if bits == "full" else bits)


def adc_power(scenario: Scenario, agents: Iterable[int] | None = None) -> float:
    """Return the total power in watts of these agents' ADCs, which is 2·c·B·2^b for each agent."""
    depths = scenario.each("adc.bits", list(range(scenario.network.nodes) if agents is None else agents))
    return scenario.energy.bandwidth * sum(conversion_energy(scenario.energy, bits) for bits in depths)
