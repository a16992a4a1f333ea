"""Where in time the response from x to d lies, from their cross-correlation."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..numeric import Array

# Noise alone exceeds 50 times its median energy in about one lag in half a million, and speech a
# little more often. The margin keeps a chance peak from being taken for a response.
SIGNIFICANT = 100.0
_COLOUR_LAGS = 2048

_Transform: TypeAlias = Callable[[Array, int], Array]


class LagFinder:
    """Gathers blocks of x and d, and gives a rough response at lags from -`reach` to `reach`."""

    def __init__(self, reach: int, block: int, is_complex: bool = False) -> None:
        self.reach = reach
        self._size = 1 << (block + reach - 1).bit_length()
        self._forward: _Transform = np.fft.fft if is_complex else np.fft.rfft
        self._back: _Transform = np.fft.ifft if is_complex else np.fft.irfft
        bins = self._size if is_complex else self._size // 2 + 1
        self._cross = np.zeros(bins, complex)
        self._auto = np.zeros(bins)
        self._pairs = np.zeros(reach + 1)  # how many products each lag has had

    def add(self, x: Array, d: Array) -> None:
        """One block of each, no longer than `block`. Missing samples count as zero."""
        spectrum = self._forward(np.nan_to_num(x), self._size)
        self._cross += self._forward(np.nan_to_num(d), self._size) * spectrum.conj()
        self._auto += np.abs(spectrum) ** 2
        self._pairs += np.maximum(len(x) - np.arange(self.reach + 1), 0)

    def energy(self, white: bool = False) -> Array:
        """The response's energy by lag, in proportion, with zero wherever chance could explain it.

        Shape (2·reach + 1,), with lag 0 in the middle. It is quicker for an x known to be `white`.
        """
        lags = np.arange(-self.reach, self.reach + 1)
        if not self._auto.any():
            return np.zeros(len(lags))
        response = self._back(self._cross if white else self._cross / self._colour(), self._size)
        energy = (
            np.abs(np.concatenate([response[self._size - self.reach :], response[: self.reach + 1]])) ** 2
        )
        # Far lags have had fewer products, and so less noise.
        noise = np.maximum(self._pairs[np.abs(lags)], 1) / self._pairs[0]
        floor = np.median((energy / noise)[:: 1 + self.reach // 2048]) * noise
        if not (energy > SIGNIFICANT * floor).any():
            return np.zeros(len(lags))
        return np.where(energy > SIGNIFICANT / 2 * floor, energy, 0.0)

    def _colour(self) -> Array:
        """x's smoothed spectrum, which would smear the response unless it were divided out."""
        width = min(_COLOUR_LAGS, int(self._pairs[0]) // 32)
        taper = np.zeros(self._size)
        taper[np.arange(-width, width + 1)] = np.hanning(2 * width + 1)
        spectrum = np.abs(self._forward(self._back(self._auto, self._size) * taper, self._size))
        floored: Array = spectrum + 0.001 * spectrum.mean()
        return floored


def place_taps(energy: Array, taps: int) -> int:
    """The delay that puts a response, given as energy from lag 0 on, well within `taps` taps."""
    total = np.concatenate([[0.0], np.cumsum(np.pad(energy, (0, taps)))])
    held = total[taps:] - total[:-taps]  # by delay
    best = int(held.argmax())
    good = held >= 0.999 * held[best]
    if good[0]:
        return 0
    if held[best] < 0.95 * total[-1]:
        # It does not fit. What seems to come before the onset is then mostly the smear of a path
        # that changes, so the taps are better spent after it.
        return max(0, best + onset(energy[best : best + taps]) - taps // 8)
    earliest = best - int(good[best::-1].argmin()) + 1
    latest = best + int(good[best:].argmin()) - 1
    # Tails fade slowly and onsets are sharp, so most of the room goes after the response.
    return latest - min((latest - earliest + 3) // 4, taps // 16)


def onset(energy: Array) -> int:
    """The first lag that comes near the peak. Of two like peaks, noise would pick now one, now the other."""
    return int((energy >= 0.4 * energy.max()).argmax())
