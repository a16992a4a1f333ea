"""Draw the paper's four figures from this project's own results."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...scenario.preset import published
from ...scenario.schema import Scenario
from ...theory.power import paper_adc_power
from ..formats import Table
from .style import COLOURS, GREY, new_figure, render_figure


def setup_pictures(scenario: Scenario) -> Iterator[tuple[str, bytes]]:
    """Yield the names and contents of the three pictures that need no run."""
    yield "network.png", render_figure(_draw_network)
    yield "profiles.png", render_figure(_draw_signal_profiles)
    yield "adc-power.png", render_figure(lambda: _draw_adc_power(scenario))


def _draw_network() -> Figure:
    figure = new_figure(6.5, 6.5)
    axes = figure.subplots()
    places = np.array(published()["positions"])
    axes.add_collection(
        LineCollection(list(places[np.array(published()["edges"]) - 1]), color=GREY, linewidth=1)
    )
    axes.scatter(places[:, 0], places[:, 1], s=260, color=COLOURS[0], zorder=2)
    for number, (x, y) in enumerate(places, 1):
        axes.text(x, y, str(number), color="white", ha="center", va="center_baseline", fontsize=9)
    axes.set(
        title=f"The paper's network: {len(places)} nodes, {len(published()['edges'])} links", aspect="equal"
    )
    axes.set_axis_off()
    return figure


def _draw_signal_profiles() -> Figure:
    figure = new_figure(8, 6.5)
    labels = {
        "input_variance": "Driving variance",
        "correlation": "AR(1) coefficient",
        "noise_variance": "Noise variance",
    }
    for axes, (key, label) in zip(figure.subplots(3, sharex=True), labels.items(), strict=True):
        numbers = np.arange(len(published()[key])) + 1
        axes.bar(numbers, published()[key])
        axes.set(ylabel=label, xticks=numbers)
    axes.set_xlabel("Node")
    figure.suptitle("The nodes' signals")
    return figure


def _draw_adc_power(scenario: Scenario) -> Figure:
    figure = new_figure(8, 4.5)
    axes, model = figure.subplots(), scenario.energy
    depths = range(1, model.full_bits + 1)
    microwatts = [1e6 * paper_adc_power(scenario, bits) for bits in depths]
    bars = axes.bar(
        depths, microwatts, color=[COLOURS[0] if bits <= 3 else GREY for bits in depths], log=True
    )
    axes.bar_label(bars, fmt="{:,.0f}", fontsize=8)
    axes.yaxis.set_major_formatter("{x:,.0f}")
    title = f"{2 * scenario.network.nodes} ADCs at {model.bandwidth / 1e3:g} kHz"
    title += f" and {model.joules_per_step * 1e15:g} fJ a conversion step"
    axes.set(xlabel="Bits", ylabel="Power of the network's ADCs (µW)", xticks=depths, title=title)
    return figure


def draw_learning_curves(summary: dict[str, Any], curves: Table) -> Figure:
    """Draw the learning curves.

    `curves` has the columns of curves.csv, with names like "dqa-lms 3 rescaled".
    """
    figure = new_figure(10, 6)
    axes = figure.subplots()
    for name, bits, _ in (column.split() for column in curves if column.endswith(" rescaled")):
        key = f"{name} {bits}"
        colour = "black" if bits == "full" else COLOURS[int(bits) - 1]
        label = f"{name}, {'full resolution' if bits == 'full' else f'{bits}-bit'}"
        faint = name == "dlms" and bits != "full"
        levels = curves[f"{key} rescaled"]
        axes.plot(curves["iteration"], levels, color=colour, lw=1.4, alpha=0.45 if faint else 1, label=label)
        points = published()["curve_iterations"], published()[f"curve_db {key}"]
        axes.plot(
            *points,
            "s" if faint else "o",
            color=colour,
            fillstyle="none",
            markersize=5,
            alpha=0.6 if faint else 1,
        )
    axes.axhline(
        summary["theory_line_db"]["ours"], color=GREY, linestyle="--", label="the paper's theory line"
    )
    marker = Line2D(
        [], [], color=GREY, marker="o", fillstyle="none", linestyle="", label="markers: published"
    )
    axes.legend(
        handles=[*axes.get_legend_handles_labels()[0], marker], loc="center left", bbox_to_anchor=(1, 0.5)
    )
    title = f"Learning curves over {summary['trials']:,} trials, labels rescaled as in the paper's text"
    axes.set(xlabel="Iteration", ylabel="Network MSD (dB)", title=title, xlim=(0, summary["iterations"]))
    return figure
