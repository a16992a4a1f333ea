"""An estimate in few bits, as it crosses a link. `network/link_bits.py` makes these."""

from dataclasses import dataclass

import numpy as np

from ..adc.quantizer import lloyd_max
from ..numeric import Array

KEYFRAME_BITS = 16
KEYFRAME_PEAK = 2 ** (KEYFRAME_BITS - 1) - 1


@dataclass(frozen=True)
class Frame:
    bits: int  # 1 to 8 for a difference; KEYFRAME_BITS for a whole frame
    scales: Array  # (..., 1), one per trial: the top 16 bits of a float32
    codes: Array  # (..., real components)

    def apply(self, held: Array) -> Array:
        """The new copy, from the old."""
        scales = widen(self.scales)
        if self.bits == KEYFRAME_BITS:
            whole: Array = self.codes * (scales / KEYFRAME_PEAK)
            return whole.view(held.dtype)
        updated: Array = held + (lloyd_max(self.bits).labels.take(self.codes) * scales).view(held.dtype)
        return updated


# The sender uses the scale as rounded for the wire. So coarse a grid also swallows the last-digit
# differences between machines, which would otherwise grow until sockets and simulator part.
def narrow(scales: Array) -> Array:
    narrowed: Array = ((scales.astype(np.float32).view(np.uint32) + 0x8000) >> 16).astype("<u2")
    return narrowed


def widen(scales: Array) -> Array:
    return (scales.astype(np.uint32) << 16).view(np.float32).astype(float)
