"""Diffusion LMS: e = d − β·wᴴx, h = w + μ·β·x·conj(e), with β = 1."""

import numpy as np

from ..adc.converter import Block
from ..numeric import Array, power
from ..signals.filters import DelayLine, RunningMean
from .base import Algorithm, Setup
from .fast_lms import BlockLms, worthwhile

# The normalised step is μ / (‖x‖² + REGULARISATION · taps · long-term power). With a tiny constant
# in place of the second term, noise in the pauses of speech would throw the estimate about.
REGULARISATION = 0.1
LONG_TERM = 1 - 2.0**-17


class Dlms(Algorithm):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._line = DelayLine(setup.shape[-1])
        self._long_term = RunningMean(LONG_TERM)
        # One agent with one trial works in Python's scalars: broadcasting would double a step's cost.
        self._alone = setup.shape[:2] == (1, 1)
        self._solver = BlockLms(setup.is_complex) if worthwhile(setup) else None

    def beta(self, block: Block) -> float | Array:
        return 1.0

    def load(self, block: Block, step_size: Array) -> None:
        x = self._line.push(block.x.samples)
        step = np.broadcast_to(step_size, block.x.samples.shape)
        if self.setup.normalised:
            floor = REGULARISATION * x.shape[-1] * self._long_term.push(power(block.x.samples), block.active)
            step = step / (np.vecdot(x, x).real + floor + 1e-200)
        if block.active is not None:
            step = step * block.active
        beta = self.beta(block)
        if self._solver is not None:
            root = np.sqrt(step)
            self._solver.load(x, root * beta, root * block.d.samples.conj())
            return
        # Then h = w + x·(target − slope·xᴴw). Time goes first, since rounds index by it.
        step = step * beta
        self._x = np.moveaxis(x, -2, 0)
        target, slope = step * block.d.samples.conj(), step * beta
        self._target: Array | list[complex]
        self._slope: Array | list[complex]
        if self._alone:
            self._target, self._slope = target.ravel().tolist(), slope.ravel().tolist()
        else:
            self._target = np.ascontiguousarray(np.moveaxis(target, -1, 0)[..., None])
            self._slope = np.moveaxis(slope, -1, 0)[..., None].astype(x.dtype, order="C")

    def adapt(self, w: Array, start: int, stop: int) -> Array:
        if self._solver is not None:
            return self._solver.adapt(w, start, stop)
        for i in range(start, stop):
            x = self._x[i]
            output = np.vdot(x, w).item() if self._alone else np.vecdot(x, w)[..., None]
            w = w + x * (self._target[i] - self._slope[i] * output)
        return w
