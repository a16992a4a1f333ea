"""Estimate the true system and its uncertainty from the statistics, without the network's response.

Spectra are powers at each frequency, in the FFT's order. Responses span the taps and both margins.
"""

import functools
import operator
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ..numeric import Array, power
from ..signals.clocks import SegmentResponse, steady_drift
from ..signals.filters import hermitian_spectrum
from ..signals.lag_finder import is_one_sample_ahead, place_taps
from .least_squares import RidgeSolver, least_squares, response_spectrum
from .residual import Residual
from .scarce_data import hidden_energy, is_scarce, smooth_fit
from .smooth_prior import SmoothFit, SmoothModel
from .static_gain import DEVIATIONS, GainEstimate, beyond_margin, smooth_gains
from .statistics import CorrelationSums, SufficientStatistics, margins

NOISY_RATIO = 2.0  # a stretch with this many times the usual noise gets less weight
# By chance, fitting one more lag removes one sample's noise from the error. With coloured noise it removes
# more.
BEYOND_CHANCE = 3.0
STRETCH_ITERATIONS = 12
NEGLIGIBLE_SHARE = 0.01  # of the energy of the response
EDGE_FITS = 3  # the most smooth fits, each with the residual that the one before left at the edges of x
MIN_STRETCHES = 8  # the fewest whose scatter shows how the noise really affects the response
DRIFT_LAGS = 2**14  # a longer response shows its drift just as well in its strongest lags
LARGE_SPECTRUM = 2**19  # frequencies; a validation holds some twenty spectra
MIN_SPARE_SAMPLES = 10  # the fewest samples beyond the unknowns, from which to tell the noise


def sum_stretches(stretches: Iterable[CorrelationSums]) -> CorrelationSums:
    return functools.reduce(operator.add, stretches)


def spectrum_size(taps: int) -> int:
    """Return the number of frequencies: at least four for each lag, or two if that would take much memory."""
    size = 1 << (4 * (taps + sum(margins(taps))) - 1).bit_length()
    return max(2048, size) if size <= LARGE_SPECTRUM else size // 2


class Assessment:
    """The best estimate of the true system from the agents' statistics, and what spoils that estimate."""

    def __init__(
        self, statistics: Sequence[SufficientStatistics], taps: int, uses_prior: bool = True
    ) -> None:
        """Assess the inputs' statistics. Each must cover some samples, in which x and d are not constant.

        The prior for scarce data takes time, so it is left out where least squares is not delivered.
        """
        self._uses_prior = uses_prior
        self.taps, self._margins = taps, margins(taps)
        # To predict x from its past, the lags before the first tap must go, since one of them is d itself.
        self.is_prediction = all(is_one_sample_ahead(*each.excerpt) for each in statistics)
        if self.is_prediction:
            statistics = [_without_first_lags(each, self._margins[0]) for each in statistics]
            self._margins = 0, self._margins[1]
        self.tap_slice = slice(self._margins[0], self._margins[0] + taps)
        self.fft_size = spectrum_size(taps)
        self.x_spectrum = self._x_spectrum(statistics)
        self.total_sums = sum_stretches(sum_stretches(each.stretches).centred() for each in statistics)
        self.stretches = [[sums.centred() for sums in each.stretches] for each in statistics]
        # τ², if an unexcited band is like the rest.
        self._prior_variance = self.total_sums.energy / self.total_sums.x_energy / taps
        self._solve_least_squares(statistics)
        own, weighted = self._weigh_stretches(statistics)
        self._choose_reference(statistics)
        self._measure_faults(statistics, own, weighted)

    def _solve_least_squares(self, statistics: Sequence[SufficientStatistics]) -> None:
        """Solve least squares on all samples, with the smooth prior if they are scarce."""
        count, short = self.total_sums.count, self.total_sums.within(self.tap_slice)
        self.least_squares = self.plain_least_squares = least_squares(short, self.x_spectrum)
        self.smooth_fit: SmoothFit | None = None
        self._edge_noise = 0.0  # the power of a residual at the edges of x, which counts as noise everywhere
        if self._uses_prior and is_scarce(short, self.plain_least_squares, self.x_spectrum):
            for _ in range(EDGE_FITS):
                self._fit_smoothly(self.total_sums)
                edge_noise = max(
                    Residual(each.excerpt, self.least_squares).power_at_edges() for each in statistics
                )
                if edge_noise <= 2 * self._edge_noise:
                    break
                self._edge_noise = edge_noise
        unknowns = len(statistics) + (self.taps if self.smooth_fit is None else self.smooth_fit.parameters)
        self.spare_samples = count - unknowns  # the degrees of freedom that are left for the noise
        self._least_noise = 1e-12 * self.total_sums.energy / count + self._edge_noise  # or the rounding error
        if count < 3 * self.total_sums.lags:  # a fit of all the lags would take much of the noise for signal
            spare = max(self.spare_samples, 1)
            noise = self.smooth_fit.noise if self.smooth_fit else short.residual(self.least_squares) / spare
            self._least_noise += noise * (1 + 2 * np.sqrt(2 / spare))  # raised by its own uncertainty

    def _fit_smoothly(self, sums: CorrelationSums) -> None:
        """Fit the taps and the margin after them under the prior, and then the taps alone."""
        count = self.total_sums.count
        sums = replace(sums, energy=sums.energy + count * self._edge_noise)
        causal = sums.within(slice(self.tap_slice.start, None))
        if (fit := smooth_fit(causal, count, self.x_spectrum)) is not None:
            self.smooth_fit, self._smooth_sums = fit, causal
            self.least_squares = SmoothModel(sums.within(self.tap_slice), count).fit(fit.prior).response

    def _weigh_stretches(
        self, statistics: Sequence[SufficientStatistics]
    ) -> tuple[list[list[Array]], list[CorrelationSums]]:
        """Weight the noisy stretches down, such as a knock. Return each one's own fit, and each input's sums.

        Each stretch by itself shows its own noise, and whether the system is constant.
        """
        start = least_squares(self.total_sums, self.x_spectrum)
        own = [[self._own_fit(sums, start) for sums in stretches] for stretches in self.stretches]
        self.noise_powers = [self._noise_powers(*pair) for pair in zip(self.stretches, own, strict=True)]
        self.drifts = [drift(*pair) for pair in zip(self.stretches, own, strict=True)]
        weighted = [
            sum_stretches(
                sums.weighted(1 / noise) for sums, noise in zip(each.stretches, noises, strict=True)
            ).centred()
            for each, noises in zip(statistics, self.noise_powers, strict=True)
        ]
        self.weighted_sums = sum_stretches(weighted)
        noises = np.concatenate(self.noise_powers)
        if self.smooth_fit is not None and noises.max() > NOISY_RATIO * noises.min():
            self._fit_smoothly(self.weighted_sums.weighted(noises.min()))
        return own, weighted

    def _choose_reference(self, statistics: Sequence[SufficientStatistics]) -> None:
        """Find the best estimate of the true response, its variance, and its gain at 0 Hz."""
        self.reference, self.variance, tail = self._reference_solution()
        colours = [
            Residual(each.excerpt, self.least_squares).noise_colour(self.fft_size) for each in statistics
        ]
        self.noise_colour: Array = np.mean(colours, axis=0)
        if sum(map(len, self.stretches)) < MIN_STRETCHES:  # too few for their scatter to show the colour
            self.variance = self.variance * self.noise_colour
        # These are estimates of the gain at 0 Hz under different assumptions, with the likeliest first.
        self.static_gains = [GainEstimate(self.reference.sum() + tail, DEVIATIONS * self.variance[0] ** 0.5)]
        self.causal_response = self.reference[self.tap_slice.start :]
        unknowns: float = self.taps
        if (fit := self.smooth_fit) is not None:
            variance = fit.variance(self.fft_size) * self.noise_colour
            if (confirmed := self._confirmed_variance(fit, variance)) is not None:
                self.reference, self.variance = np.pad(fit.response, (self._margins[0], 0)), confirmed
                unknowns = fit.parameters
            self.causal_response = fit.response
            longest = max(statistics, key=lambda each: each.excerpt.shape[1])
            self.static_gains = smooth_gains(fit, variance[0], longest, self.taps, self.noise_colour[0])
        # The part of that gain which lies after the taps.
        self.tail_gain = complex(self.static_gains[0].value - self.causal_response[: self.taps].sum())
        self.gain = response_spectrum(self.reference, self.fft_size)
        self.explained = max(self.weighted_sums.explained(self.reference), 1e-100)  # in units of the noise
        self.is_related = self.explained > BEYOND_CHANCE * unknowns + 20

    def _measure_faults(
        self,
        statistics: Sequence[SufficientStatistics],
        own: list[list[Array]],
        weighted: list[CorrelationSums],
    ) -> None:
        """Measure the fractions of the output that no single fixed response within the taps explains."""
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
        residuals = [Residual(each.excerpt, self.reference[self.tap_slice]) for each in statistics]
        self.nonlinearity = max(each.nonlinearity() for each in residuals)
        self.censoring = max(each.censoring() for each in residuals)
        # These are the fractions of the response's energy that lie in the margins.
        energies = power(self.reference) / max(power(self.reference).sum(), 1e-300)
        self.before = float(energies[: self.tap_slice.start].sum())
        self.after = float(energies[self.tap_slice.stop :].sum())
        chance = self.variance.sum() / max(self.gain.sum(), 1e-300) * (1 - self.taps / len(energies))
        self.energy_outside_taps = max(0.0, float(self.before + self.after - chance))
        self.energy_beyond_margin = 0.0 if self.smooth_fit is None else self.smooth_fit.share_beyond_lags
        if self.smooth_fit is not None:  # its margin is free of noise, so none of that is chance
            energies = power(self.smooth_fit.response)
            after = float(energies[self.taps :].sum() / max(energies.sum(), 1e-300))
            after += self.energy_beyond_margin
            self.after, self.energy_outside_taps = (
                max(self.after, after),
                max(self.energy_outside_taps, after),
            )

    @property
    def unmodelled_fraction(self) -> float:
        """The fraction of the output that no fixed linear response within the margins can explain."""
        return (
            self.variation + sum(self.input_mismatches) + self.far_share + self.nonlinearity + self.censoring
        )

    def padded(self, response: Array) -> Array:
        return np.pad(response, self._margins)

    def _confirmed_variance(self, fit: SmoothFit, variance: Array) -> Array | None:
        """Return the smooth fit's variance, or None if the plain reference is as sure or contradicts it."""
        hidden = hidden_energy(fit, self._smooth_sums, self.noise_colour)
        energies = power(self.reference)  # the fit has no lags before the first tap
        if hidden is not None and energies[: self.tap_slice.start].sum() <= NEGLIGIBLE_SHARE * energies.sum():
            # What may be hidden lies where plain least squares is uncertain.
            total: Array = variance + hidden * self.variance / self.variance.mean()
            if total.sum() < self.variance.sum():
                return total
        return None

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

    def _reference_solution(self) -> tuple[Array, Array, complex]:
        """Return the most likely response, its variance, and the gain of any slow tail that it leaves out.

        It extends into the margins only if that fits better.
        """
        count, sums = self.total_sums.count, self.weighted_sums
        short = sums.within(self.tap_slice)
        wide = RidgeSolver(sums, 1 / self._prior_variance, self.x_spectrum)
        long = wide.solve(sums.cross)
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
        # A tail may be too weak to show in any one tap, and still add up to much of the gain at 0 Hz.
        after = (np.arange(sums.lags) >= self.tap_slice.stop).astype(long.dtype)
        tail_variance = noise * np.vdot(after, wide.solve(after, STRETCH_ITERATIONS)).real
        tail = 0j
        if abs(long @ after) ** 2 > DEVIATIONS**2 * tail_variance:
            tail = long.sum() - reference.sum() + beyond_margin(long[self.tap_slice.stop :])
        return reference, np.maximum(noise * solver.variance(), scatter), tail

    def _misfit(self, sums: CorrelationSums, own: Array, noise: float) -> float:
        """Return how much better than the reference these sums' own response fits, as a fraction of the
        output.
        """
        gained = (sums.residual(self.reference) - sums.residual(own)) / noise
        return max(0.0, gained - BEYOND_CHANCE * sums.lags) / self.explained


def _without_first_lags(statistics: SufficientStatistics, count: int) -> SufficientStatistics:
    stretches = tuple(sums.within(slice(count, None)) for sums in statistics.stretches)
    return replace(statistics, stretches=stretches, far_share=0.0)


def drift(stretches: Sequence[CorrelationSums], responses: Sequence[Array]) -> float:
    """Return the clock drift in samples per sample, from the responses at different times, or else 0."""
    count = min(stretches[0].lags, DRIFT_LAGS)
    first = place_taps(sum(map(power, responses), np.zeros(1)), count) if count < stretches[0].lags else 0
    size = 1 << (2 * count - 1).bit_length()
    segments = [
        SegmentResponse(
            (sums.first + sums.stop) / 2,
            np.fft.fft(response[first : first + count], size),
            _x_spectrum(sums.auto[:count], size),
        )
        for sums, response in zip(stretches, responses, strict=True)
    ]
    return steady_drift(segments, np.iscomplexobj(responses[0]))


def _x_spectrum(auto: Array, size: int) -> Array:
    tapered = auto * np.cos(np.pi / 2 * np.arange(len(auto)) / len(auto)) ** 2
    return hermitian_spectrum(tapered, size).clip(0)
