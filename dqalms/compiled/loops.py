"""Hold the loops that Numba compiles. Each names the NumPy code that defines it, and is tested against it.

They are all in this file, because Numba's cache does not notice a change in another. Each is compiled for the
listed types when the file is imported, so that a running agent never waits for the compiler. Arrays are
contiguous, and indices are not checked.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from ..numeric import Array

Function = TypeVar("Function", bound=Callable[..., Any])

# The types of the arguments. An input may be read-only. A number in the name counts the dimensions.
INT, REAL = numba.int64, numba.float64
TUPLE: Any = numba.types.UniTuple
MASK1 = numba.types.Array(numba.bool_, 1, "C", readonly=True)
REAL1, REAL2, COMPLEX1, COMPLEX2, COMPLEX3 = (
    numba.types.Array(kind, dimensions, "C", readonly=True)
    for kind, dimensions in ((REAL, 1), (REAL, 2), (numba.c16, 1), (numba.c16, 2), (numba.c16, 3))
)
OUT_INT1, OUT_REAL1, OUT_COMPLEX1, OUT_COMPLEX2 = INT[::1], REAL[::1], numba.c16[::1], numba.c16[:, ::1]

MAX_THRESHOLDS = 15  # those of 4 bits; a loop of fixed length can compare several samples at once


def kernel(*signatures: tuple[Any, ...]) -> Callable[[Function], Function]:
    """Return a decorator that compiles a function for these types of arguments.

    Sums may be reordered, which lets the processor add several terms at once. The other options of `fastmath`
    must stay off, since they assume that there is no NaN, and so would hide a divergence.
    """
    flags: Any = {"reassoc", "contract"}
    decorator = numba.njit(list(signatures), cache=True, fastmath=flags, error_model="numpy")
    return cast("Callable[[Function], Function]", decorator)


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
    table = np.full(MAX_THRESHOLDS, np.inf)
    table[: len(thresholds)] = thresholds
    samples, cells = np.empty(len(signal)), np.empty(len(signal), np.uintp)
    for n in range(len(signal)):
        scaled, cell = signal[n] * (1 / gain[n]), 0
        for j in range(MAX_THRESHOLDS):
            cell += scaled > table[j]
        cells[n] = cell
    for n in range(len(signal)):
        samples[n] = labels[cells[n]] * gain[n]
        hits[cells[n]] += 1
    return samples


@kernel((REAL,))
def _exp(z: float) -> float:
    """Return exp(z) for z ≤ 0, to within 1e-13. Unlike `math.exp`, it runs on several values at once."""
    z = max(z, -36.0) / 256
    tail = 1 / 24 + z * (1 / 120 + z * (1 / 720 + z * (1 / 5040)))
    return (1 + z * (1 + z * (1 / 2 + z * (1 / 6 + z * tail)))) ** 256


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


@kernel((OUT_COMPLEX2, COMPLEX3, REAL))
def add_spectra(sums: Array, frames: Array, kept: float) -> None:
    """Update Welch's sums in place, as `StatisticsAccumulator._add_spectra` does."""
    for frame in frames:
        x, d = frame[0], frame[1]
        for k in range(len(x)):
            sums[0, k] = kept * sums[0, k].real + x[k].real ** 2 + x[k].imag ** 2
            sums[1, k] = kept * sums[1, k].real + d[k].real ** 2 + d[k].imag ** 2
            sums[2, k] = kept * sums[2, k] + x[k].conjugate() * d[k]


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


@kernel((REAL1, REAL1, REAL1))
def interpolate(values: Array, grid: Array, table: Array) -> Array:
    """Return `np.interp(values, grid, table)` for a grid from −1 to 1. An index replaces the search."""
    starts = np.zeros(4 * len(grid), np.intp)  # for each equal part of the range, the point at its start
    scale, point = (len(starts) - 1) / 2, 0
    for part in range(len(starts)):
        while point < len(grid) - 2 and grid[point + 1] <= part / scale - 1:
            point += 1
        starts[part] = point
    slopes = np.diff(table) / np.diff(grid)
    result = np.full(len(values), np.nan)
    for n in range(len(values)):
        if not math.isnan(values[n]):
            value = min(max(values[n], -1.0), 1.0)
            point = starts[int((value + 1) * scale)]
            while grid[point + 1] < value:
                point += 1
            result[n] = table[point] + slopes[point] * (value - grid[point])
    return result


@kernel((REAL1, REAL1, REAL1, REAL1, REAL1, REAL))
def centred_rows(
    line: Array, beta: Array, d: Array, weights: Array, earlier_mean: Array, pull: float
) -> tuple[Array, Array]:
    """Return the result of `centred_rows` in `algorithms/drls.py`."""
    count, taps = len(d), len(line) - len(d) + 1
    rows, mean = np.empty((count, taps + 1)), np.zeros(taps + 1)
    shares = weights / weights.sum()
    for n in range(count):
        x, factor = line[count - 1 - n :], shares[n] * beta[n]
        for k in range(taps):
            mean[k] += factor * x[k]
        mean[taps] += shares[n] * d[n]
    centre = mean + pull * (earlier_mean - mean)
    for n in range(count):
        x, row, root, factor = line[count - 1 - n :], rows[n], math.sqrt(weights[n]), beta[n]
        for k in range(taps):
            row[k] = root * (factor * x[k] - centre[k])
        row[taps] = root * (d[n] - centre[taps])
    return rows, mean


@kernel((COMPLEX2, COMPLEX2))
def filter_partitions(w: Array, x: Array) -> tuple[Array, Array]:
    """Return Σ W_p·X_p and Σ|X_p|², as in `DqaFdaf.update_block`."""
    output, x_power = np.zeros(w.shape[1], np.complex128), np.zeros(w.shape[1])
    for p in range(len(w)):
        for k in range(len(output)):
            output[k] += w[p, k] * x[p, k]
            x_power[k] += x[p, k].real ** 2 + x[p, k].imag ** 2
    return output, x_power


@kernel((OUT_COMPLEX2, COMPLEX2, REAL1, COMPLEX1))
def update_partitions(w: Array, x: Array, mu: Array, e: Array) -> None:
    """Add μ·conj(X_p)·E to each W_p, as in `DqaFdaf.update_block`."""
    step = mu * e
    for p in range(len(w)):
        for k in range(len(step)):
            w[p, k] += x[p, k].conjugate() * step[k]


@kernel((REAL1, COMPLEX1, REAL, REAL, TUPLE(REAL[:, :, ::1], 5), TUPLE(REAL, 4)))
def band_steps(
    s: Array,
    e: Array,
    block_energy: float,
    share: float,
    state: tuple[Array, ...],
    constants: tuple[float, ...],
) -> Array:
    """Return μ, and update the state of one agent in place, as `BandSteps.step` does."""
    x_energy, d_energy, error_power, uncertainty, learned = [each[0, 0] for each in state]
    forgetting, leakage, tiny, partitions = constants
    x_energy += s.mean() * share / 2
    d_energy += block_energy
    prior = d_energy[0] / (x_energy[0] + tiny)
    ps = uncertainty * prior * s
    floor = leakage * ps.mean() + tiny
    mu = np.empty(len(s))
    for k in range(len(s)):
        error_power[k] += (1 - forgetting) * ((e[k].real ** 2 + e[k].imag ** 2) / share - error_power[k])
        mu[k] = uncertainty[k] * prior / (ps[k] / 4 + np.maximum(error_power[k], ps[k] / 2) + floor)
        fraction = mu[k] * s[k] * (share / (2 * partitions))
        uncertainty[k] *= 1 - fraction
        learned[k] += fraction
    return mu
