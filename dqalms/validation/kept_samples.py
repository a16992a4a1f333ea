"""Keep a bounded number of an input's samples, since no sums are sufficient for the likelihood of codes."""

import zlib
from collections import deque

import numpy as np

from ..numeric import Array

SAMPLES_PER_TAP, MIN_SAMPLES, MAX_SAMPLES = 2048, 2**16, 2**18
PIECES = 16  # of a recording that is too long to keep whole


class SampleKeeper:
    """Keeps the latest samples of a stream, or pieces that are spread evenly over a recording."""

    def __init__(self, taps: int, length: int) -> None:
        """Start empty. `length` is that of the recording, or 0 for a stream."""
        self._taps, self._position = taps, 0
        self._budget = min(max(SAMPLES_PER_TAP * taps, MIN_SAMPLES), MAX_SAMPLES)
        self._piece = self._budget // PIECES
        # The last piece ends with the recording, where a change would affect the response most.
        self._stride = (length - self._piece) // (PIECES - 1) if length > self._budget else 0
        self._blocks: deque[Array] = deque()
        self._count = 0

    def add(self, x: Array, d: Array, whole: Array | None) -> None:
        """Add samples. `whole` marks those whose d and whole regressor are present."""
        position = self._position + np.arange(len(x))
        self._position += len(x)
        place = position % self._stride if self._stride else position
        is_usable = (place >= self._taps - 1) & (True if whole is None else whole)
        block = np.stack([x, np.where(is_usable, d, np.nan)])
        if self._stride:
            block = block[:, (place < self._piece) & (position < PIECES * self._stride)]
        if block.size and np.any(is_usable | (x != 0)):  # a long gap must not displace the signal
            self._blocks.append(block)
            self._count += block.shape[1]
            while self._count - self._blocks[0].shape[1] >= self._budget:
                self._count -= self._blocks.popleft().shape[1]

    def packed(self) -> bytes:
        """Return the samples as `unpacked` reads them. Codes take few bytes once they are compressed."""
        samples = np.hstack([np.zeros((2, 0)), *self._blocks])[:, -self._budget :]
        samples[1, : self._taps - 1] = np.nan
        return zlib.compress(samples.astype("<f8").tobytes(), 1)


def unpacked(packed: bytes) -> Array:
    """Return x and d, of shape (2, samples), or raise ValueError. d is NaN where a sample cannot be used."""
    try:
        data = zlib.decompressobj().decompress(packed, 16 * MAX_SAMPLES) if packed else b""
    except zlib.error:
        raise ValueError("not compressed") from None
    x, d = samples = np.frombuffer(data, "<f8").reshape(2, -1)
    if not (np.abs(x) < 1e100).all() or (np.abs(d) >= 1e100).any():
        raise ValueError("not finite")
    return samples
