"""The figure of a run on real inputs: the response that it found, and how well that fits over time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from dqalms.numeric import Array
from dqalms.results.saved import SavedRun

from .style import COLOURS, GREY, new_figure

FIT_POINTS = 150
GAIN_RANGE_DB = 70
_REFERENCE = {"color": GREY, "alpha": 0.45, "linewidth": 3.5, "zorder": 1.5}


def draw_identification(run: SavedRun) -> Figure:
    figure = new_figure(10, 9)
    impulse, frequency, fit = figure.subplots(3)
    inputs = [agent["input"]["label"] for agent in run.summary["agents"] if agent["input"]["label"]]
    named = ", ".join(label[:48] for label in inputs[:2]) + (
        f" and {len(inputs) - 2} more" * (len(inputs) > 2)
    )
    figure.suptitle(f"{named}\n{run.title}")
    _impulse_response(impulse, run)
    _frequency_response(frequency, run)
    _fit(fit, run)
    return figure


def _impulse_response(axes: Axes, run: SavedRun) -> None:
    response, reference, rate = run.impulse_response, run.true_response, run.summary["sample_rate"]
    lags = run.summary["delay_samples"] + np.arange(len(response))
    marker = "." if len(response) <= 64 else ""
    parts = (
        (("real", np.real), ("imaginary", np.imag)) if run.scenario.is_complex else (("learned", np.real),)
    )
    for name, part in parts:
        axes.plot(lags, part(response), marker=marker, linewidth=1, label=name)
    if reference is not None:
        lines = [axes.plot(lags, part(reference))[0] for _, part in parts]
        for line in lines:
            line.set(**_REFERENCE)
        lines[0].set_label("reference")
    if reference is not None or run.scenario.is_complex:
        axes.legend(loc="upper right")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    unit = f"samples at {EngFormatter('Hz')(rate)}" if rate else "samples"
    axes.set(xlabel=f"Lag of d behind x ({unit})", ylabel="Impulse response")
    axes.margins(x=0.01)


def _frequency_response(axes: Axes, run: SavedRun) -> None:
    rate, size = run.summary["sample_rate"], max(1024, 4 * run.scenario.system.taps)
    # A complex system treats negative frequencies in its own way.
    bins = np.arange(-size // 2 if run.scenario.is_complex else 0, size // 2 + 1)
    frequencies = bins / size * (rate or 1)

    def gain_db(response: Array) -> Array:
        gain: Array = 20 * np.log10(np.abs(np.fft.fft(response, size)[bins]) + 1e-30)
        return gain

    gain = gain_db(run.impulse_response)
    axes.plot(frequencies, gain, linewidth=1)
    if run.true_response is not None:
        axes.plot(frequencies, gain_db(run.true_response))[0].set(**_REFERENCE)
    axes.set_ylim(
        max(axes.get_ylim()[0], gain.max() - GAIN_RANGE_DB), min(axes.get_ylim()[1], gain.max() + 10)
    )
    axes.set(xlabel=f"Frequency ({'Hz' if rate else 'cycles per sample'})", ylabel="Gain (dB)")
    axes.margins(x=0)


def smoothed_fit(run: SavedRun) -> tuple[Array, Array]:
    """Iterations, and the fit in dB up to each."""
    curve = run.curve
    # Powers are averaged, not decibels, so that a pause counts for as little as it does in the total.
    starts = np.unique(np.linspace(0, len(curve["iteration"]), FIT_POINTS, endpoint=False).astype(int))
    d_power, error_power = (
        np.add.reduceat(np.nan_to_num(10 ** (level / 10)), starts)
        for level in (curve["d_power_db"], curve["d_power_db"] - curve["fit_db"])
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        fit = 10 * np.log10(d_power / error_power)
    return np.maximum.reduceat(curve["iteration"], starts), fit


def _fit(axes: Axes, run: SavedRun) -> None:
    curve, rate, overall = run.curve, run.summary["sample_rate"], run.summary["fit_db"]
    axes.set(xlabel="Time (s)" if rate else "Sample", ylabel="Fit (dB)")
    if not len(curve["iteration"]):
        return
    iterations, fit = smoothed_fit(run)
    time = iterations / (rate or 1)
    axes.plot(time, fit, linewidth=1, label="power of d over that of the error")
    if overall is not None:
        label = f"{overall:.1f} dB over the second half"
        axes.plot([time[-1] / 2, time[-1]], [overall] * 2, "--", color=COLOURS[1], label=label)
    axes.set_xlim(0, time[-1])
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    if run.summary["steady_state_msd_db"] is not None:
        beside = axes.twinx()
        beside.plot(curve["iteration"] / (rate or 1), curve["msd_db"], color=COLOURS[2], linewidth=1)
        beside.set_ylabel("MSD from the reference (dB)", color=COLOURS[2])
        beside.grid(False)
