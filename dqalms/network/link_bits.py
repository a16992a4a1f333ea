"""Few bits on the link: an agent sends how h differs from the copy ĥ that its neighbours hold.

A difference is Lloyd-Max quantized per real component, with labels as designed (rescaled ones diverge
at one bit). Every KEYFRAME_EVERY rounds a whole frame replaces the copy, so that a newcomer, or a
neighbour that missed a message, catches up unasked.
"""

from dataclasses import dataclass

import numpy as np

from ..adc.quantizer import lloyd_max
from ..signals.source import Array

KEYFRAME_EVERY = 16
KEYFRAME_BITS = 16
_KEYFRAME_PEAK = 2 ** (KEYFRAME_BITS - 1) - 1


@dataclass(frozen=True)
class Frame:
    bits: int  # 1 to 8 for a difference; KEYFRAME_BITS for a whole frame
    scales: Array  # (..., 1), one per trial: the top 16 bits of a float32
    codes: Array  # (..., real components)

    def apply(self, held: Array) -> Array:
        """The new copy, from the old."""
        scales = _widen(self.scales)
        if self.bits == KEYFRAME_BITS:
            whole: Array = self.codes * (scales / _KEYFRAME_PEAK)
            return whole.view(held.dtype)
        updated: Array = held + (lloyd_max(self.bits).labels.take(self.codes) * scales).view(held.dtype)
        return updated


class Compressor:
    def __init__(self, like: Array) -> None:
        self.held = np.zeros_like(like)
        self._next: int | None = None

    def compress(self, h: Array, round_: int, bits: int) -> Frame:
        if round_ % KEYFRAME_EVERY == 0 or round_ != self._next:
            parts = h.view(float)
            scales = _narrow(np.abs(parts).max(axis=-1, keepdims=True) * 1.01)
            codes = np.rint(parts * (_KEYFRAME_PEAK / _divisor(scales)))
            frame = Frame(KEYFRAME_BITS, scales, codes.clip(-_KEYFRAME_PEAK, _KEYFRAME_PEAK).astype("<i2"))
        else:
            parts = (h - self.held).view(float)
            scales = _narrow(np.sqrt(np.vecdot(parts, parts)[..., None] / parts.shape[-1]))
            frame = Frame(bits, scales, lloyd_max(bits).cells(parts / _divisor(scales)))
        self.held, self._next = frame.apply(self.held), round_ + 1
        return frame


# The sender uses the scale as rounded for the wire. So coarse a grid also swallows the last-digit
# differences between machines, which would otherwise grow until sockets and simulator part.
def _narrow(scales: Array) -> Array:
    narrow: Array = ((scales.astype(np.float32).view(np.uint32) + 0x8000) >> 16).astype("<u2")
    return narrow


def _widen(scales: Array) -> Array:
    return (scales.astype(np.uint32) << 16).view(np.float32).astype(float)


def _divisor(scales: Array) -> Array:
    return _widen(scales) + 1e-100
