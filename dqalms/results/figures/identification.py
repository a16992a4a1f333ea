"""The figure of a run on real inputs: the verdict, and the response in time and in frequency."""

import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import EngFormatter, MaxNLocator

from ...numeric import Array
from ...validation.findings import MEANINGS
from ..formats import Table
from ..result import Result, responses, title
from ..tables import decay_table
from .frequency_panels import draw_frequencies
from .style import COLOURS, GREY, Trace, new_figure

FIT_POINTS = 150
SOUND_SAMPLES = 200  # of a sound's waveform, as many as can be told apart
VERDICT_COLOURS = {"good": "#00704f", "partial": "#8a5a00", "poor": "#b3261e"}
NETWORK: dict[str, Any] = {
    "color": COLOURS[0],
    "linewidth": 1.3,
    "label": "the network's response",
    "zorder": 3,
}
YARDSTICK: dict[str, Any] = {
    "color": COLOURS[4],
    "linewidth": 2.2,
    "label": "least squares, unquantized",
    "zorder": 2,
}
REFERENCE = {"color": GREY, "alpha": 0.45, "linewidth": 4.5, "label": "reference", "zorder": 1.5}


def draw_identification(result: Result) -> Figure:
    figure = new_figure(12, 9.5)
    figure.set_layout_engine(None)  # with so many panels, an automatic layout takes longer than the run
    inputs = [agent.input.label for agent in result.facts.agents if agent.input.label]
    named = ", ".join(label[:48] for label in inputs[:2]) + f" and {len(inputs) - 2} more" * (len(inputs) > 2)
    figure.suptitle(f"{named} · {title(result)}", y=0.99)
    answers = list(map(Trace, responses(result).values(), (NETWORK, YARDSTICK)))
    if (truth := result.true_response) is not None:
        answers.append(Trace(truth, REFERENCE))
    # A step means little to a sound or a radio signal, and much to a plant.
    is_log = not result.scenario.is_complex and not result.is_sound
    rate = result.facts.sample_rate
    decays = decay_table(responses(result), rate) if rate and result.reverberation is not None else {}
    grid = figure.add_gridspec(1, 2, left=0.075, right=0.985, bottom=0.09, top=0.865, wspace=0.25)
    _verdict(figure, result)
    impulse, *step, output, fit = (
        figure.add_subplot(cell) for cell in _rows(grid[0], 3 + (is_log or bool(decays)), 0.45)
    )
    gain, phase, coherence = (figure.add_subplot(cell) for cell in _rows(grid[1], 3, 0.15))
    _against_lag(impulse, result, answers, "Impulse response", lambda response: response)
    for axes in step:
        if decays:
            _decay(axes, result, decays)
        else:
            _against_lag(axes, result, answers, "Step response", np.cumsum)
    _output(output, result, is_log)
    _fit(fit, result)
    draw_frequencies(gain, phase, coherence, result, answers)
    entries = {
        label: line
        for axes in (gain, output)
        for line, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="lower center", ncols=len(entries))
    return figure


def _in_unit(result: Result, label: str, quantity: str) -> str:
    """Add the unit of "x", "d" or the "response" to an axis's label, if the inputs named one."""
    unit = (result.facts.units or {}).get(quantity)
    return f"{label} ({unit[:24]})" if unit else label


def _rows(cell: SubplotSpec, count: int, gap: float) -> list[SubplotSpec]:
    grid = cell.subgridspec(count, 1, hspace=gap)
    return [grid[row] for row in range(count)]


def _verdict(figure: Figure, result: Result) -> None:
    if (verdict := result.facts.verdict) is None:
        figure.text(
            0.02, 0.95, "No verdict: these results are from before dqalms gave one.", va="top", color=GREY
        )
        return
    fits = (
        ("Its fit is", result.facts.response_fit_db),
        ("that of least squares", best.fit_db if (best := result.facts.least_squares) else None),
    )
    figures = ", and ".join(f"{name} {level:.1f} dB" for name, level in fits if level is not None)
    headline = f"{verdict.capitalize()}: {MEANINGS[verdict]}." + f" {figures}." * bool(figures)
    figure.text(0.02, 0.935, headline, fontsize=12, fontweight="bold", color=VERDICT_COLOURS[verdict])
    # The first warning about the response names the cause. Earlier releases did not mark which that is.
    warnings = [] if verdict == "good" else result.warning_details
    why = [each.message for each in warnings if each.code.startswith("response-")][:1]
    why += [each.message for each in warnings if each.code == "unclassified"]
    if len(groups := result.facts.groups) > 1:
        why.insert(0, f"This is the response of the first of {len(groups)} groups of agents, which differ.")
    figure.text(
        0.02, 0.925, "\n".join(textwrap.wrap(" ".join(why), 150, max_lines=3)), va="top", fontsize=9.5
    )


def _against_lag(
    axes: Axes, result: Result, answers: list[Trace], name: str, shape: Callable[[Array], Array]
) -> None:
    rate, taps = result.facts.sample_rate, result.scenario.system.taps
    lags = (result.facts.delay_samples + np.arange(taps)) / (rate or 1)
    for response, style in answers:
        axes.plot(lags, shape(response).real, **style, marker="." if taps <= 64 and style is NETWORK else "")
        if result.scenario.is_complex:
            axes.plot(lags, shape(response).imag, ":", **style)
    if rate:
        axes.xaxis.set_major_formatter(EngFormatter("s"))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_xlabel("Lag of d behind x" + " (samples)" * (not rate))
    axes.set_ylabel(_in_unit(result, name, "response") + "\n(dotted: imaginary)" * result.scenario.is_complex)
    axes.margins(x=0.01)


def _decay(axes: Axes, result: Result, table: Table) -> None:
    for column, style in (("decay_db", NETWORK), ("least_squares_decay_db", YARDSTICK)):
        if column in table:
            axes.plot(table["seconds"], table[column], **style)
    axes.xaxis.set_major_formatter(EngFormatter("s"))
    axes.set(xlabel="Time from the onset, until the decay meets the noise", ylabel="Decay (dB)", xlim=0)
    if timed := [band for band in result.facts.reverberation or () if band.seconds]:
        rows = [
            ("Hz", *(f"{band.hz:,}" for band in timed)),
            ("T20, s", *(f"{band.seconds:.2f}" for band in timed)),
        ]
        text = "\n".join(" ".join(f"{cell:>6}" for cell in row) for row in rows)
        axes.text(
            1, 1.05, text, transform=axes.transAxes, ha="right", va="top", family="monospace", fontsize=7.5
        )


def _output(axes: Axes, result: Result, is_log: bool) -> None:
    rate = result.facts.sample_rate
    axes.set(xlabel="Time (s)" if rate else "Sample", ylabel=_in_unit(result, "d, less its mean", "d"))
    if not (table := result.excerpt):
        return
    measured, shown = table["measured"], slice(None)
    # Steps need their whole length. What changes with every sample needs room.
    if not is_log or np.var(np.diff(measured)) > 0.1 * np.var(measured):
        first = max(
            0, min(int(np.abs(measured).argmax()), len(measured) - SOUND_SAMPLES // 2) - SOUND_SAMPLES // 2
        )
        shown = slice(first, first + SOUND_SAMPLES)
    time = table["sample"][shown] / (rate or 1)
    axes.plot(time, measured[shown], color="black", linewidth=0.8, label="measured d", zorder=4)
    for column, style in (("predicted", NETWORK), ("least_squares_predicted", YARDSTICK)):
        if column in table:
            axes.plot(time, table[column][shown], **style)
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.locator_params(axis="x", nbins=6)
    axes.margins(x=0)


def smoothed_fit(result: Result) -> tuple[Array, Array]:
    """Iterations, and the fit in dB up to each."""
    curve = result.curve
    # Powers are averaged, not decibels, so that a pause counts for as little as it does in the total.
    starts = np.unique(np.linspace(0, len(curve["iteration"]), FIT_POINTS, endpoint=False).astype(int))
    d_power, error_power = (
        np.add.reduceat(np.nan_to_num(10 ** (level / 10)), starts)
        for level in (curve["d_power_db"], curve["d_power_db"] - curve["fit_db"])
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        fit = 10 * np.log10(d_power / error_power)
    return np.maximum.reduceat(curve["iteration"], starts), fit


def _fit(axes: Axes, result: Result) -> None:
    curve, rate, overall = result.curve, result.facts.sample_rate, result.facts.fit_db
    axes.set(xlabel="Time (s)" if rate else "Sample", ylabel="Fit while tracking (dB)")
    if not len(curve["iteration"]):
        return
    iterations, fit = smoothed_fit(result)
    time = iterations / (rate or 1)
    axes.plot(time, fit, linewidth=1)
    if overall is not None:
        label = f"{overall:.1f} dB over the second half"
        axes.plot([time[-1] / 2, time[-1]], [overall] * 2, "--", color=COLOURS[1], label=label)
    axes.set_xlim(0, time[-1])
    if overall is not None:
        axes.legend(loc="lower right")
    if result.facts.steady_state_msd_db is not None:
        beside = axes.twinx()
        beside.plot(curve["iteration"] / (rate or 1), curve["msd_db"], color=COLOURS[2], linewidth=1)
        beside.set_ylabel("MSD (dB)", color=COLOURS[2])
        beside.grid(False)
