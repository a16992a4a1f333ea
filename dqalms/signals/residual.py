"""What a response, held still, leaves of d."""

import numpy as np

from ..numeric import Array
from .transform import convolved


class Residual:
    """d − wᴴx, block by block. It is NaN where d is missing, or any x that the taps reach."""

    def __init__(self, response: Array, delay: int) -> None:
        """The first `delay` samples of x come as missing. Like all before them, they count as zero."""
        self._response, self._unknown = response, delay
        self._recent: Array = np.zeros(len(response) - 1, response.dtype)

    def push(self, x: Array, d: Array) -> Array:
        taps, count = len(self._response), len(x)
        line = np.concatenate([self._recent, np.where(np.arange(count) < self._unknown, 0, x)])
        self._recent, self._unknown = line[count:], self._unknown - count
        missing = ~np.isfinite(line)
        output = convolved(np.where(missing, 0, line), self._response)[taps - 1 : taps - 1 + count]
        so_far = np.cumsum(np.append(0, missing))
        return np.where(so_far[taps:] > so_far[:count], np.nan, d - output)
