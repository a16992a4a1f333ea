"""What the ADCs and the links cost."""

from collections.abc import Iterable

from .result import Result
from ..scenario.schema import Bits, Energy, Scenario


def conversion_energy(model: Energy, bits: Bits) -> float:
    """Joules for one sample of x and one of d: 2·c·2^b."""
    return 2 * model.joules_per_step * 2.0 ** (model.full_bits if bits == "full" else bits)


def adc_power(scenario: Scenario, agents: Iterable[int] | None = None) -> float:
    """Watts for these agents' ADCs, by the paper's model: 2·c·B·2^b each."""
    depths = scenario.each("adc.bits", list(range(scenario.network.nodes) if agents is None else agents))
    return scenario.energy.bandwidth * sum(conversion_energy(scenario.energy, bits) for bits in depths)


def energy_report(result: Result) -> dict[str, float | int | str]:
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
    assumed = model.joules_per_bit == Energy().joules_per_bit
    return {
        "adc_power_watts": power,
        "adc_power_saved": 1 - power / full_power if full_power else 0.0,
        "full_bits": model.full_bits,
        "adc_joules": adc_joules,
        "link_joules": 8 * model.joules_per_bit * sum(agent.wire_bytes for agent in result.agents),
        "joules_per_bit": model.joules_per_bit,
        "joules_per_bit_source": "an assumption; set energy.joules_per_bit" if assumed else "the scenario",
    }
