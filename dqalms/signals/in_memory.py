"""Arrays as a Source."""

import numpy as np

from ..numeric import Array


class ArraySource:
    def __init__(self, x: Array, d: Array) -> None:
        self._rest = np.stack([x, d])

    def read(self, count: int) -> tuple[Array, Array]:
        taken, self._rest = self._rest[:, :count], self._rest[:, count:]
        if taken.shape[1] < count:
            taken = np.pad(taken, ((0, 0), (0, count - taken.shape[1])), constant_values=np.nan)
        return taken[0], taken[1]
