"""Solve the normal equations of least squares, from the correlation sums.

Short filters are solved exactly. Long ones use conjugate gradients, and take their uncertainty from the
spectrum of x, since their R is almost diagonal in frequency. Spectra are in the FFT's order.
"""

import functools

import numpy as np

from ..numeric import Array, power
from ..signals.filters import hermitian_spectrum
from .statistics import CorrelationSums

DENSE_LAGS = 700
MAX_ITERATIONS = 150
FEW_ITERATIONS = 30  # enough for the size of the error, or as the start of a better solution
# The residual at which to stop, as a fraction of the initial one; the sums are no more exact.
SOLVER_TOLERANCE = 1e-13
# An R whose eigenvalues all exceed this many times the ridge is solved without a ridge.
WELL_POSED_RATIO = 10.0
MIN_RIDGE = 1e-13  # the least ridge, as a fraction of x's energy; with less, R may not even be positive


class RidgeSolver:
    """Solves the regularised normal equations (R + ridge·I)·h = b.

    With noise of power σ² in d, and a prior that expects taps of size τ, the ridge σ²/τ² gives the most
    likely h, and σ²·(R + ridge·I)⁻¹ is its covariance.
    """

    def __init__(self, sums: CorrelationSums, ridge: float, x_spectrum: Array) -> None:
        """Set up the equations. `x_spectrum` has a mean of 1, over frequencies in the FFT's order."""
        self._sums, self._is_complex = sums, np.iscomplexobj(sums.auto)
        self._ridge = max(ridge, MIN_RIDGE * sums.lags * sums.raw_x_energy, 1e-200)
        self._eigenvalues = sums.x_energy * x_spectrum + self._ridge  # approximate, for a long filter
        self._matrix = sums.matrix() + self._ridge * np.eye(sums.lags) if sums.lags <= DENSE_LAGS else None

    def solve(self, b: Array, iterations: int = MAX_ITERATIONS) -> Array:
        if self._matrix is not None:
            return np.linalg.solve(self._matrix, b)
        h, left, times = np.zeros_like(b), b, self._sums.multiplier()
        direction = self._preconditioned(left)
        start = size = np.vdot(left, direction).real
        for _ in range(iterations):
            pushed = times(direction) + self._ridge * direction
            curvature = np.vdot(direction, pushed).real
            if size <= SOLVER_TOLERANCE * start or curvature <= 0:
                break
            h, left = h + size / curvature * direction, left - size / curvature * pushed
            scaled = self._preconditioned(left)
            earlier, size = size, np.vdot(left, scaled).real
            direction = scaled + size / earlier * direction
        return h

    def spectrum_of_solution(self, b: Array) -> Array:
        """Return the solution's power at each frequency.

        For a long filter this is rough, but far faster to compute.
        """
        size = len(self._eigenvalues)
        if self._matrix is None:
            return response_spectrum(b, size) / self._eigenvalues**2
        return response_spectrum(self._inverse @ b, size)

    def _preconditioned(self, b: Array) -> Array:
        # With twice as many frequencies as lags, the two ends of b do not overlap.
        eigenvalues = self._eigenvalues[:: 2 if len(self._eigenvalues) >= 4 * len(b) else 1]
        size = len(eigenvalues)
        if self._is_complex:
            return np.fft.ifft(np.fft.fft(b, size) / eigenvalues)[: len(b)]
        return np.fft.irfft(np.fft.rfft(b, size) / eigenvalues[: size // 2 + 1])[: len(b)]

    def variance(self) -> Array:
        """Return the variance of the response at each frequency, for noise of power 1."""
        lags, size = self._sums.lags, len(self._eigenvalues)
        if self._matrix is None:
            return lags / self._eigenvalues
        diagonals = np.array([np.trace(self._inverse, -lag) for lag in range(lags)])
        return np.abs(hermitian_spectrum(diagonals, size))

    def smallest_eigenvalue(self) -> float:
        """Return the smallest eigenvalue of R."""
        lowest = self._eigenvalues.min() if self._matrix is None else np.linalg.eigvalsh(self._matrix)[0]
        return float(lowest) - self._ridge

    @functools.cached_property
    def _inverse(self) -> Array:
        assert self._matrix is not None
        return np.linalg.inv(self._matrix)


def rough_fit(sums: CorrelationSums, x_spectrum: Array) -> Array:
    return RidgeSolver(sums, 1e-6 * sums.x_energy / sums.count, x_spectrum).solve(sums.cross, FEW_ITERATIONS)


def least_squares(sums: CorrelationSums, x_spectrum: Array) -> Array:
    """Return the least-squares response, regularised only if x leaves some bands unexcited."""
    noise = sums.residual(rough_fit(sums, x_spectrum)) / max(sums.count - sums.lags, 1)
    # The gain expected in an unexcited band is the mean gain of the others.
    solver = RidgeSolver(sums, ridge := noise * sums.lags * sums.x_energy / sums.energy, x_spectrum)
    if solver.smallest_eigenvalue() > WELL_POSED_RATIO * ridge:
        solver = RidgeSolver(sums, 0.0, x_spectrum)
    return solver.solve(sums.cross)


def response_spectrum(response: Array, size: int) -> Array:
    """Return the power spectrum |H|² of a response, in the FFT's order."""
    if np.iscomplexobj(response):
        return power(np.fft.fft(response, size))
    half = power(np.fft.rfft(response, size))
    return np.concatenate([half, half[(size - 1) // 2 : 0 : -1]])
