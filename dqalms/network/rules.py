"""List the built-in combination rules, and run a user's rule through the same interface."""

import numpy as np

from ..numeric import Array
from .adaptive import AdaptiveWeights
from .combination import (
    COMBINATIONS,
    CombinationRule,
    GivenMatrix,
    Metropolis,
    NeighbourEstimates,
    NoCooperation,
    RelativeDegree,
    Uniform,
)

__all__ = ["COMBINATIONS", "CombinationRule", "combination_rule_for"]

COMBINATIONS |= {
    "metropolis": Metropolis,
    "uniform": Uniform,
    "relative-degree": RelativeDegree,
    "adaptive": AdaptiveWeights,
    "none": NoCooperation,
    "matrix": GivenMatrix,
}


def combination_rule_for(kind: type[CombinationRule], agents: int) -> CombinationRule:
    return PerAgentRule(kind, agents) if kind.combine is not CombinationRule.combine else kind()


class PerAgentRule(CombinationRule):
    """Runs a user's combination rule with one instance for each agent, so that it can keep state
    on `self`.
    """

    def __init__(self, kind: type[CombinationRule], agents: int) -> None:
        self._rules = [kind() for _ in range(agents)]

    def combine_all(self, h: Array, held: Array, heard: NeighbourEstimates) -> Array:
        w, copies = h.copy(), heard.copies()
        starts = np.searchsorted(copies.receivers, np.arange(len(h) + 1))
        for row in np.flatnonzero(np.diff(starts)):
            rule, links = self._rules[row], slice(starts[row], starts[row + 1])
            rule.senders = copies.senders[links] + 1
            # On quantized links, only the differences between copies are free of the links' quantization
            # error.
            estimates = copies.estimates[links] + (h[row] - held[row])
            answer = rule.combine(h[row].copy(), estimates, copies.weights[links].copy())
            w[row] = rule.checked("combine", answer, h[row])
        return w
