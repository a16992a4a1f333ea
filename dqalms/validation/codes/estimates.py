"""Define `Estimate`, a response as a batch of codes shows it, and combine and compare such estimates.

The shape and the gain are kept apart, since codes often show the one and not the other. A response spans
`lags`, which reach a little beyond the taps on both sides. In a batch, d is NaN at each unusable sample.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...numeric import Array

# An estimate may be off by this many times its variance. The error of a shape is a sum over many lags, and
# so stays nearer to its mean than that of a gain.
SHAPE_CHANCE, GAIN_CHANCE = 3.0, 12.0
MAX_GAIN_VARIANCE = 0.03  # a gain that is less certain is biased too, so that averaging would not mend it
RELATED_RATIO = 10.0  # x and d are related if the explained share is this many times what chance would give


@dataclass(frozen=True)
class Estimate:
    """A response as some codes show it. Variances are relative to its energy."""

    shape: Array  # the response over the lags, with an energy of 1
    variances: Array  # of each entry of the shape
    gain: float  # the norm of the response
    gain_variance: float  # infinite if the codes do not show the gain
    explained: float  # the fraction of the power of d that x explains
    count: int  # the samples behind it

    @property
    def has_gain(self) -> bool:
        return self.gain_variance < MAX_GAIN_VARIANCE

    @property
    def is_related(self) -> bool:
        """Whether d shows any trace of x."""
        return abs(self.explained) * self.count > RELATED_RATIO * len(self.shape)

    def disagreement(self, mean: "Estimate") -> float:
        """Return the misalignment from a mean that is at least as certain, beyond what chance explains."""
        shape = float(np.sum((self.shape - mean.shape) ** 2) - SHAPE_CHANCE * self.variances.sum())
        gain = 0.0
        if math.isfinite(self.gain_variance) and mean.has_gain:
            gain = math.log(self.gain / mean.gain) ** 2 - GAIN_CHANCE * self.gain_variance
        return max(shape, 0.0) + max(gain, 0.0)


def combined(estimates: Sequence[Estimate]) -> Estimate:
    """Return the mean of independent estimates, each weighted by 1 over its variance."""
    weights = np.array([1 / (each.variances.sum() + 1e-12) for each in estimates])
    weights /= weights.sum()
    shape = weights @ np.array([each.shape for each in estimates])
    variances = weights**2 @ np.array([each.variances for each in estimates])
    gain, gain_variance = math.nan, math.inf
    if known := [each for each in estimates if each.has_gain]:
        precisions = [1 / (each.gain_variance + 1e-12) for each in known]
        gain = math.exp(np.average([math.log(each.gain) for each in known], weights=precisions))
        gain_variance = 1 / sum(precisions)
    clearest = max(estimates, key=lambda each: abs(each.explained) * each.count)
    shape /= np.linalg.norm(shape)
    return Estimate(shape, variances, gain, gain_variance, clearest.explained, clearest.count)


def padded_for(x: Array, lags: range) -> Array:
    """Return x with zeros at both ends, so that its window n holds sample n's regressor, oldest first."""
    return np.pad(x, (lags.stop - 1, -lags.start))
