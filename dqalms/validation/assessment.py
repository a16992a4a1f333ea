"""Estimate the true system and its uncertainty from the statistics, without the network's response.

Least squares is solved exactly for short filters. Long ones use conjugate gradients, and take their
uncertainty from the spectrum of x, since their R is almost diagonal in frequency.

Spectra are powers at each frequency, in the FFT's order. Responses span the taps and both margins.
"""

import functools
import operator
from collections.abc import Iterable, Sequence

import numpy as np

from ..numeric import Array, power
from ..signals.clocks import SegmentResponse, steady_drift
from ..signals.filters import convolved, hermitian_spectrum
from .statistics import CorrelationSums, SufficientStatistics, margins

DENSE_LAGS = 700
MAX_ITERATIONS = 150
FEW_ITERATIONS = 30  # enough for the size of the error, or as the start of a better solution
# The residual at which to stop, as a fraction of the initial one; the sums are no more exact.
SOLVER_TOLERANCE = 1e-13
# An R whose eigenvalues all exceed this many times the ridge is solved without a ridge.
WELL_POSED_RATIO = 10.0
MIN_RIDGE = 1e-13  # the least ridge, as a fraction of x's energy; with less, R may not even be positive
NOISY_RATIO = 2.0  # a stretch with this many times the usual noise gets less weight
# By chance, fitting one more lag removes one sample's noise from the error. With coloured noise it removes
# more.
BEYOND_CHANCE = 3.0
STRETCH_ITERATIONS = 12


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
        h, left = np.zeros_like(b), b
        direction = self._preconditioned(left)
        start = size = np.vdot(left, direction).real
        for _ in range(iterations):
            pushed = self._sums.times(direction) + self._ridge * direction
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
            return power(np.fft.fft(b, size) / self._eigenvalues)
        return response_spectrum(self._inverse @ b, size)

    def _preconditioned(self, b: Array) -> Array:
        eigenvalues = self._eigenvalues[::2]  # still twice the lags, so the two ends of b do not overlap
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
    return power(np.fft.fft(response, size))


def sum_stretches(stretches: Iterable[CorrelationSums]) -> CorrelationSums:
    return functools.reduce(operator.add, stretches)


def spectrum_size(taps: int) -> int:
    return max(2048, 1 << (4 * (taps + sum(margins(taps))) - 1).bit_length())


class Assessment:
    """The best estimate of the true system from the agents' statistics, and what spoils that estimate."""

    def __init__(self, statistics: Sequence[SufficientStatistics], taps: int) -> None:
        """Assess the inputs' statistics. Each must cover some samples, in which x and d are not constant."""
        self.taps, self._margins = taps, margins(taps)
        self.tap_slice = slice(self._margins[0], self._margins[0] + taps)
        lags = taps + sum(self._margins)
        self.fft_size = spectrum_size(taps)
        self.x_spectrum = self._x_spectrum(statistics)
        self.total_sums = sum_stretches(sum_stretches(each.stretches).centred() for each in statistics)
        self.least_squares = least_squares(self.total_sums.within(self.tap_slice), self.x_spectrum)

        # Each stretch by itself shows its own noise, and whether the system is constant.
        # τ², if an unexcited band is like the rest.
        self._prior_variance = self.total_sums.energy / self.total_sums.x_energy / taps
        self._least_noise = 1e-12 * self.total_sums.energy / self.total_sums.count  # the rounding error
        start = least_squares(self.total_sums, self.x_spectrum)
        self.stretches = [[sums.centred() for sums in each.stretches] for each in statistics]
        own = [[self._own_fit(sums, start) for sums in stretches] for stretches in self.stretches]
        self.noise_powers = [self._noise_powers(*pair) for pair in zip(self.stretches, own, strict=True)]
        self.drifts = [drift(*pair) for pair in zip(self.stretches, own, strict=True)]

        # The reference is least squares again, but with noisy stretches, such as a knock, weighted down.
        weighted = [
            sum_stretches(
                sums.weighted(1 / noise) for sums, noise in zip(each.stretches, noises, strict=True)
            ).centred()
            for each, noises in zip(statistics, self.noise_powers, strict=True)
        ]
        self.weighted_sums = sum_stretches(weighted)
        self.reference, self.variance = self._reference_solution()
        self.gain = response_spectrum(self.reference, self.fft_size)
        self.explained = max(self.weighted_sums.explained(self.reference), 1e-100)  # in units of the noise
        self.is_related = self.explained > BEYOND_CHANCE * taps + 20

        # These are fractions of the output that no single fixed response explains, because the inputs differ
        # or change with time.
        self.input_mismatches = [
            self._misfit(sums, self._own_fit(sums, self.reference, 1.0), 1.0) if len(weighted) > 1 else 0.0
            for sums in weighted
        ]
        misfits = [
            [self._misfit(*each) for each in zip(*parts, strict=True)]
            for parts in zip(self.stretches, own, self.noise_powers, strict=True)
        ]
        self.variation = max(0.0, sum(map(sum, misfits)) - sum(self.input_mismatches))
        far = max(statistics, key=lambda each: each.far_share)
        # A distant echo is part of the error, so it can be no larger than that.
        self.far_share = min(far.far_share, self.weighted_sums.residual(self.reference) / self.explained)
        self.far_lag = far.far_lag
        self.nonlinearity = max(_nonlinearity(each, self.reference[self.tap_slice]) for each in statistics)
        energies = power(self.reference) / max(power(self.reference).sum(), 1e-300)
        self.before, self.after = (
            energies[: self.tap_slice.start].sum(),
            energies[self.tap_slice.stop :].sum(),
        )
        chance = self.variance.sum() / max(self.gain.sum(), 1e-300) * (1 - taps / lags)
        # The fraction of the energy that lies in the margins.
        self.energy_outside_taps = max(0.0, float(self.before + self.after - chance))

    @property
    def unmodelled_fraction(self) -> float:
        """The fraction of the output that no fixed linear response within the margins can explain."""
        return self.variation + sum(self.input_mismatches) + self.far_share + self.nonlinearity

    def padded(self, response: Array) -> Array:
        return np.pad(response, self._margins)

    def drift_loss(self) -> Array:
        """Return the fraction of the gain that drift destroys at each frequency.

        A delay that is spread evenly over T samples costs (ωT)²/12.
        """
        slides = (
            abs(rate) * (s[-1].stop - s[0].first) for rate, s in zip(self.drifts, self.stretches, strict=True)
        )
        return np.minimum((2 * np.pi * np.fft.fftfreq(self.fft_size) * max(slides)) ** 2 / 12, 2.0)

    def _x_spectrum(self, statistics: Sequence[SufficientStatistics]) -> Array:
        total = np.zeros(self.fft_size)
        for each in statistics:
            frame = each.spectra.shape[1]
            finer = np.interp(
                np.arange(self.fft_size) * frame / self.fft_size,
                range(frame),
                each.spectra[0].real,
                period=frame,
            )
            total += np.maximum(finer, 0) / frame
        spectrum: Array = total / max(total.mean(), 1e-300)
        return spectrum

    def _own_fit(self, sums: CorrelationSums, start: Array, noise: float | None = None) -> Array:
        noise = noise or max(sums.residual(start) / sums.count, self._least_noise)
        solver = RidgeSolver(sums, noise / self._prior_variance, self.x_spectrum)
        own: Array = start + solver.solve(sums.cross - sums.times(start), STRETCH_ITERATIONS)
        return own

    def _noise_powers(self, stretches: list[CorrelationSums], own: list[Array]) -> Array:
        """Return the noise power in each stretch of samples: the typical one, unless it is clearly larger."""
        noises = np.array(
            [s.residual(h) / max(s.count - s.lags, s.count / 4) for s, h in zip(stretches, own, strict=True)]
        )
        # The median is weighted by x's energy, since silence says nothing about the noise that comes with a
        # signal.
        order = noises.argsort()
        x_energies = np.cumsum([stretches[k].x_energy for k in order])
        usual = max(noises[order[np.searchsorted(x_energies, x_energies[-1] / 2)]], self._least_noise)
        return np.where(noises > NOISY_RATIO * usual, noises, usual)

    def _reference_solution(self) -> tuple[Array, Array]:
        """Return the most likely response and its variance.

        It extends into the margins only if that fits better.
        """
        count, sums = self.total_sums.count, self.weighted_sums
        short = sums.within(self.tap_slice)
        long = RidgeSolver(sums, 1 / self._prior_variance, self.x_spectrum).solve(sums.cross)
        first = RidgeSolver(short, 1 / self._prior_variance, self.x_spectrum)
        response = first.solve(short.cross)
        # The weights scale the noise to 1, but a wandering offset shows only over the whole input.
        noise = max(1.0, sums.residual(long) / max(count - sums.lags, count / 4))
        spills = short.residual(response) - sums.residual(long) > BEYOND_CHANCE * sum(self._margins) * noise
        if not spills:
            noise = max(1.0, short.residual(response) / max(count - self.taps, count / 4))
        # An unexcited band may hide as much gain as the strongest excited band has.
        gain = response_spectrum(response, self.fft_size)
        prior = max(self._prior_variance, gain[first.variance() < 0.01 * gain].max(initial=0) / self.taps)
        model, lags = (sums, slice(None)) if spills else (short, self.tap_slice)
        solver, reference = RidgeSolver(model, noise / prior, self.x_spectrum), np.zeros_like(long)
        reference[lags] = solver.solve(model.cross)
        # The noise need not be white. How far each stretch pulls the solution shows its real effect.
        pulls = (
            solver.spectrum_of_solution((each.cross - each.times(reference))[lags] / its_noise)
            for stretches, noises in zip(self.stretches, self.noise_powers, strict=True)
            for each, its_noise in zip(stretches, noises, strict=True)
        )
        scatter = sum(pulls)
        return reference, np.maximum(noise * solver.variance(), scatter)

    def _misfit(self, sums: CorrelationSums, own: Array, noise: float) -> float:
        """Return how much better than the reference these sums' own response fits, as a fraction of the
        output.
        """
        gained = (sums.residual(self.reference) - sums.residual(own)) / noise
        return max(0.0, gained - BEYOND_CHANCE * sums.lags) / self.explained


def _nonlinearity(statistics: SufficientStatistics, response: Array) -> float:
    """Return the fraction of the output that a polynomial explains better than a line, as when d
    saturates.
    """
    x, d = statistics.excerpt
    if len(x) < len(response) + 100:
        return 0.0
    y, d = convolved(x, response)[len(response) - 1 : len(x)], d[len(response) - 1 :]
    if not y.std() > 0:
        return 0.0
    y, d = (y - y.mean()) / y.std(), (d - d.mean()) / y.std()
    shapes = np.stack([np.ones_like(y), y, power(y), y * np.abs(y), y * power(y)], axis=1)
    line, curve = (power(d - part @ np.linalg.lstsq(part, d)[0]).mean() for part in (shapes[:, :2], shapes))
    # An error that the polynomial leaves mostly unexplained is noise or a slow tail, and not a nonlinearity.
    return float(line - curve) if curve < line / 2 else 0.0


def drift(stretches: Sequence[CorrelationSums], responses: Sequence[Array]) -> float:
    """Return the clock drift in samples per sample, from the responses at different times, or else 0."""
    size = 1 << (2 * stretches[0].lags - 1).bit_length()
    segments = [
        SegmentResponse((sums.first + sums.stop) / 2, np.fft.fft(response, size), _x_spectrum(sums, size))
        for sums, response in zip(stretches, responses, strict=True)
    ]
    return steady_drift(segments, np.iscomplexobj(responses[0]))


def _x_spectrum(sums: CorrelationSums, size: int) -> Array:
    tapered = sums.auto * np.cos(np.pi / 2 * np.arange(sums.lags) / sums.lags) ** 2
    return hermitian_spectrum(tapered, size).clip(0)
