"""Where in time the response from x to d lies, from their cross-correlation."""

import numpy as np

from ..source import Array

# Noise alone exceeds 50 times its median energy in about one lag in half a million, and speech a
# little more often. The margin keeps a chance peak from being taken for a response.
SIGNIFICANT = 100.0
_COLOUR_LAGS = 128


class Correlator:
    """Gathers blocks of x and d, and gives a rough response at lags from -`reach` to `reach`."""

    def __init__(self, reach: int, block: int) -> None:
        self.reach = reach
        self._size = 1 << (block + reach - 1).bit_length()
        self._cross = np.zeros(self._size, complex)
        self._auto = np.zeros(self._size)
        self._pairs = np.zeros(reach + 1)  # how many products each lag has had

    def add(self, x: Array, d: Array) -> None:
        """One block of each, no longer than `block`. Missing samples count as zero."""
        spectrum = np.fft.fft(np.nan_to_num(x), self._size)
        self._cross += np.fft.fft(np.nan_to_num(d), self._size) * spectrum.conj()
        self._auto += np.abs(spectrum) ** 2
        self._pairs += np.maximum(len(x) - np.arange(self.reach + 1), 0)

    def energy(self) -> Array:
        """The response's energy by lag, in proportion, with zero wherever chance could explain it.

        Shape (2·reach + 1,), with lag 0 in the middle.
        """
        lags = np.arange(-self.reach, self.reach + 1)
        if not self._auto.any():
            return np.zeros(len(lags))
        # Dividing by x's smoothed spectrum undoes its colour, which would smear the response.
        distance = np.minimum(np.arange(self._size), np.arange(self._size, 0, -1))
        width = min(_COLOUR_LAGS, max(2, self._pairs[0] // 32))
        taper = np.where(distance < width, np.cos(np.pi / 2 * distance / width) ** 2, 0.0)
        colour = np.abs(np.fft.fft(np.fft.ifft(self._auto) * taper))
        response = np.fft.ifft(self._cross / (colour + 0.01 * colour.mean()))
        energy = np.abs(response[lags]) ** 2
        # Far lags have had fewer products, and so less noise.
        noise = np.maximum(self._pairs[np.abs(lags)], 1) / self._pairs[0]
        floor = np.median(energy / noise) * noise
        if not (energy > SIGNIFICANT * floor).any():
            return np.zeros(len(lags))
        return np.where(energy > SIGNIFICANT / 2 * floor, energy, 0.0)


def place_taps(energy: Array, taps: int) -> int:
    """The delay that puts a response, given as energy from lag 0 on, well within `taps` taps."""
    total = np.concatenate([[0.0], np.cumsum(np.pad(energy, (0, taps)))])
    held = total[taps:] - total[:-taps]  # by delay
    best = int(held.argmax())
    good = held >= 0.999 * held[best]
    if good[0]:
        return 0
    earliest = best - int(good[best::-1].argmin()) + 1
    latest = best + int(good[best:].argmin()) - 1
    # Tails fade slowly and onsets are sharp, so most of the room goes after the response. Some must
    # stay before it, even if that cuts the tail: clocks drift, and converters ring ahead of a peak.
    return max(0, latest - max((latest - earliest) // 4, taps // 16))
