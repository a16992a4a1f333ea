"""What a rule is told, and answers, when theory asks how it will behave."""

from dataclasses import dataclass

import numpy as np

from ..adc.quantizer import Quantizer

_LARGEST_MATRIX = 256  # λmax of a longer Toeplitz matrix is all but the same


@dataclass(frozen=True)
class GaussianInput:
    """One agent's simulated x, which is first-order autoregressive, and the settings that it meets."""

    taps: int
    pole: float
    variance: float
    quantizer: Quantizer | None
    auto_gain: bool
    declared_variance: float | None
    normalised: bool

    @property
    def variance_at_quantizer(self) -> float:
        return 1.0 if self.auto_gain else self.variance

    @property
    def colour(self) -> float:
        """λmax of the regressor's covariance, over x's variance: 1 for white input."""
        lags = np.arange(min(self.taps, _LARGEST_MATRIX))
        return float(np.linalg.eigvalsh(self.pole ** np.abs(np.subtract.outer(lags, lags)))[-1])


@dataclass(frozen=True)
class StepBounds:
    """The largest stable step sizes for one agent, were it alone."""

    mean: float  # 2/λmax: the paper's bound, which holds only for the mean of w
    mean_square: float  # 2/trace(R): near which the MSD diverges
