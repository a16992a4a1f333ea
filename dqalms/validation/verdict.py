"""Decide whether the network's response is good, partial or poor, by comparing it with the assessment."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..numeric import Array, decibels
from .assessment import MIN_SPARE_SAMPLES, Assessment
from .findings import Band, Verdict
from .least_squares import response_spectrum
from .statistics import SufficientStatistics

# This is the limit on ‖w − h‖²/‖h‖². It lies midway between −20 dB, which should pass, and −10 dB, which
# never may.
MISALIGNMENT_TOLERANCE = 10 ** (-15 / 10)
# Multiplies the variance, since in a few bands the real error is often well above its mean.
VARIANCE_MARGIN = 2.0
# A response that gets more than this fraction of the output wrong is of no use in any band.
MAX_OUTPUT_ERROR = 0.25
MAX_BANDS = 8
GAIN_TOLERANCE = 0.3  # the limit on the error of the gain at 0 Hz, as a fraction of that gain
# A gain at 0 Hz below this fraction of the RMS gain is a notch, whose error is compared with the RMS gain.
NOTCH_GAIN = 0.4


@dataclass(frozen=True)
class Errors:
    """The expected error of the network's response at each frequency, split by its source."""

    distance: Array  # its distance from the reference
    unknown: Array  # the uncertainty of the reference itself
    unsteady: Array  # what no fixed response of these taps can explain

    @property
    def total(self) -> Array:
        total: Array = self.distance + self.unknown + self.unsteady
        return total


def errors_of(response: Array, assessment: Assessment) -> Errors:
    a = assessment
    unmodelled = (a.drift_loss() - a.variation).clip(0) + a.unmodelled_fraction + a.energy_beyond_margin
    distance = response_spectrum(a.padded(response) - a.reference, a.fft_size)
    return Errors(distance, VARIANCE_MARGIN * a.variance, unmodelled * a.gain)


def decide_verdict(response: Array, assessment: Assessment) -> tuple[Verdict, list[Band]]:
    """Return the verdict on a response, and the bands in which it can be used."""
    a, is_complex, errors = assessment, np.iscomplexobj(response), errors_of(response, assessment)
    if not a.is_related or a.spare_samples < MIN_SPARE_SAMPLES:
        return "poor", []
    # Without 0 Hz, a band starts at the lowest frequency that the taps can tell from it.
    lowest = 0 if has_known_gain(response, a) else max(1, a.fft_size // (2 * a.total_sums.lags))
    if errors.total.sum() <= MISALIGNMENT_TOLERANCE * a.gain.sum() and not has_wrong_gain(response, a):
        return "good", [(-0.5 if is_complex else lowest / a.fft_size, 0.5)]
    wrong = a.weighted_sums.explained(a.padded(response) - a.reference) / a.explained
    # A fault of the set-up spoils every band, and spares some only by chance.
    if wrong > MAX_OUTPUT_ERROR or a.unmodelled_fraction + a.energy_outside_taps > 2 * MISALIGNMENT_TOLERANCE:
        return "poor", []
    bands = _bands_within_tolerance(a, errors.total, errors.unknown, is_complex, lowest)
    return "partial" if bands else "poor", bands


def allows_good_answer(assessment: Assessment | None) -> bool:
    """Return whether the best response within the taps would be good."""
    a = assessment
    return a is not None and decide_verdict(a.reference[a.tap_slice], a)[0] == "good"


def gain_scale(assessment: Assessment) -> float:
    """Return the gain at 0 Hz or, if that is smaller and so matters less, the RMS gain."""
    return max(abs(assessment.static_gains[0].value), float(np.linalg.norm(assessment.reference)), 1e-300)


def has_wrong_gain(response: Array, assessment: Assessment) -> bool:
    """Return whether the samples show that a response is wrong at 0 Hz."""
    value, bound = assessment.static_gains[0]
    return bool(abs(response.sum() - value) > max(GAIN_TOLERANCE * gain_scale(assessment), bound))


def has_known_gain(response: Array, assessment: Assessment) -> bool:
    """Return whether the samples show that a response is right at 0 Hz."""
    gain, rms_gain = abs(assessment.static_gains[0].value), np.linalg.norm(assessment.reference)
    error = max(abs(response.sum() - value) + bound for value, bound in assessment.static_gains)
    return bool(error <= GAIN_TOLERANCE * (gain if gain + error > NOTCH_GAIN * rms_gain else rms_gain))


def is_known(assessment: Assessment, unknown: Array) -> Array:
    """Return a mask of the frequencies at which the statistics determine the response.

    The uncertainty is compared with the gain nearby, so a notch needs no extra precision.
    """
    width = assessment.fft_size // min(assessment.taps, 32)
    known: Array = unknown <= 2 * MISALIGNMENT_TOLERANCE * smoothed(assessment.gain, width)
    return known


def _bands_within_tolerance(
    assessment: Assessment, error: Array, unknown: Array, is_complex: bool, lowest: int
) -> list[Band]:
    """Return the bands in which the error is small. None includes a bin nearer to 0 than `lowest`."""
    size, gain, known = assessment.fft_size, assessment.gain, is_known(assessment, unknown)
    width = size // min(assessment.taps, 32)
    right = known & (
        smoothed(error * known, width) <= 2 * MISALIGNMENT_TOLERANCE * smoothed(gain * known, width)
    )
    right[np.arange(1 - lowest, lowest)] = False
    runs = runs_of(right, is_complex)
    merged: list[Array] = []
    for run in (
        run
        for run in runs
        if len(run) > 1 and error[run].sum() <= 2 * MISALIGNMENT_TOLERANCE * gain[run].sum()
    ):
        gap = np.arange(merged[-1][-1], run[0]) if merged else run
        # A narrow gap in which little is wrong is not worth a user's attention.
        if (
            merged
            and len(gap) < width
            and not (lowest and 0 in gap)
            and error[gap].sum() <= MISALIGNMENT_TOLERANCE * min(gain[run].sum(), gain[merged[-1]].sum())
        ):
            run = np.arange(merged.pop()[0], run[-1] + 1)
        merged.append(run)
    loudest = sorted(merged, key=lambda run: -(assessment.x_spectrum * gain)[run].sum())[:MAX_BANDS]
    return sorted((float(run[0] / size), float(run[-1] / size)) for run in loudest)


def response_fit_db(
    response: Array, assessment: Assessment, live: Sequence[SufficientStatistics]
) -> float | None:
    """Return the fit of the fixed response in dB. `live` holds the inputs' statistics if all of them are
    live.
    """
    energy, error = assessment.total_sums.energy, assessment.total_sums.residual(assessment.padded(response))
    if live:
        energy, error = np.sum([each.frozen for each in live], axis=0)
    return float(decibels(energy / error)) if energy > 0 and error > 0 else None


def runs_of(mask: Array, is_complex: bool) -> list[Array]:
    """Return the bins of each unbroken run in a mask over the FFT, from the lowest frequency up."""
    bins = np.arange(-len(mask) // 2 if is_complex else 0, len(mask) // 2 + 1)
    edges = np.flatnonzero(np.diff(mask[bins], prepend=0, append=0))
    return [bins[start:stop] for start, stop in edges.reshape(-1, 2)]


def smoothed(spectrum: Array, width: int) -> Array:
    """Return the circular moving average of a spectrum over about `width` bins."""
    half = min(width, len(spectrum) - 1) // 2
    totals = np.cumsum(np.pad(spectrum, (half + 1, half), "wrap"))
    mean: Array = (totals[2 * half + 1 :] - totals[: len(spectrum)]) / (2 * half + 1)
    return mean
