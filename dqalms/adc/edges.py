"""Tells steps, square waves and pulses from sounds and noise. Emphasis and `vanvleck` both fail on them."""

import numpy as np

from ..numeric import Array, power
from ..signals.filters import RunningMean

# Of the changes from one sample to the next, the largest eighth in each gain block hold half of the energy
# if x is Gaussian, and two thirds if it is speech. Edges hold nearly all.
EDGY = 0.8
FORGETTING = 1 - 1 / 1024  # per gain block: a few seconds of sound


class EdgeMeter:
    def __init__(self) -> None:
        self._last: Array | None = None
        self._means = RunningMean(FORGETTING)

    def push(self, blocks: Array) -> Array:
        """For each row of x, (gain blocks, samples): whether x has been mostly edges up to its end."""
        x = blocks.ravel()
        changes = x - np.concatenate([x[:1] if self._last is None else self._last, x[:-1]])
        self._last = x[-1:].copy()
        changes[~np.isfinite(changes)] = 0
        energies = power(changes).reshape(blocks.shape)
        energies.sort()
        sums = np.stack([energies[:, -blocks.shape[1] // 8 :].sum(axis=-1), energies.sum(axis=-1)])
        largest, total = self._means.push(sums)
        edgy: Array = largest > EDGY * total
        return edgy
