"""Recognise patterns that explain a poor response, such as a sweep or a late disturbance."""

from collections.abc import Sequence

import numpy as np

from ..numeric import Array, power
from .assessment import Assessment
from .findings import Band
from .statistics import CorrelationSums
from .verdict import MISALIGNMENT_TOLERANCE, is_known, runs_of, smoothed

# A band with less than this fraction of x's mean power is unknown because of x.
UNEXCITED_POWER_FRACTION = 0.02
DISTURBED_RATIO = 4.0  # a stretch with this many times the usual noise is disturbed
# x's mean power over its harmonic mean, above which LMS is slow in the weak bands.
COLOURED_POWER_RATIO = 10.0
# This fraction of the energy in the last eighth of the taps means that the response is cut off.
LAST_TAPS = 0.4
SWEEP_MONOTONY = 0.75  # in a sweep, this fraction of the changes in pitch between stretches go the same way
MIN_SWEEP_RANGE = 0.5  # the least range of a sweep, in radians per sample


def is_coloured(assessment: Assessment) -> bool:
    return bool(np.mean(1 / (assessment.x_spectrum + 1e-6)) > COLOURED_POWER_RATIO)


def unexcited_bands(assessment: Assessment, unknown: Array, is_complex: bool) -> list[Band]:
    """Return the bands in which x is too weak, but only if they hold most of the uncertainty."""
    size = assessment.fft_size
    weak = ~is_known(assessment, unknown) & (assessment.x_spectrum < UNEXCITED_POWER_FRACTION)
    if unknown[weak].sum() < unknown.sum() / 2:
        return []
    joined = weak | (smoothed(weak, size // 128) > 0.25)
    return [(run[0] / size, run[-1] / size) for run in runs_of(joined, is_complex)]


def is_slower_than_taps(assessment: Assessment) -> bool:
    """Return whether the response outlasts the taps.

    With a slow input, the last taps then absorb the rest.
    """
    a, energies = assessment, power(assessment.least_squares)
    piled_up = a.taps >= 8 and energies[-(a.taps // 8) :].sum() > LAST_TAPS * energies.sum()
    is_short = a.after > 0 or a.weighted_sums.residual(a.reference) > MISALIGNMENT_TOLERANCE * a.explained
    return bool(piled_up and is_short and is_coloured(a))


def has_gain_after_taps(assessment: Assessment) -> bool:
    """Return whether x excites 0 Hz, and shows that a part of the gain there lies after the taps."""
    a = assessment
    return bool(a.x_spectrum[0] > UNEXCITED_POWER_FRACTION and abs(a.tail_gain) > a.static_gains[0].bound)


def late_disturbance(assessment: Assessment) -> tuple[int, float] | None:
    """Return the first sample and the relative power of a disturbance that lasts into an input's
    last eighth.
    """
    for stretches, noises in zip(assessment.stretches, assessment.noise_powers, strict=True):
        energy = sum(sums.explained(assessment.reference) for sums in stretches)
        output = energy / sum(sums.count for sums in stretches)
        # Far below the output, noise disturbs nothing.
        least = max(DISTURBED_RATIO * noises.min(), MISALIGNMENT_TOLERANCE * output)
        late = stretches[-1].stop - (stretches[-1].stop - stretches[0].first) / 8
        began = None
        for sums, noise in zip(stretches[1:], noises[1:], strict=True):
            began = (began or sums.first) if noise > least else None
            if began and sums.stop > late:
                return began, float(noises.max() / output)
    return None


def sweep_count(stretches: Sequence[CorrelationSums]) -> int:
    """Return how many times x sweeps through its frequency range, or 0 if it is not a sweep."""
    lagged = np.array([sums.auto[1] / sums.auto[0] for sums in stretches if sums.x_energy > 0])
    if len(lagged) < 4:
        return 0
    pitches = np.angle(lagged) if np.iscomplexobj(lagged) else np.arccos(lagged.clip(-1, 1))
    steps, span = np.diff(pitches), np.ptp(pitches)
    onward = steps[steps * np.median(steps) > 0]
    if len(onward) <= SWEEP_MONOTONY * len(steps) or span < MIN_SWEEP_RANGE:
        return 0
    return max(1, round(abs(onward.sum()) / span))
