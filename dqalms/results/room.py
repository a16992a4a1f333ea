"""What a room's response tells: how it dies away, and its reverberation time. See docs/rooms.md."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..numeric import Array, decibels, power

OCTAVES = (125, 250, 500, 1000, 2000, 4000, 8000)  # Hz
SHORTEST = 0.05  # seconds of taps, below which there is no room in them
FILTER_ORDER = 3  # of the Butterworth band-pass, as in the usual octave filters
STEPS = 64  # into which the response is cut, for its envelope
TOP_DB, BOTTOM_DB = -5.0, -25.0  # T20, as in ISO 3382: the decay between these, times three
CLEAR_DB = 32.0  # from the envelope's peak to the floor. The standard asks 35, but takes no noise off.
LEAST_CYCLES = 16  # bandwidth × time. A quicker decay is the octave filter's own.


@dataclass(frozen=True)
class Decay:
    levels_db: Array  # the energy still to come, from the onset until the decay meets the floor
    onset: int
    range_db: float  # from the envelope's peak to the floor
    samples_to_fall_60_db: float | None  # None unless it stands clear


@dataclass(frozen=True)
class Reverberation:
    hz: int
    seconds: float | None
    range_db: float


def reverberation(response: Array, rate: float, bands: Sequence[Sequence[float]]) -> list[Reverberation]:
    """Of each octave that lies within these measured bands, which are in cycles a sample."""
    size, found = 2 * len(response), []
    spectrum, hz = np.fft.rfft(response, size), np.fft.rfftfreq(size, 1 / rate).clip(1e-9)
    for middle in OCTAVES:
        low, high = middle / np.sqrt(2), middle * np.sqrt(2)
        if any(start * rate <= low and high <= stop * rate for start, stop in bands):
            detuning = (hz / middle - middle / hz) * middle / (high - low)
            octave = np.fft.irfft(spectrum / np.sqrt(1 + detuning ** (2 * FILTER_ORDER)))[: len(response)]
            decay = decay_of(octave)
            seconds = (decay.samples_to_fall_60_db or 0) / rate
            is_long_enough = seconds * (high - low) > LEAST_CYCLES
            found.append(Reverberation(middle, seconds if is_long_enough else None, decay.range_db))
    return found


def decay_of(response: Array) -> Decay:
    """Schroeder's backward integral, less the floor, and with the tail that the floor hides (after Lundeby).

    The floor is the error of the taps, which the quantizer and the noise spread evenly over them.
    """
    energy = power(response)
    onset = int(np.argmax(energy >= energy.max() / 100))
    energy = energy[onset:]
    step = max(1, len(energy) // STEPS)
    envelope = energy[: len(energy) // step * step].reshape(-1, step).mean(axis=1)
    floor = max(float(energy[-max(1, len(energy) // 10) :].mean()), 1e-12 * float(envelope.max()), 1e-300)
    peak, range_db = int(envelope.argmax()), float(decibels(envelope.max() / floor))
    # Within 6 dB of the floor, the envelope no longer shows the decay.
    end = peak + int(np.argmax(np.append(envelope[peak:], 0) < 4 * floor))
    if end - peak < 4:
        return Decay(_integral(energy[: max(1, end * step)], 0.0), onset, range_db, None)
    late = np.arange((peak + end) // 2 - 1, end)
    slope, level = np.polyfit(late, np.log(envelope[late] - floor), 1)
    hidden = step * np.exp(level + slope * (end - 0.5)) / -slope if slope < 0 else np.inf
    levels = _integral(energy[: end * step] - floor, min(hidden, energy.sum()))
    fitted = np.flatnonzero((levels <= TOP_DB) & (levels >= BOTTOM_DB))
    # The decay is too short to be a room's if the direct sound alone takes the curve most of the way.
    is_clear = range_db >= CLEAR_DB and levels[-1] <= BOTTOM_DB and len(fitted) > 2 * step
    return Decay(
        levels, onset, range_db, -60 / float(np.polyfit(fitted, levels[fitted], 1)[0]) if is_clear else None
    )


def _integral(energy: Array, hidden: float) -> Array:
    to_come = np.cumsum(energy[::-1])[::-1] + hidden
    return decibels(to_come / max(to_come[0], 1e-300))
