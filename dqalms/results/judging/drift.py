"""Whether the response slides in time, as it does when x and d have two clocks."""

import itertools
from collections.abc import Sequence

import numpy as np

from ...numeric import Array, power
from ...signals.transform import hermitian_spectrum
from .sums import Sums

FINE = 8  # steps in a sample, at which two responses are first compared
ALIKE = 0.7  # their correlation once lined up, below which they are not one response
AGREEING = 0.75  # of the weight: so many of the shifts must go the same way
SURE = 4.0  # standard errors


def drift(stretches: Sequence[Sums], responses: Sequence[Array]) -> float:
    """Samples of delay gained for each sample, from each stretch's own response; 0 if none shows."""
    size = 1 << (2 * stretches[0].lags - 1).bit_length()
    fitted = [
        ((sums.first + sums.stop) / 2, np.fft.fft(response, size), _x_spectrum(sums, size))
        for sums, response in zip(stretches, responses, strict=True)
    ]
    found, is_complex = [], np.iscomplexobj(responses[0])
    for (earlier, first, x_first), (later, second, x_second) in itertools.pairwise(fitted):
        # Only bands that both stretches heard can be compared.
        shift, weight = _shift(first, second, x_first * x_second / (x_first + x_second + 1e-300), is_complex)
        if weight > 0 and later > earlier:
            found.append((shift / (later - earlier), weight))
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


def _x_spectrum(sums: Sums, size: int) -> Array:
    tapered = sums.auto * np.cos(np.pi / 2 * np.arange(sums.lags) / sums.lags) ** 2
    return hermitian_spectrum(tapered, size).clip(0)


def _shift(first: Array, second: Array, heard: Array, is_complex: bool) -> tuple[float, float]:
    """How many samples later the second response lies, and how much that is worth."""
    size = len(first)
    omega, product = 2 * np.pi * np.fft.fftfreq(size), heard * second * first.conj()
    padded = np.insert(product, size // 2, np.zeros((FINE - 1) * size))
    correlation = np.fft.ifft(padded) * len(padded)
    if is_complex:  # a carrier offset turns the whole response, and that is no delay
        turn = np.exp(-1j * np.angle(correlation[np.abs(correlation).argmax()]))
        correlation, product = correlation * turn, product * turn
    likeness = correlation.real
    shift = float(np.fft.fftfreq(len(padded))[likeness.argmax()]) * size
    if not likeness.max() > ALIKE * np.sqrt(heard @ power(first)) * np.sqrt(heard @ power(second)):
        return 0.0, 0.0
    turned = product * np.exp(1j * omega * shift)  # one step of Newton's method finds the peak between steps
    sharpness = float(omega**2 @ turned.real)
    return (shift - float(omega @ turned.imag) / sharpness, sharpness) if sharpness > 0 else (0.0, 0.0)
