"""Hold the loops that Numba compiles. Each names the NumPy code that defines it, and is tested against it.

They are all in this file, because Numba's cache does not notice a change in another. Each is compiled for the
listed types when the file is imported, so that a running agent never waits for the compiler. Arrays are
contiguous, and indices are not checked.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np

from ..numeric import Array

Function = TypeVar("Function", bound=Callable[..., Any])

# The types of the arguments. An input may be read-only. A number in the name counts the dimensions.
INT, REAL = numba.int64, numba.float64
MASK1, REAL1, REAL2, COMPLEX1, COMPLEX2 = (
    numba.types.Array(kind, dimensions, "C", readonly=True)
    for kind, dimensions in ((numba.bool_, 1), (REAL, 1), (REAL, 2), (numba.c16, 1), (numba.c16, 2))
)
OUT_INT1, OUT_REAL1, OUT_COMPLEX1, OUT_COMPLEX2 = INT[::1], REAL[::1], numba.c16[::1], numba.c16[:, ::1]


def kernel(*signatures: tuple[Any, ...]) -> Callable[[Function], Function]:
    """Return a decorator that compiles a function for these types of arguments.

    Sums may be reordered, which lets the processor add several terms at once. The other options of `fastmath`
    must stay off, since they assume that there is no NaN, and so would hide a divergence.
    """
    decorator: Callable[[Function], Function] = numba.njit(
        list(signatures), cache=True, fastmath={"reassoc", "contract"}, error_model="numpy"
    )
    return decorator


@kernel(
    (OUT_REAL1, REAL1, REAL1, REAL1, REAL1, INT, INT),
    (OUT_COMPLEX1, COMPLEX1, COMPLEX1, REAL1, REAL1, INT, INT),
)
def lms(w: Array, line: Array, d: Array, mu: Array, beta: Array, start: int, stop: int) -> None:
    """Adapt w in place to the samples from `start` to `stop`, as `DqaLms.update` does.

    `line` holds x backwards in time, as in `DelayLine`. Reading w takes longer than the arithmetic, so one
    pass over the taps applies the steps of two samples, and filters the next two. The second output is then
    corrected for the first step, as in `BlockLms`.
    """
    taps, newest = len(w), len(d) - 1
    if (stop - start) % 2:
        x = line[newest - start :][:taps]
        w += mu[start] * beta[start] * (d[start] - beta[start] * (w.conjugate() * x).sum()).conjugate() * x
        start += 1
    if start == stop:
        return
    previous = line[newest - start - 1 :]
    first_step = second_step = 0 * d[0]
    for n in range(start, stop, 2):
        x = line[newest - n - 1 :]  # x[1:] is the regressor of sample n, and x that of sample n + 1
        first = second = overlap = 0 * first_step
        for k in range(taps):
            tap = w[k] + first_step * previous[k + 1] + second_step * previous[k]
            w[k] = tap
            first += tap.conjugate() * x[k + 1]
            second += tap.conjugate() * x[k]
            overlap += x[k + 1].conjugate() * x[k]
        first_step = mu[n] * beta[n] * (d[n] - beta[n] * first).conjugate()
        second += first_step.conjugate() * overlap
        second_step = mu[n + 1] * beta[n + 1] * (d[n + 1] - beta[n + 1] * second).conjugate()
        previous = x
    for k in range(taps):
        w[k] += first_step * previous[k + 1] + second_step * previous[k]


@kernel((REAL1, MASK1, REAL, REAL, REAL))
def running_mean(
    signal: Array, counts: Array, forgetting: float, total: float, weight: float
) -> tuple[Array, float, float]:
    """Return the result of `RunningMean.push`, and its new total and weight. No `counts` means all true."""
    mean = np.empty(len(signal))
    for n in range(len(signal)):
        if len(counts) == 0 or counts[n]:
            total = forgetting * total + signal[n]
            weight = forgetting * weight + 1
        mean[n] = total / weight
    return mean, total, weight


@kernel((REAL1, INT))
def window_sums(values: Array, length: int) -> Array:
    """Return the sum of every `length` consecutive values, as `window_sums` in `signals/filters.py` does."""
    sums = np.empty(len(values) - length + 1)
    for first in range(0, len(sums), length):
        part, window, later = sums[first : first + length], values[first:], values[first + length :]
        total = 0.0
        for k in range(length - 1, -1, -1):
            total += window[k]
            if k < len(part):
                part[k] = total
        total = 0.0
        for k in range(len(part) - 1):
            total += later[k]
            part[k + 1] += total
    return sums


@kernel((REAL1, REAL1, REAL1, REAL1, OUT_INT1))
def quantize(signal: Array, gain: Array, thresholds: Array, labels: Array, hits: Array) -> Array:
    """Return the gain times the label of each signal / gain, and count the cells in `hits`, as `Adc` does."""
    scaled, samples = signal * (1 / gain), labels[0] * gain
    hits[0] += len(signal)
    for j in range(len(thresholds)):
        threshold, label, above = thresholds[j], labels[j + 1], 0
        for n in range(len(samples)):
            samples[n] = label * gain[n] if scaled[n] > threshold else samples[n]
            above += scaled[n] > threshold
        hits[j] -= above
        hits[j + 1] += above
    return samples


@kernel((REAL,))
def _exp(z: float) -> float:
    """Return exp(z) for z ≤ 0, to within 1e-13. Unlike `math.exp`, it runs on several values at once."""
    z = max(z, -36.0) / 256
    series = 1 + z * (
        1 + z * (1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120 + z * (1 / 720 + z * (1 / 5040))))))
    )
    return series**256


@kernel((REAL1, REAL1, REAL1))
def bussgang_gain(variance: Array, thresholds: Array, labels: Array) -> Array:
    """Return the result of `Quantizer.bussgang_gain`."""
    exponent = -0.5 / variance
    middle = len(thresholds) // 2
    total = np.full(len(variance), labels[middle + 1] - labels[middle])
    for j in range(middle + 1, len(thresholds)):
        step, square = labels[j + 1] - labels[j], thresholds[j] ** 2
        for n in range(len(total)):
            total[n] += 2 * step * _exp(square * exponent[n])
    for n in range(len(total)):
        total[n] *= math.sqrt(exponent[n] * (-1 / math.pi))
    return total


@kernel((REAL2, REAL2))
def correlate(signals: Array, templates: Array) -> Array:
    """Return the result of `correlated`. Four sums at a time share each read of the template."""
    count = signals.shape[1] - templates.shape[1] + 1
    sums = np.zeros((len(templates), count))
    for row in range(len(templates)):
        signal, template, out = signals[row % len(signals)], templates[row], sums[row]
        for first in range(0, count - 3, 4):
            window = signal[first:]
            a = b = c = d = 0.0
            for k in range(len(template)):
                a += template[k] * window[k]
                b += template[k] * window[k + 1]
                c += template[k] * window[k + 2]
                d += template[k] * window[k + 3]
            out[first], out[first + 1], out[first + 2], out[first + 3] = a, b, c, d
        for first in range(count - count % 4, count):
            for k in range(len(template)):
                out[first] += template[k] * signal[first + k]
    return sums
