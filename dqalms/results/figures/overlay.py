"""Several saved runs in one figure."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..result import Result, is_measured
from .identification import smoothed_fit
from .style import COLOURS, GREY, new_figure

DASHES = ("-", "-.")  # once the colours run out
MAX_RUNS = len(COLOURS) * len(DASHES)
MAX_MARKS = 50


def draw_overlay(results: Sequence[Result], labels: Sequence[str]) -> Figure:
    """By MSD if every run knows its true system, and otherwise by fit."""
    by_msd = all(result.facts.steady_state_msd_db is not None for result in results)
    measured = any(is_measured(result) for result in results)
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
        if not by_msd and (verdict := result.facts.verdict):  # a tracking fit alone may flatter
            label += f" · response {verdict}, fit while tracking"
        entries.append((line, label + ("" if level is None else f": {level:.1f} dB".replace("-", "−"))))
        if by_msd and (predicted := result.facts.predicted_msd_db) is not None and len(iterations):
            curves.plot([0, iterations[-1]], [predicted] * 2, f"C{colour}:", linewidth=1.2, zorder=3)
        for event in result.facts.events[:MAX_MARKS]:
            place = curves.get_xaxis_transform()
            curves.plot(event.iteration, 1, f"C{colour}v", transform=place, clip_on=False, ms=5)
        for axes in responses:
            _response(axes, result, style)
    if by_msd and any(result.facts.predicted_msd_db is not None for result in results):
        entries.append((curves.plot([], ":", color=GREY)[0], "predicted steady state"))
    if any(result.facts.events for result in results):
        entries.append((curves.plot([], "v", color=GREY, ms=5)[0], "an event"))
    curves.set(xlabel="Iteration", ylabel="Network MSD (dB)" if by_msd else "Fit (dB)")
    curves.margins(x=0)
    figure.legend([line for line, _ in entries], [text for _, text in entries], loc="outside lower left")
    return figure


def _response(axes: Axes, result: Result, style: str) -> None:
    response = result.impulse_response
    axes.plot(result.facts.delay_samples + np.arange(len(response)), response.real, style, linewidth=1)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Lag of d behind x (samples)", ylabel="Impulse response, real part")
