"""DQA-LMS, as published: diffusion LMS with β = g·σx² / (g·σx² + σq²)."""

import numpy as np

from ..adc.converter import Block
from ..adc.quantizer import Quantizer, distortion_factor
from ..numeric import Array, power
from ..signals.filters import RunningMean
from .base import Setup
from .dlms import Dlms


def compensation(quantizer: Quantizer, variance: float | Array) -> Array:
    """β for an input of this variance. The paper gives σq² no value; ρ reproduces its curves."""
    signal = quantizer.bussgang_gain(variance) * variance
    beta: Array = signal / (signal + distortion_factor(quantizer.bits))
    return beta


class DqaLms(Dlms):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._power = RunningMean(setup.forgetting)
        self._offline: float | Array | None = None
        if setup.quantizer is None:
            self._offline = 1.0
        elif setup.declared_variance is not None:
            self._offline = compensation(setup.quantizer, setup.declared_variance)

    def beta(self, block: Block) -> float | Array:
        if self._offline is not None:
            return self._offline
        quantizer = self.setup.quantizer
        assert quantizer is not None
        quantized_power = self._power.push(power(block.x.labels()), block.active)
        return compensation(quantizer, np.add(quantized_power, distortion_factor(quantizer.bits)))
