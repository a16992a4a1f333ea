"""Find the levels and the correlations of Gaussian signals from the codes of fixed converters alone.

The share of the samples below a threshold tells how many standard deviations that threshold is from the mean.
For those thresholds, Price's theorem relates the covariance of two signals' labels to the signals' own
correlation. Statisticians call the result the polychoric correlation; see U. Olsson, "Maximum likelihood
estimation of the polychoric correlation coefficient", Psychometrika, 1979.

Arrays may have any leading axes, such as agents and trials.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..numeric import Array
from ..signals.codes import Converter

MIN_CROSSINGS = 10  # a threshold shows the level only if this many samples lie on each side of it
MIN_DISTANCE = 0.05  # standard deviations; a single threshold that is nearer to the mean shows no level
# The correlations of the table are the sines of these angles, which lie closer together near ±1.
_ANGLES = math.pi / 2 * np.sin(np.linspace(-math.pi / 2, math.pi / 2, 97))
CORRELATIONS = np.sin(_ANGLES)


def moments(converter: Converter, values: Array, weights: Array) -> Array:
    """Return the sums over the last axis from which `GaussianSignal.of` works.

    They are the count in each cell or, for an exact signal, the count, the sum and the sum of squares.
    """
    if not converter.thresholds:
        return np.stack([(weights * values**n).sum(axis=-1) for n in range(3)], axis=-1)
    cells = converter.cells(values)
    return np.stack([(weights * (cells == k)).sum(axis=-1) for k in range(len(converter.labels))], axis=-1)


@dataclass(frozen=True)
class GaussianSignal:
    """A Gaussian signal as its converter shows it. The last axis has length 1, or one entry a threshold."""

    z: Array  # each threshold, in standard deviations above the mean
    steps: Array  # the rise of the label at each threshold; empty for an exact signal
    label_mean: Array
    slope: Array  # the covariance of the label with the standardised signal
    label_variance: Array
    deviation: Array  # in the thresholds' units; NaN where the codes cannot tell it

    @staticmethod
    def of(converter: Converter, sums: Array) -> "GaussianSignal":
        """Describe a signal from its `moments`."""
        if not converter.thresholds:
            mean, square = np.split(sums[..., 1:] / (sums[..., :1] + 1e-300), 2, axis=-1)
            variance = np.maximum(square - mean**2, 1e-200)
            return GaussianSignal(sums[..., :0], np.zeros(0), mean, variance**0.5, variance, variance**0.5)
        from scipy.special import ndtri

        total, labels = sums.sum(axis=-1, keepdims=True) + 1e-300, converter.labels
        below = np.cumsum(sums, axis=-1)[..., :-1]
        z, steps = ndtri(np.clip(below / total, 1e-12, 1 - 1e-12)), np.diff(labels)
        mean = (sums / total) @ labels[:, None]
        variance = np.sum(sums / total * (labels - mean) ** 2, axis=-1, keepdims=True)
        slopes = steps * np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
        is_crossed = np.minimum(below, total - below) >= MIN_CROSSINGS
        deviation = _deviation(converter, z, slopes * is_crossed)
        return GaussianSignal(z, steps, mean, slopes.sum(axis=-1, keepdims=True), variance, deviation)

    @property
    def distortion(self) -> Array:
        """The fraction of the label's variance that is not proportional to the signal."""
        linear: Array = self.slope**2 / (self.label_variance + 1e-300)
        return np.asarray(1 - linear.clip(0, 1))


def _deviation(converter: Converter, z: Array, weights: Array) -> Array:
    """Return the standard deviation σ for which threshold = mean + σ·z, or NaN if that is undetermined."""
    t = np.array(converter.thresholds)
    with np.errstate(all="ignore"):
        if converter.assumes_zero_offset:
            return np.where((z * np.sign(t) > MIN_DISTANCE) & (weights > 0), t / z, np.nan)
        if len(t) == 1:
            return np.full(z.shape, converter.rms)
        weights = weights / weights.sum(axis=-1, keepdims=True)
        centred = z - np.sum(weights * z, axis=-1, keepdims=True)
        spread = np.sum(weights * centred**2, axis=-1, keepdims=True)
        return np.where(spread > 1e-6, np.sum(weights * centred * t, axis=-1, keepdims=True) / spread, np.nan)


def covariance_table(first: GaussianSignal, second: GaussianSignal) -> Array:
    """Return the covariance of two signals' labels at each of the CORRELATIONS, along the last axis.

    By Price's theorem, its derivative is the joint density summed over all pairs of thresholds, each
    weighted by the two steps between labels. The substitution c = sin θ removes the singularities at ±1.
    """
    if not (len(first.steps) and len(second.steps)):  # by Bussgang's theorem, it is then a straight line
        table: Array = first.slope * second.slope * CORRELATIONS
        return table
    middles = (_ANGLES[:-1] + _ANGLES[1:]) / 2
    sine, scale = np.sin(middles), -0.5 / np.cos(middles) ** 2
    b, density = second.z[..., None], 0.0
    for k, step in enumerate(first.steps):
        a = first.z[..., k, None, None]
        exponent = np.maximum((a * a + b * b - 2 * a * b * sine) * scale, -200)
        density = density + step * second.steps @ np.exp(exponent)
    # For an interval, cos θ·Δθ is replaced by the exact Δ(sin θ), which suits a fine converter too.
    widths = np.diff(CORRELATIONS) / np.cos(middles)
    rise = np.cumsum(density * widths, axis=-1) / (2 * math.pi)
    table = np.concatenate([np.zeros_like(rise[..., :1]), rise], axis=-1)
    return table - table[..., len(CORRELATIONS) // 2, None]


def correlation_of(covariance: Array, table: Array) -> Array:
    """Return the correlations, (..., lags), that give these covariances of the labels by this table.

    The real and the imaginary part of a complex covariance are treated separately.
    """
    parts = np.ascontiguousarray(covariance).view(float)
    rows = zip(parts.reshape(-1, parts.shape[-1]), table.reshape(-1, table.shape[-1]), strict=True)
    correlations = np.array([np.interp(values, row, CORRELATIONS) for values, row in rows])
    return correlations.reshape(parts.shape).view(covariance.dtype)
