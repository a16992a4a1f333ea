"""Gain, phase and coherence of a measured response."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullLocator

from ...numeric import Array, decibels, power
from ..result import Result
from ..tables import frequency_bins
from .style import GREY, Trace

GAIN_RANGE_DB = 70
LONG = 256  # taps, past which the detail of a spectrum only hides its shape
OCTAVE_PARTS = 12
LOWEST_SOUND = 15  # Hz


def draw_frequencies(gain: Axes, phase: Axes, coherence: Axes, result: Result, answers: list[Trace]) -> None:
    rate, taps, is_complex = result.facts.sample_rate, result.scenario.system.taps, result.scenario.is_complex
    size = max(4096, 1 << (4 * taps - 1).bit_length())
    # A complex system treats negative frequencies in its own way, and those have no logarithm.
    lowest = max(1, size // (8 * max(taps, 32)))
    if result.is_sound and rate:
        lowest = max(lowest, min(int(size * LOWEST_SOUND / rate), size // 64))
    bins = np.arange(-size // 2 if is_complex else lowest, size // 2 + 1)
    frequencies, is_long = bins / size * (rate or 1), taps > LONG
    # A long response's phase turns too fast to be smoothed, until its own delay is taken out.
    delay = int(np.abs(answers[0].response).argmax()) * is_long
    levels = []
    for answer in answers:
        spectrum = np.fft.fft(answer.response, size)[bins] * np.exp(2j * np.pi * bins / size * delay)
        powers = power(spectrum)
        if is_long:
            spectrum, powers = _smoothed(spectrum, bins), _smoothed(powers, bins)
        levels.append(decibels(powers))
        gain.plot(frequencies, levels[-1], **answer.style)
        degrees = np.angle(spectrum, deg=True)
        degrees[1:][np.abs(np.diff(degrees)) > 180] = np.nan  # no line across a wrap
        phase.plot(frequencies, degrees, **answer.style)
    top = float(np.max(levels))
    gain.set_ylim(min(max(float(np.min(levels)) - 3, top - GAIN_RANGE_DB), top - 12), top + 4)
    smoothing = "" if not is_long else ", smoothed" if is_complex else f", 1/{OCTAVE_PARTS} octave"
    gain.set_ylabel(f"Gain (dB{smoothing})")
    removed = result.facts.delay_samples + delay
    phase.set(ylabel="Phase (°)" + f"\nless {removed:,} samples of delay" * bool(removed), ylim=(-190, 190))
    phase.set_yticks(range(-180, 181, 90))
    if result.coherence is not None:
        known, known_size = frequency_bins(result.scenario)
        values = np.interp(bins / size, known / known_size, result.coherence)
        coherence.plot(
            frequencies, _smoothed(values, bins) if is_long else values, color="black", linewidth=1
        )
    coherence.set(ylabel="Coherence of x and d", ylim=(0, 1.05))
    coherence.set_xlabel(f"Frequency ({'Hz' if rate else 'cycles a sample'})")
    for axes in (gain, phase, coherence):
        _grey_unmeasured(axes, result)
        axes.set(xscale="linear" if is_complex else "log", xlim=(frequencies[0], frequencies[-1]))
        axes.xaxis.set_major_formatter(EngFormatter(sep="") if rate else "{x:g}")
        axes.xaxis.set_minor_locator(NullLocator())
        axes.xaxis.set_major_locator(MaxNLocator(8) if is_complex else LogLocator(subs=(1, 3)))


def _grey_unmeasured(axes: Axes, result: Result) -> None:
    if (bands := result.facts.measured_bands) is None:
        return
    edges = np.array([-0.5 * result.scenario.is_complex, *np.ravel(bands), 0.5]) * (
        result.facts.sample_rate or 1
    )
    for low, high in edges.reshape(-1, 2):
        if high > low:
            axes.axvspan(low, high, color=GREY, alpha=0.2, linewidth=0, label="not measured")


def _smoothed(values: Array, bins: Array) -> Array:
    """Over a part of an octave around each bin; or, if there are negative ones, over a fixed width."""
    index = np.arange(len(bins))
    half = len(bins) // 512 if bins[0] < 0 else (bins * (2 ** (0.5 / OCTAVE_PARTS) - 1)).astype(int)
    low, high = (index - half).clip(0), (index + half + 1).clip(max=len(bins))
    totals = np.concatenate([[0], np.cumsum(np.nan_to_num(values))])
    mean: Array = (totals[high] - totals[low]) / (high - low)
    return mean
