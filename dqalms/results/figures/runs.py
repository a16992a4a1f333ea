"""Draw the figures of a simulated run, of a run's groups, for a notebook, and of several runs overlaid."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...warning import format_names
from ..result import Result, has_measured_output, title
from .identification import draw_identification, smoothed_fit
from .style import COLOURS, GREY, new_figure, render_figure

MAX_EVENT_LABELS = 12
MAX_PANELS = 6  # the most groups to draw
MAX_CURVES = 50  # the most agents to draw
FEW_TAPS = 48  # up to this many taps are drawn as points
DASHES = ("-", "-.")  # the second is used once the colours run out
MAX_RUNS = len(COLOURS) * len(DASHES)
MAX_MARKS = 50


def draw_run(result: Result) -> Figure:
    if has_measured_output(result):
        return draw_identification(result)
    figure = new_figure(10, 7)
    axes = figure.subplot_mosaic([["curve", "curve"], ["taps", "agents"]], height_ratios=[3, 2])
    figure.suptitle(title(result))
    _draw_learning_curve(axes["curve"], result)
    _draw_taps(axes["taps"], result, "Impulse response, first trial")
    _draw_agent_msd(axes["agents"], result)
    return figure


def draw_overview(result: Result, figure: Figure) -> Figure:
    """Draw every agent's learning curve and the impulse response into the given figure."""
    figure.set(size_inches=(10, 3.6), layout_engine="constrained")
    figure.suptitle(title(result) + (f": {result.verdict}" if result.verdict else ""), fontsize=11)
    curves, taps = figure.subplots(1, 2)
    network, each, measure = result.msd_db, result.agent_msd_db, "MSD"
    if result.true_response is None:
        network, each, measure = result.curve["fit_db"], result.agent_fit_db, "Fit while tracking"
    for row, curve in enumerate(each[:MAX_CURVES] if len(each) > 1 and each.size else ()):
        curves.plot(result.agent_iterations, curve, color="0.8", lw=0.5, label=None if row else "agents")
    curves.plot(result.iterations, network, label="network")
    curves.set(xlabel="Iteration", ylabel=f"{measure} (dB)")
    curves.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    _draw_taps(taps, result, "Impulse response")
    return figure


def overview_picture(result: Result) -> bytes:
    return render_figure(lambda: draw_overview(result, Figure()))


def _mark_events(axes: Axes, result: Result) -> None:
    """Mark the run's events on a curve. Events that are too close to be read share the first one's label."""
    spacing, labelled, last = result.typed_summary.iterations / 40, 0, -np.inf
    for event in result.typed_summary.events:
        at = event.iteration
        axes.axvline(at, color=GREY, linewidth=0.8, linestyle=":")
        if labelled < MAX_EVENT_LABELS and at > last + spacing:
            place = axes.get_xaxis_transform()
            style = {"rotation": 90, "ha": "right", "va": "top", "fontsize": 8, "color": GREY}
            axes.text(at, 0.98, event.what[:32], style, transform=place)
            labelled, last = labelled + 1, at


def _draw_learning_curve(axes: Axes, result: Result) -> None:
    steady, predicted = result.typed_summary.steady_state_msd_db, result.typed_summary.predicted_msd_db
    label = "measured" if steady is None else f"measured: {steady:.1f} dB over the last tenth"
    axes.plot(result.curve["iteration"], result.curve["msd_db"], linewidth=1.2, label=label)
    if predicted is not None:
        axes.axhline(predicted, color=COLOURS[1], linestyle="--", label=f"predicted: {predicted:.1f} dB")
    _mark_events(axes, result)
    axes.set(xlabel="Iteration", ylabel="Network MSD (dB)")
    axes.margins(x=0)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2)  # clear of the events' labels


def _draw_taps(axes: Axes, result: Result, name: str) -> None:
    estimate, truth = result.impulse_response, result.true_response
    few = len(estimate) <= FEW_TAPS
    parts = (("real", np.real), ("imaginary", np.imag))[: 1 + result.scenario.is_complex]
    for (part_name, part), colour in zip(parts, COLOURS, strict=False):
        suffix = f", {part_name}" if result.scenario.is_complex else ""
        if truth is not None:
            axes.plot(
                part(truth), "o" if few else "-", c=colour, alpha=0.4, ms=9, lw=3, label=f"true{suffix}"
            )
        axes.plot(part(estimate), "x" if few else "-", color=colour, lw=1, label=f"learned{suffix}")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Tap", ylabel=name)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)


def _draw_agent_msd(axes: Axes, result: Result) -> None:
    scored = [agent for agent in result.typed_summary.agents if agent.steady_state_msd_db is not None]
    numbers = [agent.number for agent in scored]
    levels = np.array([agent.steady_state_msd_db for agent in scored])
    axes.plot(numbers, levels, "o", markersize=5 if len(scored) <= 100 else 1.5)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Agent", ylabel="Steady-state MSD (dB)")


def draw_groups(result: Result) -> Figure:
    """Draw each group's response in a panel of its own, since their scales may differ widely."""
    groups, is_complex = result.typed_summary.groups[:MAX_PANELS], result.scenario.is_complex
    labels = {agent.name: agent.input.label or agent.name for agent in result.typed_summary.agents}
    figure = new_figure(10, 0.9 + 2.1 * len(groups))
    shown = f", of which the first {len(groups)}" if len(result.typed_summary.groups) > len(groups) else ""
    figure.suptitle(f"{title(result)}: {len(result.typed_summary.groups):,} groups{shown}")
    lags = result.typed_summary.delay_samples + np.arange(result.scenario.system.taps)
    marker = "." if len(lags) <= 64 else ""
    panels = figure.subplots(len(groups), sharex=True)
    for number, (axes, group, colour) in enumerate(zip(panels, groups, COLOURS, strict=False), 1):
        response = group.impulse_response.array(is_complex)
        if number > 1:
            axes.plot(
                lags, groups[0].impulse_response.real, color=GREY, alpha=0.4, linewidth=3, label="group 1"
            )
        axes.plot(lags, response.real, color=colour, marker=marker, linewidth=1.3, label=f"group {number}")
        if is_complex:
            axes.plot(lags, response.imag, ":", color=colour, label="its imaginary part")
        heading = f"Group {number}: {format_names([labels[name][:40] for name in group.agents], 4)}"
        axes.set_title(textwrap.fill(heading + (f" · {group.how}" if group.how else ""), 120), loc="left")
        axes.set_ylabel("Impulse response")
        axes.legend(loc="upper right", ncols=3)
    panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    panels[-1].set_xlabel("Lag of d behind x (samples)")
    return figure


def draw_overlay(results: Sequence[Result], labels: Sequence[str]) -> Figure:
    """Draw the curves of several runs together: the MSD if every true system is known, and
    otherwise the fit.
    """
    by_msd = all(result.typed_summary.steady_state_msd_db is not None for result in results)
    measured = any(has_measured_output(result) for result in results)
    figure = new_figure(10, 5.5 + 3 * measured + 0.22 * len(results))
    curves, *responses = figure.subplots(1 + measured, squeeze=False)[:, 0]
    entries = []
    for number, (result, label) in enumerate(zip(results, labels, strict=True)):
        dashes, colour = divmod(number, len(COLOURS))
        style = f"C{colour}{DASHES[dashes]}"
        iterations, levels = (
            (result.curve["iteration"], result.curve["msd_db"]) if by_msd else smoothed_fit(result)
        )
        level = result.steady_state_msd_db if by_msd else result.fit_db
        line = curves.plot(iterations, levels, style, linewidth=1.1)[0]
        # The fit while tracking can look better than the response is.
        if not by_msd and (verdict := result.typed_summary.verdict):
            label += f" · response {verdict}, fit while tracking"
        entries.append((line, label + ("" if level is None else f": {level:.1f} dB".replace("-", "−"))))
        if by_msd and (predicted := result.typed_summary.predicted_msd_db) is not None and len(iterations):
            curves.plot([0, iterations[-1]], [predicted] * 2, f"C{colour}:", linewidth=1.2, zorder=3)
        for event in result.typed_summary.events[:MAX_MARKS]:
            place = curves.get_xaxis_transform()
            curves.plot(event.iteration, 1, f"C{colour}v", transform=place, clip_on=False, ms=5)
        for axes in responses:
            _draw_response(axes, result, style)
    if by_msd and any(result.typed_summary.predicted_msd_db is not None for result in results):
        entries.append((curves.plot([], ":", color=GREY)[0], "predicted steady state"))
    if any(result.typed_summary.events for result in results):
        entries.append((curves.plot([], "v", color=GREY, ms=5)[0], "an event"))
    curves.set(xlabel="Iteration", ylabel="Network MSD (dB)" if by_msd else "Fit (dB)")
    curves.margins(x=0)
    figure.legend([line for line, _ in entries], [text for _, text in entries], loc="outside lower left")
    return figure


def _draw_response(axes: Axes, result: Result, style: str) -> None:
    response = result.impulse_response
    axes.plot(
        result.typed_summary.delay_samples + np.arange(len(response)), response.real, style, linewidth=1
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Lag of d behind x (samples)", ylabel="Impulse response, real part")
