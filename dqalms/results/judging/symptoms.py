"""Signs in the evidence that point to one cause or another. `causes.py` puts them into words."""

from collections.abc import Sequence

import numpy as np

from ...numeric import Array, power
from .assessment import Assessment
from .judgement import Band
from .sums import Sums
from .verdict import TOLERANCE, is_known, runs_of, smoothed

UNEXCITED = 0.02  # of x's mean power, below which a band that stayed unknown is x's fault
DISTURBED = 4.0  # times the usual noise
COLOURED = 10.0  # x's mean power over its harmonic mean, from which LMS is slow in its weak bands
LAST_TAPS = 0.4  # of the response's energy, in the last eighth of the taps
ONE_WAY = 0.75  # of the steps from one stretch's pitch to the next, in a sweep
SWEPT = 0.5  # radians a sample, at least


def is_coloured(assessment: Assessment) -> bool:
    return bool(np.mean(1 / (assessment.x_spectrum + 1e-6)) > COLOURED)


def unexcited_bands(assessment: Assessment, unknown: Array, is_complex: bool) -> list[Band]:
    """Where x is too weak; none unless those bands hold most of what is unknown."""
    size = assessment.size
    weak = ~is_known(assessment, unknown) & (assessment.x_spectrum < UNEXCITED)
    if unknown[weak].sum() < unknown.sum() / 2:
        return []
    joined = weak | (smoothed(weak, size // 128) > 0.25)
    return [(run[0] / size, run[-1] / size) for run in runs_of(joined, is_complex)]


def is_slower_than_taps(assessment: Assessment) -> bool:
    """Under a slow input, the last taps stand in for all of the response that lies beyond them."""
    a, energies = assessment, power(assessment.least_squares)
    piled_up = a.taps >= 8 and energies[-(a.taps // 8) :].sum() > LAST_TAPS * energies.sum()
    is_short = a.after > 0 or a.weighted.residual(a.reference) > TOLERANCE * a.explained
    return bool(piled_up and is_short and is_coloured(a))


def late_disturbance(assessment: Assessment) -> tuple[int, float] | None:
    """Of one that lasts into an input's last eighth: its first sample, and its power over the output's."""
    for stretches, noises in zip(assessment.stretches, assessment.noises, strict=True):
        energy = sum(sums.explained(assessment.reference) for sums in stretches)
        output = energy / sum(sums.count for sums in stretches)
        least = max(DISTURBED * noises.min(), TOLERANCE * output)  # far below the output, it disturbs nothing
        late = stretches[-1].stop - (stretches[-1].stop - stretches[0].first) / 8
        began = None
        for sums, noise in zip(stretches[1:], noises[1:], strict=True):
            began = (began or sums.first) if noise > least else None
            if began and sums.stop > late:
                return began, float(noises.max() / output)
    return None


def sweeps(stretches: Sequence[Sums]) -> int:
    """How often x passes through its range, if it is one tone at a time that moves one way; else 0."""
    lagged = np.array([sums.auto[1] / sums.auto[0] for sums in stretches if sums.x_energy > 0])
    if len(lagged) < 4:
        return 0
    pitches = np.angle(lagged) if np.iscomplexobj(lagged) else np.arccos(lagged.clip(-1, 1))
    steps, span = np.diff(pitches), np.ptp(pitches)
    onward = steps[steps * np.median(steps) > 0]
    if len(onward) <= ONE_WAY * len(steps) or span < SWEPT:
        return 0
    return max(1, round(abs(onward.sum()) / span))
