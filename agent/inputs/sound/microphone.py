"""One microphone, heard at a lower rate than its card's.

Speech leaves most bands of a 44.1 kHz card empty, and no rule can learn a filter in bands that x never
excites. Many cards take no lower rate, so the agent keeps only some of their samples. It does not filter
first: d is made from the thinned x, so aliasing does no harm, and it fills the bands that a filter would
empty again.
"""

import math
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from dqalms.numeric import Array
from dqalms.signals.source import USUAL_RATES, InputInfo

from .card import SoundCard, inspect_card
from .card_options import CardOptions


def inspect_microphone(options: CardOptions) -> InputInfo:
    """As `inspect_card`, but it takes every rate below its own too."""
    options.request(options.sample_rate)  # refuses a rate that no card has
    own = inspect_card(replace(options, sample_rate=0))
    if options.sample_rate > own.sample_rate:
        return inspect_card(options)
    if options.sample_rate:
        return replace(own, sample_rate=options.sample_rate, rates=())
    lower = (rate for rate in USUAL_RATES if rate < own.sample_rate)
    return replace(own, rates=tuple(sorted({*own.rates, *lower})))


class ThinnedCard(SoundCard):
    def __init__(
        self,
        options: CardOptions,
        sample_rate: float,
        taps: int,
        delay: int | None,
        reference: Sequence[float] = (),
    ) -> None:
        own = max(sample_rate, inspect_card(replace(options, sample_rate=0)).sample_rate)
        super().__init__(options, own, taps, delay, reference)
        self._stride = own / sample_rate  # 5.5125 from 44.1 kHz to 8 kHz
        self._given = 0

    def wait(self, count: int) -> float:
        return super().wait(self._frames(count))

    def read(self, count: int) -> tuple[Array, Array]:
        self.wait(count)
        x, d = self._feed.read(self._frames(count))
        moments = np.floor((self._given + np.arange(count)) * self._stride).astype(int)
        kept = moments - math.floor(self._given * self._stride)
        self._given += count
        return x[kept], d[kept]

    def _frames(self, count: int) -> int:
        """Of the card, that the next so many samples span."""
        return math.floor((self._given + count) * self._stride) - math.floor(self._given * self._stride)
