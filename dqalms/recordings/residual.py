"""What a response, held still, leaves of a recording's d."""

from collections.abc import Iterator
from contextlib import closing

import numpy as np

from ..numeric import Array
from ..signals.transform import convolved
from .streaming import stream
from .surveying import Recording

BLOCK = 2**17


def residual_blocks(recording: Recording, response: Array, delay: int) -> Iterator[Array]:
    """Yield d − wᴴx, block by block. It is NaN where d is missing, or any x that the taps reach."""
    taps, length = len(response), recording.info.length
    recent: Array = np.zeros(taps - 1, response.dtype)
    with closing(stream(recording, delay)) as source:
        for start in range(0, length, BLOCK):
            x, d = source.read(count := min(BLOCK, length - start))
            # The first `delay` samples of x come as missing. Like all before them, they count as zero.
            line = np.concatenate([recent, np.where(start + np.arange(count) < delay, 0, x)])
            recent, missing = line[count:], ~np.isfinite(line)
            output = convolved(np.where(missing, 0, line), response)[taps - 1 : taps - 1 + count]
            gaps = np.cumsum(np.append(0, missing))
            yield np.where(gaps[taps:] > gaps[:count], np.nan, d - output)
