"""Leave out the samples of a recording that a faulty sensor or logger has produced.

An outlier, such as two lines of a log that were glued together, must be told from a real pulse.
Both stand far above the rest of their signal. But the other samples contradict an outlier, while without a
hammer's blow they show no system at all.
"""

from contextlib import closing
from dataclasses import replace

import msgspec
import numpy as np

from ..recordings import Recording, RecordingStream, with_tracks, without_suspects
from ..signals.lag_finder import LagFinder, place_taps
from ..signals.stuck import BLOCK, MAX_HISTORY, StuckSensorGate
from ..validation.least_squares import RidgeSolver
from .excerpt import Excerpt, Window

EXCERPT_SAMPLES = 2**16
TAPS = 64
MAX_UNEXPLAINED = 0.7  # with more of d unexplained than this, the other samples show no system
HARM_RATIO = 1.5  # an outlier raises the unexplained part of d by at least this factor


def without_stuck_samples(recording: Recording) -> Recording:
    """Return the recording with a gap and a warning wherever its x or its d is stuck."""
    if not (recording.x.stands_still or recording.d.stands_still):
        return recording
    with closing(RecordingStream(recording, 0)) as stream:
        gate = StuckSensorGate(stream.read, MAX_HISTORY)  # the taps and the delay are not known yet
        for _ in range(0, recording.info.length, EXCERPT_SAMPLES):
            gate.read(EXCERPT_SAMPLES)
    if not gate.episodes:
        return recording
    stuck = tuple((each.first - BLOCK, each.stop + BLOCK) for each in gate.episodes)
    tracks = [msgspec.structs.replace(each.track, stuck=stuck) for each in (recording.x, recording.d)]
    return with_tracks(recording, tracks, gate.warnings(recording.info.label, recording.info.start))


def without_outliers(recording: Recording) -> Recording:
    """Return the recording with a gap and a warning in place of its outliers, if it has any."""
    if not (suspects := recording.x.suspects + recording.d.suspects):
        return recording
    with_them = Excerpt.of(recording, EXCERPT_SAMPLES, max(0, suspects[0] - EXCERPT_SAMPLES // 4))
    x, d = with_them.x.copy(), with_them.d.copy()
    for signal, places in ((x, recording.x.suspects), (d, recording.d.suspects)):
        signal[np.isin(with_them.start + np.arange(len(x)), places)] = np.nan
    if np.isnan(x).all() or np.isnan(d).all():
        return recording
    without_them = replace(with_them, x=x - np.nanmean(x), d=d - np.nanmean(d))
    taps = max(1, min(TAPS, len(x) // 6))
    finder = LagFinder(len(x) // 2, len(x), recording.info.is_complex)
    finder.add(without_them.x, without_them.d)
    window = Window(taps, place_taps(finder.energy()[finder.reach :], taps))
    every, others = with_them.sums(window), without_them.sums(window)
    if every is None or others is None or others.count < 2 * taps:
        return recording
    fit_to_every, fit_to_others = (
        RidgeSolver(sums, 1e-9 * sums.x_energy, np.ones(2)).solve(sums.cross) for sums in (every, others)
    )
    unexplained = others.residual(fit_to_others) / others.energy * others.count / (others.count - taps)
    # An outlier is left unexplained itself, or else it bends the fit away from the other samples.
    harmed = max(every.residual(fit_to_every) / every.energy, others.residual(fit_to_every) / others.energy)
    is_outlier = unexplained < MAX_UNEXPLAINED and harmed > HARM_RATIO * unexplained
    return without_suspects(recording) if is_outlier else recording
