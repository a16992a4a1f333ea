"""Two clocks: how fast the response from x to d slides in time, and how to delay x so that it holds still.

A drift is the delay that d gains on x in each sample: 50e-6 if d's clock is faster by 50 ppm.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..numeric import Array, power

HALF = 32  # samples on each side, from which one is interpolated. All but the top 5% of the band is exact.
CREEP = 0.02  # samples, by which the delay may change between two kernels that are faded into each other
LONGEST_PIECE = 4096
BEFORE, LAGS = 64, 256  # a glimpse covers so many lags, of which so many lie before the strongest
FINE = 8  # steps in a sample, at which two responses are first compared
ALIKE = 0.7  # their correlation once lined up, below which they are not one response
AGREEING = 0.75  # of the weight: so many of the shifts must go the same way
SURE = 4.0  # standard errors


class Glimpse(NamedTuple):
    """The response as one stretch of samples shows it."""

    at: float  # the stretch's middle
    spectrum: Array  # in the FFT's order
    heard: Array  # x's power at each frequency


def slid(x: Array, first: float, drift: float, count: int) -> Array:
    """x at the moments first + n·(1 − drift). It must reach HALF + 1 samples beyond them, at each end."""
    if not drift and first.is_integer():
        return x[int(first) : int(first) + count]
    length = int(np.clip(CREEP / max(abs(drift), 1e-9), 16, LONGEST_PIECE))
    result = np.empty(count, x.dtype)
    for start in range(0, count, length):
        size = min(length, count - start)
        whole, fraction = divmod(first + start * (1 - drift), 1)
        near = x[int(whole) - HALF : int(whole) + HALF + size]
        early, late = (np.correlate(near, _kernel(at), "valid") for at in (fraction, fraction - size * drift))
        result[start : start + size] = early + (late - early) * (np.arange(size) / size)
    return result


def _kernel(fraction: float) -> Array:
    """A sinc in a Hann window."""
    apart = np.arange(-HALF, HALF + 1) - fraction
    kernel: Array = np.sinc(apart) * np.cos(np.pi / 2 * (apart / HALF).clip(-1, 1)) ** 2
    return kernel


def glimpse(at: float, x: Array, d: Array, strongest: int = 0) -> Glimpse:
    """Around the lag `strongest`, which is short beside the samples."""
    size, fade = 1 << (len(x) + LAGS + abs(strongest)).bit_length(), np.hanning(len(x)) ** 0.5
    x_spectrum, d_spectrum = np.fft.fft(np.nan_to_num([x, d]) * fade, size)
    lags = np.arange(-LAGS // 2, LAGS // 2)
    auto = np.fft.ifft(power(x_spectrum))[lags] * np.hanning(LAGS + 1)[:-1]
    cross = np.fft.ifft(d_spectrum * x_spectrum.conj())[(strongest - BEFORE + np.arange(LAGS)) % size]
    edges = np.minimum(np.minimum(np.arange(LAGS), np.arange(LAGS)[::-1]) / (BEFORE / 2), 1)
    heard = np.abs(np.fft.fft(auto, 2 * LAGS))
    return Glimpse(at, np.fft.fft(cross * edges, 2 * LAGS) / (heard + 1e-3 * heard.mean() + 1e-300), heard)


def shift(first: Glimpse, second: Glimpse, is_complex: bool = False) -> tuple[float, float]:
    """How many samples later the second response lies, and how much that is worth: 0 if they are not one."""
    # Only bands that both stretches heard can be compared.
    size, heard = len(first.spectrum), first.heard * second.heard / (first.heard + second.heard + 1e-300)
    omega, product = 2 * np.pi * np.fft.fftfreq(size), heard * second.spectrum * first.spectrum.conj()
    padded = np.insert(product, size // 2, np.zeros((FINE - 1) * size))
    correlation = np.fft.ifft(padded) * len(padded)
    if is_complex:  # a carrier offset turns the whole response, and that is no delay
        turn = np.exp(-1j * np.angle(correlation[np.abs(correlation).argmax()]))
        correlation, product = correlation * turn, product * turn
    likeness = correlation.real
    coarse = float(np.fft.fftfreq(len(padded))[likeness.argmax()]) * size
    if not likeness.max() > ALIKE * np.sqrt(heard @ power(first.spectrum)) * np.sqrt(
        heard @ power(second.spectrum)
    ):
        return 0.0, 0.0
    turned = product * np.exp(1j * omega * coarse)  # one step of Newton's method finds the peak between steps
    sharpness = float(omega**2 @ turned.real)
    return (coarse - float(omega @ turned.imag) / sharpness, sharpness) if sharpness > 0 else (0.0, 0.0)


def steady_drift(glimpses: Sequence[Glimpse], is_complex: bool = False) -> float:
    """From each glimpse to the next; 0 unless most show the same."""
    found = []
    for earlier, later in itertools.pairwise(glimpses):
        samples, weight = shift(earlier, later, is_complex)
        if weight > 0 and later.at > earlier.at:
            found.append((samples / (later.at - earlier.at), weight))
    if len(found) < 3:
        return 0.0
    rates, weights = np.array(sorted(found)).T
    weights = np.minimum(weights, np.median(weights))  # so that no one loud pair decides
    rate = np.interp(0.5, (np.cumsum(weights) - weights / 2) / weights.sum(), rates)
    scatter = 1.5 * np.median(np.abs(rates - rate))  # the standard deviation, were they Gaussian
    agreeing = weights[rates * rate > 0].sum() / weights.sum()
    if agreeing < AGREEING or abs(rate) < SURE * scatter / np.sqrt(len(rates)):
        return 0.0
    near = np.abs(rates - rate) <= 3 * scatter + 1e-3 * abs(rate)
    return float(np.average(rates[near], weights=weights[near])) if near.any() else float(rate)
