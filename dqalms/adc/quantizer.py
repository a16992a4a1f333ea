"""Design the Lloyd-Max and the uniform quantizer for a unit Gaussian, and compute their Bussgang gain.

Both designs are from J. Max, "Quantizing for minimum distortion", IRE Transactions on Information Theory,
1960. The gain is from J. J. Bussgang, "Crosscorrelation functions of amplitude-distorted Gaussian signals",
MIT, 1952.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .. import compiled
from ..errors import InputError
from ..numeric import Array

MAX_BITS = 8
# Up to this many bits, a comparison with each threshold is faster than a binary search, whose branches cannot
# be predicted on noise.
MAX_COMPARED_BITS = 4


@dataclass(frozen=True, eq=False)
class Quantizer:
    """A scalar quantizer for a signal of unit variance. Get one from `lloyd_max`, and call it on an array.

    The real and imaginary parts of a complex signal each have variance 1/2, so for them the thresholds and
    labels are divided by √2.

    Attributes:
        bits: The number of bits, b.
        thresholds: The 2^b − 1 finite thresholds, in ascending order.
        labels: The 2^b output values, in ascending order.
        distortion: The mean squared error D of the labels as designed, before any rescaling.

    Examples:
        >>> quantizer = dqalms.lloyd_max(1)
        >>> quantizer([-0.3, 2.0]).round(3).tolist()
        [-0.798, 0.798]
    """

    bits: int
    thresholds: Array
    labels: Array
    distortion: float

    def __call__(self, signal: ArrayLike) -> Array:
        """Return the label of each sample, in an array of the same shape.

        Args:
            signal: Real or complex samples.
        """
        return self.quantize(np.asarray(signal))[0]

    def quantize(self, signal: Array) -> tuple[Array, Array]:
        """Return the labels and the cell indices of the samples.

        Args:
            signal: Real or complex samples.

        Returns:
            The labels, in the shape of `signal`, and the indices. For a complex signal, the indices of the
                real and imaginary parts alternate along the last axis.
        """
        if not np.iscomplexobj(signal):
            cells = self.cells(signal)
            return self.labels.take(cells), cells
        cells = self.cells(np.ascontiguousarray(signal, complex).view(float), math.sqrt(0.5))
        labels = (self.labels * math.sqrt(0.5)).take(cells)
        return labels.view(complex).reshape(signal.shape), cells

    def cells(self, values: Array, deviation: float = 1.0) -> Array:
        """Return the index of the cell in which each real value falls, for a signal of this deviation.

        Args:
            values: Real samples.
            deviation: The standard deviation by which the thresholds are scaled.
        """
        thresholds = self.thresholds * deviation
        if self.bits > MAX_COMPARED_BITS or values.size < 512:
            return np.searchsorted(thresholds, values)
        cells = np.zeros(values.shape, np.uint8)
        for threshold in thresholds:
            cells += (values > threshold).view(np.uint8)
        return cells

    def rescaled(self) -> "Quantizer":
        """Return a quantizer whose labels are multiplied by α = 1/√(1 − D), as in equation (5) of the paper.

        An input of unit power then gives an output of unit power.
        """
        return replace(self, labels=self.labels / math.sqrt(1 - self.distortion))

    def bussgang_gain(self, variance: ArrayLike) -> Array:
        """Return the Bussgang gain g = E[Q(x)·x*] / E[|x|²] for a Gaussian x, real or complex.

        This is equation (15) of the paper. Its sum over the cells is rearranged into a sum over the
        thresholds, and halved by symmetry.

        Args:
            variance: The variance of x, as a number or an array.

        Returns:
            The gain, in the shape of `variance`.

        Examples:
            >>> round(float(dqalms.lloyd_max(1).bussgang_gain(1.0)), 4)  # 2/π
            0.6366
        """
        variance = np.asarray(variance, float)
        if (kernels := compiled.kernels) and variance.ndim:
            gains = kernels.bussgang_gain(variance.ravel(), self.thresholds, self.labels)
            return np.reshape(gains, variance.shape)
        exponent = -0.5 / variance
        steps = np.diff(self.labels)
        middle = len(steps) // 2
        total = np.full(exponent.shape, steps[middle])
        for step, threshold in zip(steps[middle + 1 :], self.thresholds[middle + 1 :], strict=True):
            total += 2 * step * np.exp(threshold**2 * exponent)
        gain: Array = total * np.sqrt(exponent / -math.pi)
        return gain

    def output_power(self, variance: float) -> float:
        """Return the output power E[|Q(x)|²] for a Gaussian x.

        Args:
            variance: The variance of x.
        """
        return float(self.labels**2 @ _cell_probabilities(self.thresholds / math.sqrt(variance)))


def distortion_factor(bits: int) -> float:
    """Return ρ = (π√3/2)·2^(−2b), the paper's high-resolution approximation of the quantizer's distortion."""
    return math.pi * math.sqrt(3) / 2 * 4.0**-bits


@functools.cache
def lloyd_max(bits: int) -> Quantizer:
    """Return the quantizer with the least mean squared error for a Gaussian signal of unit variance.

    Args:
        bits: The number of bits, from 1 to 8.

    Returns:
        The Lloyd-Max quantizer.

    Raises:
        InputError: If `bits` is out of range.

    Examples:
        >>> dqalms.lloyd_max(2).thresholds.round(3).tolist()
        [-0.982, 0.0, 0.982]
    """
    if bits not in range(1, MAX_BITS + 1):
        raise InputError(f"there is no quantizer of {bits!r} bits: use 1 to {MAX_BITS}")
    from statistics import NormalDist

    # Start from the high-resolution optimum, whose density of thresholds is Gaussian of variance 3.
    levels = 2 ** int(bits)
    t = np.array([NormalDist(0, math.sqrt(3)).inv_cdf(j / levels) for j in range(1, levels)])
    # Newton's method puts each threshold midway between two labels; it is exact after 5 steps.
    for _ in range(8):
        density, mass, labels = _centroids(t)
        below = density * (t - labels[:-1]) / mass[:-1]  # d(label below t) / dt
        above = density * (labels[1:] - t) / mass[1:]
        jacobian = np.diag(2 - below - above) - np.diag(above[:-1], -1) - np.diag(below[1:], 1)
        t = t - np.linalg.solve(jacobian, 2 * t - labels[:-1] - labels[1:])
        t = (t - t[::-1]) / 2
    _, mass, labels = _centroids(t)
    t.flags.writeable = labels.flags.writeable = False  # the arrays are shared through the cache
    return Quantizer(int(bits), t, labels, float(1 - mass @ labels**2))


@functools.cache
def uniform(bits: int) -> Quantizer:
    """Return the quantizer of equal steps that has the least mean squared error for a unit Gaussian."""
    middles = np.arange(2**bits) - (2**bits - 1) / 2  # the labels, for a step of 1
    edges = middles[1:] - 0.5
    # The error falls with a longer step as long as E[Q(x)·x] exceeds E[Q(x)²].
    short, long = 0.0, 2.0
    for _ in range(60):
        step = (short + long) / 2
        mass = _cell_probabilities(step * edges)
        slope = np.exp(-((step * edges) ** 2) / 2).sum() / math.sqrt(2 * math.pi)
        short, long = (step, long) if slope > step * (mass @ middles**2) else (short, step)
    thresholds, labels = step * edges, step * middles
    thresholds.flags.writeable = labels.flags.writeable = False
    return Quantizer(bits, thresholds, labels, float(1 - mass @ labels**2))


def _centroids(thresholds: Array) -> tuple[Array, Array, Array]:
    """Return the Gaussian density at each threshold, and the probability and the mean of each cell."""
    density = np.exp(-(thresholds**2) / 2) / math.sqrt(2 * math.pi)
    mass = _cell_probabilities(thresholds)
    return density, mass, -np.diff(density, prepend=0, append=0) / mass


def _cell_probabilities(thresholds: Array) -> Array:
    """Return the probability of each cell, for symmetric thresholds.

    Only the lower half is computed, because erfc loses no digits there.
    """
    lower = thresholds[: len(thresholds) // 2 + 1]
    half = np.diff([0.0, *(math.erfc(-t / math.sqrt(2)) / 2 for t in lower)])
    return np.concatenate([half, half[::-1]])
