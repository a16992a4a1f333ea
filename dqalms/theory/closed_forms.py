"""Compute the paper's theoretical MSD line and its operation counts."""

import numpy as np

from ..scenario.schema import Scenario


def theory_line(scenario: Scenario) -> float:
    """Return μM/N² · Σσv², the MSD as the paper prints it. The true small-step limit is half of this."""
    agents = range(scenario.network.nodes)
    steps, noises = (scenario.each(key, agents) for key in ("algorithm.step_size", "signal.noise_variance"))
    return float(np.dot(steps, noises)) * scenario.system.taps / len(agents) ** 2


def operation_counts(taps: int, neighbourhood: int, bits: int | None) -> dict[str, int]:
    """Return the operations for one node and sample, from the paper's table.

    `neighbourhood` counts the node itself. If `bits` is None, the counts are those of plain diffusion LMS,
    which are the table's without g and β.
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
