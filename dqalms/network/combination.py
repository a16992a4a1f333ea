"""The seam for combination rules: from h and the neighbours' copies to w. And the fixed rules.

A rule has two halves. On the coordinator, `design` gives each link its weight from the graph alone.
In each agent, `combine` runs once a round, on an object that lasts and so may keep state. The rules that
are built in do that for many agents at once, in `combine_all`.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..adc.converter import Block
from ..algorithms import UpdateRule
from ..numeric import Array, power
from ..plugins.enrolment import Rule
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


class Copies(NamedTuple):
    """One row for each link on which something sound came this round, by receiver and then by sender."""

    receivers: Array  # the row of h that heard it
    senders: Array  # the neighbour's index in the network, by which a rule can remember it
    weights: Array  # a_lk, as designed
    estimates: Array  # ĥ_l, (links, trials, taps)


class Heard(NamedTuple):
    """What came from the neighbours in one round. It holds only until the next."""

    pulled: Array  # Σ a_lk·ĥ_l, from one product for all of them
    weight: float | Array  # Σ a_lk
    copies: Callable[[], Copies]  # each by itself, which costs more


COMBINATIONS: "dict[str, type[CombinationRule]]" = {}  # by the names that `--weights` takes


class CombinationRule(Rule):
    exchanges: ClassVar[bool] = True  # whether the links carry anything
    is_fixed: ClassVar[bool] = True  # whether it keeps the designed weights, as `predict` assumes
    needs_private_filter: ClassVar[bool] = False
    private: PrivateFilter | None = None  # if it needs one, from when the agent first has a neighbour
    senders: Array  # the number, from 1, of the neighbour that sent each of this round's copies

    def __init_subclass__(cls, name: str | None = None, **keywords: Any) -> None:
        """With a name, it is a plug-in."""
        super().__init_subclass__(**keywords)
        if name is not None:
            cls.is_fixed = cls.combine is CombinationRule.combine
            cls.enrol(name, COMBINATIONS, {"__init__": (), "combine": ("h", "copies", "weights")})

    @staticmethod
    def design(own: int, neighbours: Sequence[int]) -> list[float]:
        """a_lk for each neighbour, from n_k and each n_l: the sizes of their neighbourhoods."""
        return [1 / max(own, size) for size in neighbours]

    def combine(self, h: Array, copies: Array, weights: Array) -> Array:
        """One agent's w, from its h (trials, taps), the copies heard (n, trials, taps) and their a_lk."""
        w: Array = h + np.tensordot(weights, copies - h, axes=1)
        return w

    def combine_all(self, h: Array, held: Array, heard: Heard) -> Array:
        """w = h + Σ a_lk·(ĥ_l − ĥ_k), as a new array (agents, trials, taps).

        `held` is ĥ_k, the copy of h that the neighbours hold. On links of full precision it is h, and
        this is the paper's w = Σ a_lk·h_l, where k keeps the weight of any neighbour that was not heard.
        """
        w: Array = h * (1 - heard.weight) if held is h else h - held * heard.weight
        w += heard.pulled
        return w

    def forget(self, sender: int) -> None:
        """Another process has taken this neighbour's place."""

    def weights_in_force(self) -> dict[int, float]:
        """The first agent's latest a_lk, by neighbour. Empty if they are as designed."""
        return {}


class Metropolis(CombinationRule):
    """a_lk = 1 / max(n_k, n_l), the design from which any rule starts unless it has its own."""


class Uniform(CombinationRule):
    @staticmethod
    def design(own: int, neighbours: Sequence[int]) -> list[float]:
        return [1 / own] * len(neighbours)


class RelativeDegree(CombinationRule):
    @staticmethod
    def design(own: int, neighbours: Sequence[int]) -> list[float]:
        total = own + sum(neighbours)
        return [size / total for size in neighbours]


class GivenMatrix(CombinationRule):
    """The scenario's `network.matrix` takes the place of the design."""


class NoCooperation(CombinationRule):
    exchanges = False
