"""Compute a room's energy decay curve and reverberation time from its impulse response."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..numeric import Array, decibels, power

OCTAVES = (125, 250, 500, 1000, 2000, 4000, 8000)  # Hz
MIN_ROOM_SECONDS = 0.05  # seconds; a shorter filter cannot hold a room's decay
FILTER_ORDER = 3  # the order of the Butterworth band-pass, as in the usual octave filters
ENVELOPE_POINTS = 64  # the number of points in the response's envelope
# T20 of ISO 3382 is three times the time that the decay takes between these levels.
TOP_DB, BOTTOM_DB = -5.0, -25.0
# The least range from the envelope's peak to the floor; the standard asks for 35, but subtracts no noise.
MIN_RANGE_DB = 32.0
MIN_CYCLES = 16  # the least bandwidth × time; a faster decay is that of the octave filter itself


@dataclass(frozen=True)
class Decay:
    """An energy decay curve, and the reverberation time that was fitted to it."""

    levels_db: Array  # the remaining energy, from the onset until the decay meets the noise floor
    onset: int
    range_db: float  # from the envelope's peak to the floor
    samples_to_fall_60_db: float | None  # None unless the decay is clearly above the floor


@dataclass(frozen=True)
class Reverberation:
    """The reverberation time in one frequency band, and the range of decay that it rests on."""

    hz: int
    seconds: float | None
    range_db: float


def reverberation(response: Array, rate: float, bands: Sequence[Sequence[float]]) -> list[Reverberation]:
    """Return the reverberation time of each octave within the measured `bands`, given in cycles
    per sample.
    """
    size, found = 2 * len(response), []
    spectrum, hz = np.fft.rfft(response, size), np.fft.rfftfreq(size, 1 / rate).clip(1e-9)
    for middle in OCTAVES:
        low, high = middle / np.sqrt(2), middle * np.sqrt(2)
        if any(start * rate <= low and high <= stop * rate for start, stop in bands):
            detuning = (hz / middle - middle / hz) * middle / (high - low)
            octave = np.fft.irfft(spectrum / np.sqrt(1 + detuning ** (2 * FILTER_ORDER)))[: len(response)]
            decay = decay_of(octave)
            seconds = (decay.samples_to_fall_60_db or 0) / rate
            is_long_enough = seconds * (high - low) > MIN_CYCLES
            found.append(Reverberation(middle, seconds if is_long_enough else None, decay.range_db))
    return found


def decay_of(response: Array) -> Decay:
    """Return the energy decay curve of an impulse response, corrected for the noise floor.

    This is the backward integral of M. R. Schroeder, "New method of measuring reverberation time", Journal of
    the Acoustical Society of America, 1965. The floor is subtracted, and the tail that it hides is
    extrapolated, after A. Lundeby et al., "Uncertainties of measurements in room acoustics", Acustica, 1995.
    The floor is the error of the taps, which the quantizer and the noise spread evenly over them.
    """
    energy = power(response)
    onset = int(np.argmax(energy >= energy.max() / 100))
    energy = energy[onset:]
    step = max(1, len(energy) // ENVELOPE_POINTS)
    envelope = energy[: len(energy) // step * step].reshape(-1, step).mean(axis=1)
    floor = max(float(energy[-max(1, len(energy) // 10) :].mean()), 1e-12 * float(envelope.max()), 1e-300)
    peak, range_db = int(envelope.argmax()), float(decibels(envelope.max() / floor))
    # Within 6 dB of the floor, the envelope no longer shows the decay.
    end = peak + int(np.argmax(np.append(envelope[peak:], 0) < 4 * floor))
    if end - peak < 4:
        return Decay(_backward_integral_db(energy[: max(1, end * step)], 0.0), onset, range_db, None)
    late = np.arange((peak + end) // 2 - 1, end)
    slope, level = np.polyfit(late, np.log(envelope[late] - floor), 1)
    hidden = step * np.exp(level + slope * (end - 0.5)) / -slope if slope < 0 else np.inf
    levels = _backward_integral_db(energy[: end * step] - floor, min(hidden, energy.sum()))
    fitted = np.flatnonzero((levels <= TOP_DB) & (levels >= BOTTOM_DB))
    # The decay is too short for a room if the direct sound alone takes the curve most of the way down.
    is_clear = range_db >= MIN_RANGE_DB and levels[-1] <= BOTTOM_DB and len(fitted) > 2 * step
    return Decay(
        levels, onset, range_db, -60 / float(np.polyfit(fitted, levels[fitted], 1)[0]) if is_clear else None
    )


def _backward_integral_db(energy: Array, hidden: float) -> Array:
    to_come = np.cumsum(energy[::-1])[::-1] + hidden
    return decibels(to_come / max(to_come[0], 1e-300))
