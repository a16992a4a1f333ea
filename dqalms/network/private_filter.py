"""What an agent's own samples say by themselves: a second filter s, which is never combined."""

import numpy as np

from ..adc.converter import Block
from ..algorithms import UpdateRule
from ..numeric import Array, power
from ..signals.filters import DelayLine

TRIED_SAMPLES = 64  # of a round, at most: more would cost as much as adapting, for each neighbour


class PrivateFilter:
    """Estimates have shape (rows, trials, taps), and each round is `adapt`, then any of `errors`."""

    def __init__(self, rule: UpdateRule, compensates: bool, start: Array) -> None:
        """`rule` is one of its own, since a rule may keep state."""
        self.rule, self._line = rule, DelayLine(start.shape[-1])
        self._next = self.s = self.w = start
        quantizer = rule.setup.quantizer
        # A rule that makes up for the quantizer does not predict d_Q by wᴴx_Q, but by about 1 − D of it.
        self._slope = 1 - quantizer.distortion if quantizer is not None and compensates else 1.0
        self._stride = -(-rule.setup.exchange_every // TRIED_SAMPLES)
        self.samples = len(range(0, rule.setup.exchange_every, self._stride))  # that `errors` covers
        self.is_idle = True  # whether this round had no samples to learn from

    def load(self, block: Block, step_size: Array) -> None:
        self.rule.load(block, step_size)
        self._block, self._regressors = block, self._line.push(self._slope * block.x.samples)

    def adapt(self, w: Array, start: int, stop: int, energy_limit: float) -> None:
        """Afterwards `s` and `w` are both as they stood before these samples."""
        if not np.vdot(self._next, self._next).real <= energy_limit:
            # A step that the network bears may be too long for an agent alone.
            sound = power(self._next).sum(axis=(1, 2), keepdims=True) <= energy_limit
            self._next = np.where(sound, self._next, w)
        self.s, self.w, self._next = self._next, w, self.rule.adapt(self._next, start, stop)
        tried, active = slice(start, stop, self._stride), self._block.active
        self._x, self._d = self._regressors[..., tried, :], self._block.d.samples[..., tried]
        self._active = None if active is None else active[0, 0, tried]  # all rows share their gaps
        self.is_idle = self._active is not None and not self._active.any()

    def restart(self, agents: Array, w: Array) -> None:
        """For the rows in this mask."""
        self._next = np.where(agents[:, None, None], w, self._next)

    def errors(self, estimates: Array, agents: Array) -> Array:
        """(rows, trials): the energy of each estimate's error, on this round's samples of these agents."""
        x, d = (self._x, self._d) if len(self._d) == 1 else (self._x[agents], self._d[agents])
        e = d - np.vecdot(estimates[..., None, :], x)
        if self._active is not None:
            e *= self._active
        energy: Array = np.vecdot(e, e).real
        return energy
