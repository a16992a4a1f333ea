"""What `dlms` and `dqa-lms` share, since both are LMS on the regressor β·x_Q: fast paths and theory."""

from typing import Any, ClassVar

import numpy as np

from ..adc.converter import Block
from ..numeric import Array
from .base import Setup, UpdateRule
from .fast_lms import choose_fast_path, suits_blocks
from .models import GaussianInput, StepBounds


class LmsRule(UpdateRule):
    """For a rule whose `update` is h = w + μ·β·x·conj(d − β·wᴴx), with any β."""

    _has_fast_paths: ClassVar[bool] = True

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        # The fast paths never call `update`, so they would silently ignore a variant's own.
        if "update" in vars(cls) and LmsRule not in cls.__bases__:
            cls._has_fast_paths = False

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.fast_path = choose_fast_path(setup) if self._has_fast_paths else None

    def betas_for(self, block: Block) -> float | Array:
        """β at each sample."""
        return 1.0

    @property
    def beta(self) -> Array:
        """This sample's, (agents, trials, 1)."""
        return self._betas[..., self.sample, None]

    def load(self, block: Block, step_size: Array) -> None:
        super().load(block, step_size)
        betas = self.betas_for(block)
        if self.fast_path is None:
            self._betas = np.broadcast_to(betas, self.steps.shape)
        else:
            self.fast_path.load(self.regressors, self.desired, self.steps, betas)

    def adapt(self, w: Array, start: int, stop: int) -> Array:
        if self.fast_path is None:
            return super().adapt(w, start, stop)
        return self.fast_path.adapt(w, start, stop)

    @classmethod
    def imports(cls, exchange_every: int, trials: int) -> list[str]:
        return ["scipy.linalg.blas"] * suits_blocks(exchange_every, trials)

    @classmethod
    def steady_beta(cls, source: GaussianInput) -> float:
        return 1.0

    @classmethod
    def step_bounds(cls, source: GaussianInput) -> StepBounds:
        """With R the covariance of β·x_Q, by Bussgang's model."""
        linear = total = source.variance  # the power that keeps x's colour, and all of it
        if (quantizer := source.quantizer) is not None:
            beta, seen = cls.steady_beta(source), source.variance_at_quantizer
            linear = (beta * float(quantizer.bussgang_gain(seen))) ** 2 * source.variance
            total = beta**2 * quantizer.output_power(seen) * source.variance / seen
        largest, trace = linear * source.colour + total - linear, source.taps * total
        if source.normalised:
            return StepBounds(2 * trace / largest, 2.0)
        return StepBounds(2 / largest, 2 / trace)
