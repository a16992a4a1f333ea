"""Compute how a quantizer changes the correlation of two jointly Gaussian signals, and undo that change.

A correlation c before the quantizer becomes F(c) after it. At one bit F(c) = (2/π)·arcsin(c): see J. H. Van
Vleck and D. Middleton, "The spectrum of clipped noise", Proceedings of the IEEE, 1966. For circular complex
signals, F acts on the real and the imaginary part separately.
"""

import functools
import math

import numpy as np

from .. import compiled
from ..numeric import Array
from .quantizer import Quantizer

_INTEGRATION_INTERVALS = 160
_MAX_ORDER = 511


@functools.cache
def correlation_table(quantizer: Quantizer) -> tuple[Array, Array]:
    """Return a table of c and F(c), both rising from −1 to 1, for signals of unit variance.

    By Price's theorem, dF/dc is the joint density summed over all pairs of thresholds, each weighted by the
    two steps between labels. The substitution c = sin θ removes the singularity at c = 1. See R. Price, "A
    useful theorem for nonlinear devices having Gaussian inputs", IRE Transactions on Information Theory,
    1958.
    """
    t, steps = quantizer.thresholds, np.diff(quantizer.labels)
    half = slice(len(t) // 2, None)  # the pair (−a, −b) contributes as much as (a, b)
    folded = steps[half] * np.where(t[half] > 0, 2, 1)
    apart, product = np.subtract.outer(t[half], t) ** 2 / 2, np.multiply.outer(t[half], t)

    def slope(theta: float) -> float:
        exponent = apart / math.cos(theta) ** 2 + product / (1 + math.sin(theta))
        return float(folded @ np.exp(-np.minimum(exponent, 200)) @ steps)

    # The points lie closer together near c = 1, where the F of a fine quantizer bends sharply.
    angles = math.pi / 2 * np.sin(np.linspace(0, math.pi / 2, _INTEGRATION_INTERVALS + 1))
    widths = np.diff(angles)
    nodes = angles[:-1, None] + widths[:, None] * (0.5 + np.array([-1, 1]) / math.sqrt(12))  # Gauss-Legendre
    rise = np.cumsum(widths * [slope(low) + slope(high) for low, high in nodes])
    before, after = (np.concatenate([-v[::-1], [0], v]) for v in (np.sin(angles[1:]), rise / rise[-1]))
    before.flags.writeable = after.flags.writeable = False  # the arrays are shared through the cache
    return before, after


def van_vleck_correction(quantizer: Quantizer, measured: Array) -> Array:
    """Return the correction F⁻¹(q) − q for normalised correlations q of quantized signals.

    It is 0 beyond ±1.
    """
    before, after = correlation_table(quantizer)
    parts = np.ascontiguousarray(measured).view(float)
    interpolate = kernels.interpolate if (kernels := compiled.kernels) else np.interp
    values = interpolate(parts.ravel(), after, before - after)
    correction: Array = values.reshape(parts.shape).view(measured.dtype)
    return correction


def quantized_covariance(quantizer: Quantizer, c: Array, first: Array, second: Array) -> Array:
    """Return E[Q(a)·conj(Q(b))] for Gaussian a and b with the standard deviations `first` and `second`.

    c is their correlation, of shape (..., lags), and the deviations have the shape (..., 1). The result is
    Mehler's power series in c, cut off where its terms vanish. For |c| above 0.99, that can cause an error of
    2%.
    """
    parts = np.ascontiguousarray(c).view(float)
    largest = float(np.clip(np.abs(parts).max(), 0.1, 0.999))
    order = min(_MAX_ORDER, math.ceil(math.log(1e-5) / math.log(largest)))
    terms = _hermite_weights(quantizer, first, order) * _hermite_weights(quantizer, second, order)
    total, square = np.zeros(parts.shape), parts**2
    for term in np.moveaxis(terms, -1, 0)[::-1]:
        total = total * square + term
    covariance: Array = (total * parts).view(c.dtype)
    return covariance


def _hermite_weights(quantizer: Quantizer, deviation: Array, order: int) -> Array:
    """Return E[Q(σu)·He_k(u)] / √k! for a unit Gaussian u and each odd k up to `order`, along a new last
    axis.
    """
    middle = len(quantizer.thresholds) // 2
    u = quantizer.thresholds[middle:] / deviation[..., None]
    steps = np.diff(quantizer.labels)[middle:] * np.where(quantizer.thresholds[middle:] > 0, 2, 1)
    older, function = np.zeros(u.shape), np.exp(-(u**2) / 2) / math.sqrt(2 * math.pi)
    weights = []
    for k in range(1, order + 1):
        if k % 2:
            weights.append(function @ steps / math.sqrt(k))
        older, function = function, (u * function - math.sqrt(k - 1) * older) / math.sqrt(k)
    return np.stack(weights, axis=-1)
