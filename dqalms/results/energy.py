"""What a run's ADCs and links cost."""

from ..adc.consumption import adc_power, conversion_energy
from ..scenario.schema import EnergySettings
from .outcome import Outcome


def energy_report(result: Outcome) -> dict[str, float | int | str]:
    """Joules are for the whole run, over all agents and trials, at each agent's final depth."""
    scenario, model = result.scenario, result.scenario.energy
    present = [agent.index for agent in result.present()]
    power = adc_power(scenario, present)
    full_power = len(present) * model.bandwidth * conversion_energy(model, "full")
    depths = scenario.each("adc.bits", [agent.index for agent in result.agents])
    adc_joules = scenario.trials * sum(
        scenario.iteration_at(agent.rounds) * conversion_energy(model, bits)
        for agent, bits in zip(result.agents, depths, strict=True)
    )
    assumed = model.joules_per_bit == EnergySettings().joules_per_bit
    return {
        "adc_power_watts": power,
        "adc_power_saved": 1 - power / full_power if full_power else 0.0,
        "full_bits": model.full_bits,
        "adc_joules": adc_joules,
        "link_joules": 8 * model.joules_per_bit * sum(agent.wire_bytes for agent in result.agents),
        "joules_per_bit": model.joules_per_bit,
        "joules_per_bit_source": "an assumption; set energy.joules_per_bit" if assumed else "the scenario",
    }
