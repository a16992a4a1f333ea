"""The combination rules, by the names that `--weights` takes."""

from .adaptive import Adaptive
from .combination import CombinationRule, Metropolis, NoCooperation, RelativeDegree, Uniform

COMBINATIONS: dict[str, type[CombinationRule]] = {
    "metropolis": Metropolis,
    "uniform": Uniform,
    "relative-degree": RelativeDegree,
    "adaptive": Adaptive,
    "none": NoCooperation,
}
