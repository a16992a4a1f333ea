"""Arrays as a Source."""

import numpy as np

from ..numeric import Array

CHANCE = 4.0  # standard errors; white noise's own mean is this far out once in 16,000 times


class ArraySource:
    def __init__(self, x: Array, d: Array) -> None:
        self._rest = np.stack([x, d])

    def read(self, count: int) -> tuple[Array, Array]:
        taken, self._rest = self._rest[:, :count], self._rest[:, count:]
        if taken.shape[1] < count:
            taken = np.pad(taken, ((0, 0), (0, count - taken.shape[1])), constant_values=np.nan)
        return taken[0], taken[1]


def remove_offsets(pair: Array) -> float:
    """Takes the means from x and d, (2, samples), in place. Returns the power of x about its mean.

    Signals whose means are only chance stay exactly as they are, since their owner may have centred them.
    """
    present = [signal[np.isfinite(signal)] for signal in pair]
    if not all(map(len, present)):
        return 0.0
    if any(abs(each.mean()) > CHANCE * each.std() / np.sqrt(len(each)) for each in present):
        pair -= np.array([[each.mean()] for each in present])
    return float(present[0].var())
