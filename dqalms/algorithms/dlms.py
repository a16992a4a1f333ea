"""Diffusion LMS, which takes the quantized samples for the true ones."""

import numpy as np

from ..numeric import Array
from .lms_family import LmsRule


class Dlms(LmsRule):
    def update(self, w: Array, x: Array, d: Array) -> Array:
        """e = d − wᴴx, then h = w + μ·x·e*."""
        mu = self.step_size
        e = (d - np.vecdot(w, x))[..., None]
        h: Array = w + mu * x * e.conj()
        return h
