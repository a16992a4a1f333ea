"""How an outcome shows itself in Python: a line, a table and a picture."""

import base64
import html
import io
from importlib.util import find_spec
from typing import TYPE_CHECKING

import numpy as np

from ..node.scoring import D_POWER, ERROR_POWER
from ..numeric import Array, decibels
from .outcome import Outcome
from .saved import describe_scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_CURVES = 50  # of agents
FEW_TAPS = 48  # which are drawn as points


def as_text(outcome: Outcome) -> str:
    figures = "".join(f", {name} {value}" for name, value in _figures(outcome))
    count = len(outcome.warnings)
    return f"<Result of {_title(outcome)}: {outcome.status}{figures}, {count} warning{'s' * (count != 1)}>"


def as_html(outcome: Outcome, truth: Array | None) -> str:
    rows = [("status", outcome.status), *_figures(outcome), *(("warning", each) for each in outcome.warnings)]
    cells = "".join(
        f"<tr><th>{name}</th><td style='text-align: left'>{html.escape(value)}</td></tr>"
        for name, value in rows
    )
    # Notebooks would take what stands between two dollar signs for a formula.
    title = html.escape(_title(outcome))
    page = f"<div class='tex2jax_ignore mathjax_ignore'><b>{title}</b><table>{cells}</table></div>"
    if find_spec("matplotlib") is None:
        return page
    from matplotlib.figure import Figure

    draw(Figure(), outcome, truth).savefig(picture := io.BytesIO(), format="png")
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return f"{page}<img alt='The learning curve and the impulse response' src='{source}'>"


def draw(figure: "Figure", outcome: Outcome, truth: Array | None) -> "Figure":
    assert outcome.details is not None
    figure.set(size_inches=(10, 3.6), layout_engine="constrained")
    figure.suptitle(_title(outcome) + (f": {outcome.verdict}" if outcome.verdict else ""), fontsize=11)
    curves, taps = figure.subplots(1, 2)
    levels, details = decibels(outcome.curve.means()), outcome.details
    if truth is None:
        network, each, measure = (
            levels[:, D_POWER] - levels[:, ERROR_POWER],
            details.fit_db,
            "Fit while tracking",
        )
    else:
        network, each, measure = outcome.msd_db, details.msd_db, "MSD"
    for row, curve in enumerate(each[:MOST_CURVES] if len(each) > 1 and each.size else ()):
        curves.plot(details.iterations, curve, color="0.8", linewidth=0.5, label=None if row else "agents")
    curves.plot(outcome.iterations, network, label="network")
    curves.set(xlabel="Iteration", ylabel=f"{measure} (dB)")
    few, is_complex = outcome.scenario.system.taps <= FEW_TAPS, outcome.scenario.is_complex
    parts = ((", real" * is_complex, np.real, "C0"), (", imaginary", np.imag, "C1"))
    for name, part, colour in parts[: 1 + is_complex]:
        if truth is not None:
            taps.plot(
                part(truth), "o" if few else "-", color=colour, alpha=0.35, ms=9, lw=3, label=f"true{name}"
            )
        taps.plot(
            part(outcome.impulse_response), "x" if few else "-", color=colour, lw=1, label=f"learned{name}"
        )
    taps.set(xlabel="Tap", ylabel="Impulse response")
    taps.locator_params("x", integer=True)
    for axes in (curves, taps):
        axes.grid(alpha=0.25)
        axes.legend(
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=4,
            fontsize=8,
            frameon=False,
            columnspacing=1,
            handletextpad=0.2,
        )
    return figure


def _title(outcome: Outcome) -> str:
    return describe_scenario(outcome.scenario, len(outcome.present()) or None)


def _figures(outcome: Outcome) -> list[tuple[str, str]]:
    levels = {
        "response fit": outcome.response_fit_db,
        "steady-state MSD": outcome.steady_state_msd_db,
        "EMSE": outcome.steady_state_emse_db,
    }
    verdict = [("verdict", str(outcome.verdict))] if outcome.verdict else []
    return verdict + [(name, f"{level:.1f} dB") for name, level in levels.items() if level is not None]
