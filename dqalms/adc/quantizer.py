"""The Lloyd-Max quantizer for a unit Gaussian, and its Bussgang gain."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numeric import Array

MAX_BITS = 8


@dataclass(frozen=True, eq=False)
class Quantizer:
    """Thresholds and labels for a real signal of unit variance.

    Calling it quantizes an array. The two parts of a complex signal have variance 1/2 each,
    so for them thresholds and labels are divided by √2.
    """

    bits: int
    thresholds: Array  # the 2^b − 1 finite ones, ascending
    labels: Array  # 2^b, ascending
    distortion: float  # mean squared error of the labels as designed, before any rescaling

    def __call__(self, signal: ArrayLike) -> Array:
        return self.quantize(np.asarray(signal))[0]

    def quantize(self, signal: Array) -> tuple[Array, Array]:
        """The labels, and the cell of each real part (re and im alternate on the last axis)."""
        if not np.iscomplexobj(signal):
            cells = self.cells(signal)
            return self.labels.take(cells), cells
        cells = self.cells(np.ascontiguousarray(signal, complex).view(float), math.sqrt(0.5))
        labels = (self.labels * math.sqrt(0.5)).take(cells)
        return labels.view(complex).reshape(signal.shape), cells

    def cells(self, values: Array, deviation: float = 1.0) -> Array:
        thresholds = self.thresholds * deviation
        if self.bits > 4 or values.size < 512:
            return np.searchsorted(thresholds, values)
        # A few comparisons beat a binary search, whose branches cannot be predicted on noise.
        cells = np.zeros(values.shape, np.uint8)
        for threshold in thresholds:
            cells += (values > threshold).view(np.uint8)
        return cells

    def rescaled(self) -> "Quantizer":
        """With labels times α = 1/√(1 − D), so that a unit input gives unit output power."""
        return replace(self, labels=self.labels / math.sqrt(1 - self.distortion))

    def bussgang_gain(self, variance: ArrayLike) -> Array:
        """g = E[Q(x)·x*] / E[|x|²] for Gaussian x; the same for real and complex signals.

        The paper's sum over cells is taken by parts, over thresholds, and folded by symmetry.
        """
        exponent = -0.5 / np.asarray(variance, float)
        steps = np.diff(self.labels)
        middle = len(steps) // 2
        total = np.full(exponent.shape, steps[middle])
        for step, threshold in zip(steps[middle + 1 :], self.thresholds[middle + 1 :], strict=True):
            total += 2 * step * np.exp(threshold**2 * exponent)
        gain: Array = total * np.sqrt(exponent / -math.pi)
        return gain

    def output_power(self, variance: float) -> float:
        """E[|Q(x)|²] for Gaussian x."""
        return float(self.labels**2 @ _cell_masses(self.thresholds / math.sqrt(variance)))


def distortion_factor(bits: int) -> float:
    """ρ, the high-resolution approximation of the distortion that the paper uses."""
    return math.pi * math.sqrt(3) / 2 * 4.0**-bits


@functools.cache
def lloyd_max(bits: int) -> Quantizer:
    """The minimum-distortion quantizer of 1 to 8 bits for a unit Gaussian."""
    if bits not in range(1, MAX_BITS + 1):
        raise InputError(f"a quantizer of {bits!r} bits is not offered: use 1 to {MAX_BITS}")
    from statistics import NormalDist

    # Start from the high-resolution optimum, whose density of thresholds is Gaussian of variance 3.
    levels = 2 ** int(bits)
    t = np.array([NormalDist(0, math.sqrt(3)).inv_cdf(j / levels) for j in range(1, levels)])
    for _ in range(8):  # Newton's method on "each threshold lies midway"; it is exact after 5 steps
        density, mass, labels = _centroids(t)
        below = density * (t - labels[:-1]) / mass[:-1]  # d(label below t) / dt
        above = density * (labels[1:] - t) / mass[1:]
        jacobian = np.diag(2 - below - above) - np.diag(above[:-1], -1) - np.diag(below[1:], 1)
        t = t - np.linalg.solve(jacobian, 2 * t - labels[:-1] - labels[1:])
        t = (t - t[::-1]) / 2
    _, mass, labels = _centroids(t)
    t.flags.writeable = labels.flags.writeable = False  # the cache shares them
    return Quantizer(int(bits), t, labels, float(1 - mass @ labels**2))


def _centroids(thresholds: Array) -> tuple[Array, Array, Array]:
    """The density at each threshold, and each cell's probability and mean."""
    density = np.exp(-(thresholds**2) / 2) / math.sqrt(2 * math.pi)
    mass = _cell_masses(thresholds)
    return density, mass, -np.diff(density, prepend=0, append=0) / mass


def _cell_masses(thresholds: Array) -> Array:
    """For symmetric thresholds. Only the lower half is computed, where erfc loses no digits."""
    lower = thresholds[: len(thresholds) // 2 + 1]
    half = np.diff([0.0, *(math.erfc(-t / math.sqrt(2)) / 2 for t in lower)])
    return np.concatenate([half, half[::-1]])
