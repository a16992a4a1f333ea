"""Least squares from the sums, and how far it can be trusted at each frequency.

Short filters are solved exactly. Long ones use conjugate gradients, and take their uncertainty from x's
spectrum, since for them R is all but diagonal in frequency.
"""

import functools

import numpy as np

from ..numeric import Array, power
from ..signals.transform import hermitian_spectrum
from .statistics import CorrelationSums

DENSE_LAGS = 700
MOST_ITERATIONS = 150
FEW_ITERATIONS = 30  # where only the size of the error matters, or a start for a better answer
SETTLED = 1e-13  # of the energy that there was to explain: the sums are no more exact than that
WELL_POSED = 10.0  # times the ridge: an R whose eigenvalues all lie above this is solved with none
ROUNDING = 1e-13  # of x's energy: the least ridge, below which R may not even be positive


class Solver:
    """Of (R + ridge·I)·h = b.

    With noise of power σ² in d, and taps of about τ expected wherever nothing is known, the ridge
    σ²/τ² gives the most likely h, and σ²·(R + ridge·I)⁻¹ is its covariance.
    """

    def __init__(self, sums: CorrelationSums, ridge: float, x_spectrum: Array) -> None:
        """`x_spectrum` has a mean of 1, over frequencies in the FFT's order."""
        self._sums, self._is_complex = sums, np.iscomplexobj(sums.auto)
        self._ridge = max(ridge, ROUNDING * sums.lags * sums.raw_x_energy, 1e-200)
        self._eigenvalues = sums.x_energy * x_spectrum + self._ridge  # nearly, of a long filter
        self._matrix = sums.matrix() + self._ridge * np.eye(sums.lags) if sums.lags <= DENSE_LAGS else None

    def solve(self, b: Array, iterations: int = MOST_ITERATIONS) -> Array:
        if self._matrix is not None:
            return np.linalg.solve(self._matrix, b)
        h, left = np.zeros_like(b), b
        direction = self._preconditioned(left)
        start = size = np.vdot(left, direction).real
        for _ in range(iterations):
            pushed = self._sums.times(direction) + self._ridge * direction
            curvature = np.vdot(direction, pushed).real
            if size <= SETTLED * start or curvature <= 0:
                break
            h, left = h + size / curvature * direction, left - size / curvature * pushed
            scaled = self._preconditioned(left)
            earlier, size = size, np.vdot(left, scaled).real
            direction = scaled + size / earlier * direction
        return h

    def spectrum_of_solution(self, b: Array) -> Array:
        """Its power at each frequency. For a long filter this is rough, and far quicker than `solve`."""
        size = len(self._eigenvalues)
        if self._matrix is None:
            return power(np.fft.fft(b, size) / self._eigenvalues)
        return response_spectrum(self._inverse @ b, size)

    def _preconditioned(self, b: Array) -> Array:
        eigenvalues = self._eigenvalues[::2]  # still twice the lags, which keeps the two ends of b apart
        size = len(eigenvalues)
        if self._is_complex:
            return np.fft.ifft(np.fft.fft(b, size) / eigenvalues)[: len(b)]
        return np.fft.irfft(np.fft.rfft(b, size) / eigenvalues[: size // 2 + 1])[: len(b)]

    def variance(self) -> Array:
        """Of the response at each frequency, for noise of power 1."""
        lags, size = self._sums.lags, len(self._eigenvalues)
        if self._matrix is None:
            return lags / self._eigenvalues
        diagonals = np.array([np.trace(self._inverse, -lag) for lag in range(lags)])
        return np.abs(hermitian_spectrum(diagonals, size))

    def weakest(self) -> float:
        """R's lowest eigenvalue."""
        lowest = self._eigenvalues.min() if self._matrix is None else np.linalg.eigvalsh(self._matrix)[0]
        return float(lowest) - self._ridge

    @functools.cached_property
    def _inverse(self) -> Array:
        assert self._matrix is not None
        return np.linalg.inv(self._matrix)


def rough_fit(sums: CorrelationSums, x_spectrum: Array) -> Array:
    return Solver(sums, 1e-6 * sums.x_energy / sums.count, x_spectrum).solve(sums.cross, FEW_ITERATIONS)


def least_squares(sums: CorrelationSums, x_spectrum: Array) -> Array:
    """The plain solution where x excites every band, and else one that stays small in the empty ones."""
    noise = sums.residual(rough_fit(sums, x_spectrum)) / max(sums.count - sums.lags, 1)
    # The gain expected in an empty band is the mean gain of the others.
    solver = Solver(sums, ridge := noise * sums.lags * sums.x_energy / sums.energy, x_spectrum)
    if solver.weakest() > WELL_POSED * ridge:
        solver = Solver(sums, 0.0, x_spectrum)
    return solver.solve(sums.cross)


def response_spectrum(response: Array, size: int) -> Array:
    """|H|², in the FFT's order."""
    return power(np.fft.fft(response, size))
