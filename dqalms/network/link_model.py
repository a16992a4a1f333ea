"""What a link does to an estimate: it may carry few bits, and it may lose a message."""

from collections.abc import Sequence

import numpy as np

from ..adc.quantizer import lloyd_max
from ..numeric import Array
from ..scenario.seeds import Stream, generator
from ..wire.estimates import KEYFRAME_BITS, KEYFRAME_PEAK, Frame, narrow, widen

KEYFRAME_EVERY = 16
_PAGE = 256  # rounds drawn at once, from a stream of their own, so that a latecomer draws the same


class Compressor:
    """Few bits on the link: an agent sends how h differs from the copy ĥ that its neighbours hold.

    A difference is Lloyd-Max quantized per real component, with labels as designed (rescaled ones diverge
    at one bit). Every KEYFRAME_EVERY rounds a whole frame replaces the copy, so that a newcomer, or a
    neighbour that missed a message, catches up unasked.
    """

    def __init__(self, like: Array) -> None:
        self.held = np.zeros_like(like)
        self._next: int | None = None

    def compress(self, h: Array, round_: int, bits: int) -> Frame:
        if round_ % KEYFRAME_EVERY == 0 or round_ != self._next:
            parts = h.view(float)
            scales = narrow(np.abs(parts).max(axis=-1, keepdims=True) * 1.01)
            codes = np.rint(parts * (KEYFRAME_PEAK / _divisor(scales)))
            frame = Frame(KEYFRAME_BITS, scales, codes.clip(-KEYFRAME_PEAK, KEYFRAME_PEAK).astype("<i2"))
        else:
            parts = (h - self.held).view(float)
            scales = narrow(np.sqrt(np.vecdot(parts, parts)[..., None] / parts.shape[-1]))
            frame = Frame(bits, scales, lloyd_max(bits).cells(parts / _divisor(scales)))
        self.held, self._next = frame.apply(self.held), round_ + 1
        return frame


def _divisor(scales: Array) -> Array:
    return widen(scales) + 1e-100


class LinkLoss:
    """A scenario's link loss: drawn from the seed for each link, direction and round."""

    def __init__(self, seed: int, probability: float, links: Sequence[tuple[int, int]]) -> None:
        """Each link is (sender, receiver)."""
        self._seed, self._probability, self._links = seed, probability, links
        self._page = -1
        self._lost: Array = np.zeros((_PAGE, len(links)), bool)

    def lost(self, round_: int) -> Array:
        page, row = divmod(round_, _PAGE)
        if page != self._page and self._probability:
            self._page = page
            for column, link in enumerate(self._links):
                draws = generator(self._seed, Stream.LINK_LOSS, *link, page).random(_PAGE)
                self._lost[:, column] = draws < self._probability
        lost: Array = self._lost[row]
        return lost
