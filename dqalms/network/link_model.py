"""Model a link that quantizes the estimates to a few bits, and that may lose messages."""

from collections.abc import Sequence

import numpy as np

from ..adc.quantizer import lloyd_max
from ..numeric import Array
from ..scenario.seeds import RandomStream, generator
from ..wire.estimates import KEYFRAME_BITS, KEYFRAME_PEAK, Frame, from_bfloat16, to_bfloat16

KEYFRAME_EVERY = 16
# Rounds that are drawn at once, from a random stream of their own, so that a late joiner draws the same.
_ROUNDS_PER_DRAW = 256


class Compressor:
    """Compresses an agent's estimate by sending how h differs from the copy ĥ that its neighbours hold.

    Each real component of the difference is Lloyd-Max quantized, with the labels as designed, because
    rescaled labels diverge at one bit. Every KEYFRAME_EVERY rounds a keyframe replaces the copy, so that a
    new neighbour, or one that missed a message, catches up without asking.

    Compare A. Koloskova, S. U. Stich and M. Jaggi, "Decentralized stochastic optimization and gossip
    algorithms with compressed communication", 2019.
    """

    def __init__(self, like: Array) -> None:
        self.neighbours_copy = np.zeros_like(like)
        self._next_round: int | None = None

    def compress(self, h: Array, round_: int, bits: int) -> Frame:
        if round_ % KEYFRAME_EVERY == 0 or round_ != self._next_round:
            parts = h.view(float)
            scales = to_bfloat16(np.abs(parts).max(axis=-1, keepdims=True) * 1.01)
            codes = np.rint(parts * (KEYFRAME_PEAK / _divisor(scales)))
            frame = Frame(KEYFRAME_BITS, scales, codes.clip(-KEYFRAME_PEAK, KEYFRAME_PEAK).astype("<i2"))
        else:
            parts = (h - self.neighbours_copy).view(float)
            scales = to_bfloat16(np.sqrt(np.vecdot(parts, parts)[..., None] / parts.shape[-1]))
            frame = Frame(bits, scales, lloyd_max(bits).cells(parts / _divisor(scales)))
        self.neighbours_copy, self._next_round = frame.apply(self.neighbours_copy), round_ + 1
        return frame


def _divisor(scales: Array) -> Array:
    return from_bfloat16(scales) + 1e-100


class LinkLoss:
    """Simulates lost messages, drawn from the scenario's seed for each link, direction and round."""

    def __init__(self, seed: int, probability: float, links: Sequence[tuple[int, int]]) -> None:
        """Simulate loss on these links, each of which is (sender, receiver)."""
        self._seed, self._probability, self._links = seed, probability, links
        self._draw_number = -1
        self._lost: Array = np.zeros((_ROUNDS_PER_DRAW, len(links)), bool)

    def lost(self, round_: int) -> Array:
        page, row = divmod(round_, _ROUNDS_PER_DRAW)
        if page != self._draw_number and self._probability:
            self._draw_number = page
            for column, link in enumerate(self._links):
                draws = generator(self._seed, RandomStream.LINK_LOSS, *link, page).random(_ROUNDS_PER_DRAW)
                self._lost[:, column] = draws < self._probability
        lost: Array = self._lost[row]
        return lost
