"""A system that drifts: w_o(i) = w_o(i − 1) + q(i), with q white and Gaussian.

An agent that joins late must see the same w_o as the others, without drawing all that came before. So the
walk is fixed at the ends of its blocks first, by halving (Lévy's construction), and filled in between them.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from ..numeric import Array
from ..scenario.schema import Scenario
from ..scenario.seeds import Stream, generator

BLOCK = 64
BLOCKS = 2**45  # more than any run has
_END, _FILLING = range(2)


class RandomWalk:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._end_of: Callable[[int], Array] = functools.lru_cache(2 * BLOCKS.bit_length())(self._end_after)

    def at(self, samples: Array) -> Array:
        """(samples, trials, taps): how far w_o has come by each of these, which ascend."""
        blocks, starts = np.unique(samples // BLOCK, return_index=True)
        parts = zip(blocks.tolist(), np.split(samples % BLOCK, starts[1:]), strict=True)
        return np.concatenate([self._block(block)[within] for block, within in parts])

    def _block(self, number: int) -> Array:
        free = np.cumsum(self._steps(BLOCK, _FILLING, number), axis=0)
        start, end = self._end_of(number), self._end_of(number + 1)
        bridge: Array = (
            start + free + (end - start - free[-1]) * (np.arange(1, BLOCK + 1) / BLOCK)[:, None, None]
        )
        return bridge

    def _end_after(self, blocks: int) -> Array:
        step: Array = self._steps(1, _END, blocks)[0]
        if blocks in (0, BLOCKS):
            return math.sqrt(blocks * BLOCK) * step
        half = blocks & -blocks  # the lowest set bit: how far away the two ends are that it lies between
        between = (self._end_of(blocks - half) + self._end_of(blocks + half)) / 2
        return np.asarray(between + math.sqrt(half * BLOCK / 2) * step)

    def _steps(self, count: int, *owner: int) -> Array:
        """(count, trials, taps) of q. The first trial is the same however many follow."""
        scenario = self._scenario
        steps: Array = np.empty((scenario.trials, count, scenario.system.taps), scenario.dtype)
        generator(scenario.seed, Stream.WALK, *owner).standard_normal(out=steps.view(float))
        return steps.swapaxes(0, 1) * math.sqrt(scenario.system.walk_variance / (1 + scenario.is_complex))
