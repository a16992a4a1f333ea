"""Accuracy against energy."""

import itertools
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from .style import COLOURS, new_figure

LINES = ("o-", "s--", "^:", "D-.")


def draw_comparison(rows: list[dict[str, Any]], caption: str) -> Figure:
    """Two panels, since links cost so much more that the ADCs would vanish in a sum alone."""
    figure = new_figure(11, 5.5)
    converters, whole = figure.subplots(1, 2, sharey=True)
    known = any(row["steady_state_msd_db"] is not None for row in rows)
    score = "steady_state_msd_db" if known else "response_fit_db" if "verdict" in rows[0] else "fit_db"
    colours = dict(zip(dict.fromkeys(row["algorithm"] for row in rows), itertools.cycle(COLOURS)))
    lines = dict(zip(dict.fromkeys(row["link_bits"] for row in rows), itertools.cycle(LINES)))
    for name, link in itertools.product(colours, lines):
        series = [
            r for r in rows if (r["algorithm"], r["link_bits"]) == (name, link) and r[score] is not None
        ]
        series.sort(key=lambda row: row["adc_joules_per_trial"])
        levels, adcs = [row[score] for row in series], [row["adc_joules_per_trial"] for row in series]
        totals = [row["adc_joules_per_trial"] + row["link_joules_per_trial"] for row in series]
        label = f"{name}, {'full' if link == 'full' else f'{link}-bit'} links"
        converters.plot(adcs, levels, lines[link], color=colours[name], label=label)
        whole.plot(totals, levels, lines[link][0], color=colours[name])
        for row, total in zip(series, totals, strict=True):
            shift = 7 + 9 * list(colours).index(name)
            style: dict[str, Any] = {"va": "center", "fontsize": 8, "color": colours[name]}
            whole.annotate(
                str(row["bits"]), (total, row[score]), (shift, 0), textcoords="offset points", **style
            )
    for axes in (converters, whole):
        axes.set_xscale("log")
        axes.margins(x=0.15)
        low, high = axes.get_xlim()
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 200 * low else (1,)))
        axes.xaxis.set_major_formatter(EngFormatter("J"))
        axes.xaxis.set_minor_formatter(NullFormatter())
    converters.set(xlabel="ADC energy", ylabel="Steady-state MSD (dB)" if known else "Fit (dB)")
    whole.set(xlabel="ADC and link energy (numbers: ADC bits)")
    figure.suptitle(caption, fontsize=11)
    figure.legend(loc="outside lower center", ncols=min(4, len(colours)))
    return figure
