"""Progress, tables and the closing words. What users typed is printed as text, never as markup."""

import contextlib
import math
import signal
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import click

from dqalms.errors import DivergenceError
from dqalms.host.console import STDOUT, wrapped
from dqalms.host.interrupts import signals_named
from dqalms.results.advice import divergence_message
from dqalms.results.outcome import Outcome
from dqalms.validation.findings import MEANINGS, describe_bands, listed

from ..store.folder import Folder, as_json
from .options import Output


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)  # through sys.stderr, so that a progress bar makes way


def explain(sentences: str) -> None:
    """As `say`, but wrapped in a terminal: so not for a link or a command that is to be copied."""
    say(wrapped(sentences))


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        explain(f"Warning: {warning}")


def decibel_text(value: float | None) -> str:
    return "-" if value is None else f"{value:.1f} dB"


def si(value: float, unit: str) -> str:
    prefixes = (
        ("G", 1e9),
        ("M", 1e6),
        ("k", 1e3),
        ("", 1),
        ("m", 1e-3),
        ("µ", 1e-6),
        ("n", 1e-9),
        ("p", 1e-12),
    )
    prefix, scale = next((each for each in prefixes if value >= 0.9995 * each[1]), ("", 1))
    return f"{value / scale:.3g} {prefix}{unit}"


def show_table(rows: Iterable[Sequence[object]], header: Sequence[str] = (), title: str = "") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(*header, box=box.SIMPLE_HEAD if header else None, show_header=bool(header))
    for row in rows:
        table.add_row(*(Text(str(cell)) for cell in row))
    if title:
        click.echo(wrapped(title, STDOUT, indent=0))
    Console(width=None if sys.stdout.isatty() else 160).print(table)


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[int, int | None, str], None]]:
    """Yields a function of (done, total or None, remark). Only a terminal shows the bar."""
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = (
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=5) as bar:
        task = bar.add_task("", total=None)
        yield lambda done, total, remark: bar.update(task, completed=done, total=total, description=remark)


@contextlib.contextmanager
def catching_signals(stop: Callable[[], None]) -> Iterator[list[int]]:
    """Ctrl-C, Ctrl-Break, SIGTERM and a closed terminal call `stop`, so that what was gathered is written."""
    caught: list[int] = []

    def handler(number: int, _frame: object) -> None:
        caught.append(number)
        stop()

    numbers = signals_named("SIGINT", "SIGTERM")
    # Unless they are to be ignored, as under nohup.
    numbers += [
        each for each in signals_named("SIGHUP", "SIGBREAK") if signal.getsignal(each) != signal.SIG_IGN
    ]
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield caught
    finally:
        for number, previous in before.items():
            signal.signal(number, previous)


def conclude(
    result: Outcome,
    folder: Folder,
    output: Output,
    told: Sequence[str] = (),
    written: Callable[[], None] = lambda: None,
) -> int:
    """Writes the results and says how it went. `told` are the warnings already given. The exit status."""
    result.warnings += output.warnings
    summary = folder.write_result(result, output.draws)
    written()
    if output.as_json:
        click.echo(as_json(summary), nl=False)
    elif result.status != "diverged":
        show_table(_closing_rows(summary))
    if result.status == "diverged":
        raise DivergenceError(f"{divergence_message(result)}; what was gathered is in {folder.path}")
    warn(warning for warning in result.warnings if warning not in told)
    say(f"{'Results' if result.status == 'finished' else 'Stopped; results so far'} in {folder.path}")
    return 130 if result.status == "interrupted" else 0


def verdict_rows(figures: dict[str, Any], sample_rate: float | None) -> Iterator[tuple[str, str]]:
    """From a summary or a status."""
    verdict, bands = figures["verdict"], figures["measured_bands"]
    yield "Verdict", f"{verdict}: {MEANINGS[verdict]}"
    yield "Response fit", decibel_text(figures["response_fit_db"])
    where = describe_bands(bands, sample_rate, most=4) if bands else "none"
    yield "Measured bands", where + " (by least squares)" * (verdict == "poor" and bool(bands))


def _closing_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    agents, energy = summary["agents"], summary["energy"]
    if summary["verdict"] is not None:
        yield from verdict_rows(summary, summary["sample_rate"])
        if (best := summary["least_squares"]) is not None:
            yield "Least squares", f"fit {decibel_text(best['fit_db'])}, unquantized; in least_squares.csv"
        if timed := [band for band in summary["reverberation"] or () if band["seconds"]]:
            yield (
                "Reverberation",
                ", ".join(f"{band['seconds']:.2f} s at {si(band['hz'], 'Hz')}" for band in timed),
            )
    if units := summary.get("units"):
        response = f"; the response is in {units['response']}" if units["response"] else ""
        yield "Units", f"x in {units['x'] or '?'}, d in {units['d'] or '?'}{response}"
    if len(groups := summary["groups"]) > 1:
        sizes = listed([f"{len(group['agents']):,}" for group in groups], 6)
        yield (
            "Groups",
            f"{len(groups):,}, of sizes {sizes}; the response is the first's, and all are in groups.csv",
        )
    yield "Iterations", f"{summary['iterations']:,}"
    if summary["steady_state_msd_db"] is not None:
        predicted = summary["predicted_msd_db"]
        beside = "" if predicted is None else f" (predicted {decibel_text(predicted)})"
        yield "Steady-state MSD", decibel_text(summary["steady_state_msd_db"]) + beside
    if any(agent["input"]["kind"] != "simulated" for agent in agents):
        yield "Fit while tracking", decibel_text(summary["fit_db"])
        yield "Delay", f"{summary['delay_samples']:,} samples"
        if (spread := summary["disagreement_db"]) is not None:  # a complete graph leaves only rounding
            yield "Disagreement", decibel_text(spread) if spread > -200 else "none"
    for agent in agents:
        if (card := agent["input"])["kind"] == "stream":
            yield card["label"], f"x {card['level']:.3g} RMS, {card['lost']:,} bad or lost samples"
        elif card["kind"] not in ("simulated", "recording"):
            level = f"{20 * math.log10(card['level']):.0f} dBFS" if card["level"] else "silent"
            drift = f", clocks drift by {card['drift_ppm']:+.1f} ppm (resampled)" * bool(card["drift_ppm"])
            yield (
                card["label"],
                f"x {level}, {card['clipped']:,} clipped, {card['lost']:,} frames lost{drift}",
            )
    if summary["rounds_per_second"] is not None:
        yield "Rounds a second", f"{summary['rounds_per_second']:,.0f}"
    saved = f"{energy['adc_power_saved']:.2%} below {energy['full_bits']}-bit ADCs"
    yield "ADC power", f"{si(energy['adc_power_watts'], 'W')} ({saved})"
    sent = si(sum(agent["wire_bytes"] for agent in agents), "B")
    assumed = "an assumed " if energy["joules_per_bit_source"] != "the scenario" else ""
    yield (
        "Links",
        f"{sent}, or {si(energy['link_joules'], 'J')} at {assumed}{si(energy['joules_per_bit'], 'J')} a bit",
    )
