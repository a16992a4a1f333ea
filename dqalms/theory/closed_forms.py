"""The paper's closed forms: its theory line, its stability bound and its operation counts."""

from dataclasses import dataclass

import numpy as np

from ..adc.converter import adc_quantizer
from ..adc.quantizer import distortion_factor
from ..algorithms.dqa_lms import compensation
from ..algorithms.vanvleck.normal_equations import normalised_unit
from ..scenario.schema import Scenario


@dataclass(frozen=True)
class StepBounds:
    """The largest stable step sizes for one agent, were it alone."""

    mean: float  # 2/λmax: the paper's bound, which holds only for the mean of w
    mean_square: float  # 2/trace(R): near which the MSD diverges


def theory_line(scenario: Scenario) -> float:
    """μM/N² · Σσv², as the paper prints it. The true small-step limit is half of this."""
    agents = range(scenario.network.nodes)
    steps, noises = (scenario.each(key, agents) for key in ("algorithm.step_size", "signal.noise_variance"))
    return float(np.dot(steps, noises)) * scenario.system.taps / len(agents) ** 2


def steady_beta(scenario: Scenario, agent: int) -> float:
    """The β at which an agent with a simulated input settles: 1, except in DQA-LMS."""
    pole, drive, bits, declared = (
        scenario.each(key, [agent])[0]
        for key in ("signal.correlation", "signal.input_variance", "adc.bits", "algorithm.variance")
    )
    quantizer = adc_quantizer(bits, scenario.adc.rescale_labels)
    if quantizer is None or scenario.algorithm.name != "dqa-lms":
        return 1.0
    auto_gain = scenario.adc.gain == "auto"
    if declared != "online":
        return float(compensation(quantizer, 1.0 if auto_gain else declared))
    output = quantizer.output_power(1.0 if auto_gain else drive / (1 - pole**2))
    return float(compensation(quantizer, output + distortion_factor(bits)))


def step_bounds(scenario: Scenario, agent: int) -> StepBounds:
    """For a simulated input, with R the covariance of β·x_Q by Bussgang's model.

    For vanvleck R is that of x itself. Its gradient is an average, so both bounds are the mean's.
    """
    own = scenario.for_agent(agent)
    taps = own.system.taps
    pole, drive, bits = (
        own.each(k, [0])[0] for k in ("signal.correlation", "signal.input_variance", "adc.bits")
    )
    variance = drive / (1 - pole**2)
    linear = total = variance  # the power that keeps x's colour, and all of it
    averages = own.algorithm.name == "vanvleck"
    if not averages and (quantizer := adc_quantizer(bits, own.adc.rescale_labels)) is not None:
        seen = 1.0 if own.adc.gain == "auto" else variance
        output = quantizer.output_power(seen)
        beta = steady_beta(scenario, agent)
        linear = (beta * float(quantizer.bussgang_gain(seen))) ** 2 * variance
        total = beta**2 * output * variance / seen
    size = min(taps, 256)  # λmax of a longer Toeplitz matrix is all but the same
    colour = pole ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    largest = linear * float(np.linalg.eigvalsh(colour)[-1]) + total - linear
    if averages:
        bound = 2 / largest * (total / normalised_unit(taps) if own.algorithm.normalised else 1)
        return StepBounds(bound, bound)
    if own.algorithm.normalised:
        return StepBounds(2 * taps * total / largest, 2.0)
    return StepBounds(2 / largest, 2 / (taps * total))


def operation_counts(taps: int, neighbourhood: int, bits: int | None) -> dict[str, int]:
    """Per node and sample, from the paper's table; `neighbourhood` counts the node itself.

    With `bits` None they are plain diffusion LMS's: the table without g and β.
    """
    shared = (2 + neighbourhood) * taps
    if bits is None:
        return {"multiplications": shared + 1, "additions": shared, "divisions": 0, "exponentials": 0}
    levels = 2**bits
    return {
        "multiplications": shared + 2 * levels + 6,
        "additions": shared + levels,
        "divisions": levels + 2,
        "exponentials": levels,
    }
