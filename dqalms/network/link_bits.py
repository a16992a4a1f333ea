"""Few bits on the link: an agent sends how h differs from the copy ĥ that its neighbours hold.

A difference is Lloyd-Max quantized per real component, with labels as designed (rescaled ones diverge
at one bit). Every KEYFRAME_EVERY rounds a whole frame replaces the copy, so that a newcomer, or a
neighbour that missed a message, catches up unasked.
"""

import numpy as np

from ..adc.quantizer import lloyd_max
from ..numeric import Array
from ..wire.frames import KEYFRAME_BITS, KEYFRAME_PEAK, Frame, narrow, widen

KEYFRAME_EVERY = 16


class Compressor:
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
