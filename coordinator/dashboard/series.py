"""Curves and taps, thinned to what a screen can show. A page holds nothing but the latest of these."""

from typing import TypeAlias

import numpy as np

from dqalms.node.scoring import D_POWER, ERROR_POWER, MSD
from dqalms.numeric import Array, decibels, power
from dqalms.results.curve import Curve

MAX_POINTS = 400
MAX_TAPS = 256
GAIN_POINTS = 128
SPAN = 2400  # the sample rate over the lowest frequency shown: 20 Hz at 48 kHz

Series: TypeAlias = dict[str, list[float]]  # NaN, which is encoded as null, marks a gap


class Thinner:
    """Of one curve, up to the round `last`."""

    def __init__(self, curve: Curve, last: int, exchange_every: int) -> None:
        ends = curve.ends()
        self._ends = ends[: np.searchsorted(ends, last, side="right")]
        self._curve, self._every = curve, exchange_every

    def series(self, measure: str, first: int = 0, points: int = MAX_POINTS) -> Series:
        """`measure` is "msd", "fit", or "level" for a curve of one number."""
        start = int(np.searchsorted(self._ends, first, side="right"))
        if not len(ends := self._ends[start:]):
            return {"iteration": [], "db": []}
        # Bins lie on multiples of their width, so that the curve does not shimmer as it scrolls.
        width = 1 << (int(ends[-1] - first - 1) // points).bit_length()
        edges = np.flatnonzero(np.diff((ends - 1) // width, prepend=-1))
        means = self._curve.pooled(start + edges, len(self._ends)).reshape(len(edges), -1)
        levels = decibels(means)
        level = levels[:, D_POWER] - levels[:, ERROR_POWER] if measure == "fit" else levels[:, MSD]
        last_rounds = ends[np.append(edges[1:], len(ends)) - 1]
        return {"iteration": (last_rounds * self._every).tolist(), "db": level.round(2).tolist()}


def thinned_taps(learned: Array, true: Array | None) -> dict[str, object]:
    """Of a long response, the strongest tap of each stretch."""
    stretch = -(-len(learned) // MAX_TAPS)
    size = np.abs(learned if true is None else true)
    padded = np.pad(size, (0, -len(size) % stretch), constant_values=-1).reshape(-1, stretch)
    taps = np.arange(len(padded)) * stretch + padded.argmax(axis=1)

    def parts(response: Array) -> list[list[float]]:
        both = (response.real, response.imag)[: 1 + np.iscomplexobj(response)]
        return [[float(f"{value:.4g}") for value in part[taps].tolist()] for part in both]

    return {"tap": taps.tolist(), "learned": parts(learned), "true": None if true is None else parts(true)}


def gain_curve(response: Array, rate: float | None) -> dict[str, object]:
    """The mean power in bands of equal width: on a log axis, or if it is complex from −0.5 to 0.5."""
    size = max(2048, 1 << (2 * len(response) - 1).bit_length())
    if is_log := not np.iscomplexobj(response):
        powers, first = power(np.fft.rfft(response, size)), 0
        lowest = max(size // (4 * len(response)), size // SPAN, 1)
        starts = np.unique(np.geomspace(lowest, size // 2, GAIN_POINTS, endpoint=False).astype(int))
    else:
        powers, first = np.fft.fftshift(power(np.fft.fft(response, size))), -size // 2
        starts = np.arange(0, size, size // GAIN_POINTS)
    widths = np.diff(starts, append=len(powers))
    middles = (first + starts + (widths - 1) / 2) / size * (rate or 1)
    return {
        "frequency": [float(f"{each:.4g}") for each in middles.tolist()],
        "db": decibels(np.add.reduceat(powers, starts) / widths).round(1).tolist(),
        "is_log": is_log,
        "rate": rate,
    }
