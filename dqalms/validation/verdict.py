"""Decide whether the network's response is good, partial or poor, by comparing it with the assessment."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..numeric import Array, decibels
from .assessment import Assessment, response_spectrum
from .findings import Band, Verdict
from .statistics import SufficientStatistics

# This is the limit on ‖w − h‖²/‖h‖². It lies midway between −20 dB, which should pass, and −10 dB, which
# never may.
MISALIGNMENT_TOLERANCE = 10 ** (-15 / 10)
# Multiplies the variance, since in a few bands the real error is often well above its mean.
VARIANCE_MARGIN = 2.0
# A response that gets more than this fraction of the output wrong is of no use in any band.
MAX_OUTPUT_ERROR = 0.25
MAX_BANDS = 8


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
    unmodelled = (a.drift_loss() - a.variation).clip(0) + a.unmodelled_fraction
    distance = response_spectrum(a.padded(response) - a.reference, a.fft_size)
    return Errors(distance, VARIANCE_MARGIN * a.variance, unmodelled * a.gain)


def decide_verdict(response: Array, assessment: Assessment) -> tuple[Verdict, list[Band]]:
    """Return the verdict on a response, and the bands in which it can be used."""
    a, is_complex, errors = assessment, np.iscomplexobj(response), errors_of(response, assessment)
    if not a.is_related:
        return "poor", []
    if errors.total.sum() <= MISALIGNMENT_TOLERANCE * a.gain.sum():
        return "good", [(-0.5 if is_complex else 0.0, 0.5)]
    wrong = a.weighted_sums.explained(a.padded(response) - a.reference) / a.explained
    # A fault of the set-up spoils every band, and spares some only by chance.
    if wrong > MAX_OUTPUT_ERROR or a.unmodelled_fraction + a.energy_outside_taps > 2 * MISALIGNMENT_TOLERANCE:
        return "poor", []
    bands = _bands_within_tolerance(a, errors.total, errors.unknown, is_complex)
    return "partial" if bands else "poor", bands


def is_known(assessment: Assessment, unknown: Array) -> Array:
    """Return a mask of the frequencies at which the statistics determine the response.

    The uncertainty is compared with the gain nearby, so a notch needs no extra precision.
    """
    width = assessment.fft_size // min(assessment.taps, 32)
    known: Array = unknown <= 2 * MISALIGNMENT_TOLERANCE * smoothed(assessment.gain, width)
    return known


def _bands_within_tolerance(
    assessment: Assessment, error: Array, unknown: Array, is_complex: bool
) -> list[Band]:
    size, gain, known = assessment.fft_size, assessment.gain, is_known(assessment, unknown)
    width = size // min(assessment.taps, 32)
    right = known & (
        smoothed(error * known, width) <= 2 * MISALIGNMENT_TOLERANCE * smoothed(gain * known, width)
    )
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
