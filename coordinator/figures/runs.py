"""The figure of one run."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dqalms.results.saved import SavedRun

from .identification import draw_identification
from .style import COLOURS, GREY, new_figure

MAX_EVENT_LABELS = 12


def draw_run(run: SavedRun) -> Figure:
    if run.is_measured:
        return draw_identification(run)
    figure = new_figure(10, 7)
    axes = figure.subplot_mosaic([["curve", "curve"], ["taps", "agents"]], height_ratios=[3, 2])
    figure.suptitle(run.title)
    _learning_curve(axes["curve"], run)
    _taps(axes["taps"], run)
    _agents(axes["agents"], run)
    return figure


def mark_events(axes: Axes, run: SavedRun, per_iteration: float = 1.0) -> None:
    """Events too close together to be read share the first one's label."""
    spacing, labelled, last = run.summary["iterations"] / 40, 0, -np.inf
    for event in run.summary["events"]:
        at = event["iteration"]
        axes.axvline(at * per_iteration, color=GREY, linewidth=0.8, linestyle=":")
        if labelled < MAX_EVENT_LABELS and at > last + spacing:
            place = axes.get_xaxis_transform()
            style = {"rotation": 90, "ha": "right", "va": "top", "fontsize": 8, "color": GREY}
            axes.text(at * per_iteration, 0.98, event["what"][:32], style, transform=place)
            labelled, last = labelled + 1, at


def _learning_curve(axes: Axes, run: SavedRun) -> None:
    steady, predicted = run.summary["steady_state_msd_db"], run.summary["predicted_msd_db"]
    label = "measured" if steady is None else f"measured: {steady:.1f} dB over the last tenth"
    axes.plot(run.curve["iteration"], run.curve["msd_db"], linewidth=1.2, label=label)
    if predicted is not None:
        axes.axhline(predicted, color=COLOURS[1], linestyle="--", label=f"predicted: {predicted:.1f} dB")
    mark_events(axes, run)
    axes.set(xlabel="Iteration", ylabel="Network MSD (dB)")
    axes.margins(x=0)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2)  # clear of the events' labels


def _taps(axes: Axes, run: SavedRun) -> None:
    estimate, truth = run.impulse_response, run.true_response
    assert truth is not None
    few = len(estimate) <= 48
    parts = (("real", np.real), ("imaginary", np.imag))[: 1 + run.scenario.is_complex]
    for (name, part), colour in zip(parts, COLOURS, strict=False):
        suffix = f", {name}" if run.scenario.is_complex else ""
        axes.plot(
            part(truth), "o" if few else "-", color=colour, alpha=0.4, ms=9, lw=3, label=f"true{suffix}"
        )
        axes.plot(part(estimate), "x" if few else "-", color=colour, lw=1, label=f"learned{suffix}")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Tap", ylabel="Impulse response, first trial")
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)


def _agents(axes: Axes, run: SavedRun) -> None:
    scored = [agent for agent in run.summary["agents"] if agent["steady_state_msd_db"] is not None]
    numbers, levels = ([agent[key] for agent in scored] for key in ("number", "steady_state_msd_db"))
    axes.plot(numbers, levels, "o", markersize=5 if len(scored) <= 100 else 1.5)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Agent", ylabel="Steady-state MSD (dB)")
