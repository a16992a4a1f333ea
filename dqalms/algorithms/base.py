"""What every algorithm is given, and what it does."""

import abc
from dataclasses import dataclass
from typing import ClassVar

from ..adc.converter import Block
from ..adc.quantizer import Quantizer
from ..numeric import Array


@dataclass(frozen=True)
class Setup:
    """An algorithm's settings. It never learns an analog sample, a true variance or w_o."""

    shape: tuple[int, int, int]  # of w: (agents, trials, taps)
    is_complex: bool
    quantizer: Quantizer | None  # None at full resolution
    gain_follows_blocks: bool  # a real input, whose gain is each block's own RMS
    exchange_every: int
    normalised: bool
    forgetting: float
    declared_variance: Array | None  # (agents, 1, 1)
    memory: int


class Algorithm(abc.ABC):
    needs_auto_gain: ClassVar[bool] = False

    def __init__(self, setup: Setup) -> None:
        self.setup = setup

    @abc.abstractmethod
    def load(self, block: Block, step_size: Array) -> None:
        """Take the samples of the next few rounds, and do all the work that does not depend on w.

        `step_size` has shape (agents, 1, 1). Results must not depend on how a signal is cut into
        blocks, nor on which other agents and trials share the arrays, beyond rounding.
        """

    @abc.abstractmethod
    def adapt(self, w: Array, start: int, stop: int) -> Array:
        """h, a new array, from w and the loaded samples start to stop. Called once for each round."""
