"""Each group's response, beside the first group's."""

import textwrap

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dqalms.results.saved import SavedRun
from dqalms.validation.findings import listed

from .style import COLOURS, GREY, new_figure

MOST_PANELS = 6


def draw_groups(run: SavedRun) -> Figure:
    """A panel for each, since one that has lost its input may be of any size."""
    groups, is_complex = run.groups[:MOST_PANELS], run.scenario.is_complex
    labels = {agent["name"]: agent["input"]["label"] or agent["name"] for agent in run.summary["agents"]}
    figure = new_figure(10, 0.9 + 2.1 * len(groups))
    shown = f", of which the first {len(groups)}" * (len(run.groups) > len(groups))
    figure.suptitle(f"{run.title}: {len(run.groups):,} groups{shown}")
    lags = run.summary["delay_samples"] + np.arange(run.scenario.system.taps)
    marker = "." if len(lags) <= 64 else ""
    panels = figure.subplots(len(groups), sharex=True)
    for number, (axes, (group, response), colour) in enumerate(zip(panels, groups, COLOURS, strict=False), 1):
        if number > 1:
            axes.plot(lags, groups[0][1].real, color=GREY, alpha=0.4, linewidth=3, label="group 1")
        axes.plot(lags, response.real, color=colour, marker=marker, linewidth=1.3, label=f"group {number}")
        if is_complex:
            axes.plot(lags, response.imag, ":", color=colour, label="its imaginary part")
        title = f"Group {number}: {listed([labels[name][:40] for name in group['agents']], 4)}"
        axes.set_title(textwrap.fill(title + f" · {group['how']}" * bool(group["how"]), 120), loc="left")
        axes.set_ylabel("Impulse response")
        axes.legend(loc="upper right", ncols=3)
    panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    panels[-1].set_xlabel("Lag of d behind x (samples)")
    return figure
