"""Define `dqalms demo`, which runs a live network slowly enough to watch on the dashboard."""

import math
import os
from pathlib import Path

import click

from dqalms.command_line.help import CommandWithTopics
from dqalms.errors import InputError
from dqalms.loading.building import build_scenario, collect_settings, with_options
from dqalms.loading.option_help import OTHER_DEFAULTS
from dqalms.loading.plan import prepare
from dqalms.results.archive import as_folder
from dqalms.results.journal import Change, read_journal
from dqalms.scenario.settings import Settings, overlay, read_settings

from ..core.member import MANY_AGENTS
from ..dashboard.page import DEFAULT_PORT, Page
from ..runner import Output, Runner
from .options import name_option, output_options, scenario_options, timeout_option
from .printing import print_result

SAMPLE_RATE = 50.0  # Hz; the paper's network then converges in about six seconds
ROUNDS_PER_CORE = 250  # rounds a second, of all agents together, which leaves time for the browser
# Speech is far from the white noise that suits dqa-lms. At 3 bits its MSD wanders about −12 dB with each
# word, while that of vanvleck keeps falling. With so few taps, each one can be seen on the page.
SPEECH_DEFAULTS = {"algorithm.name": "vanvleck", "system.taps": 16}


@click.command(
    cls=CommandWithTopics,
    short_help="Run a live network and open its page.",
    common=["--nodes", "--bits", "--algorithm", "--device", "--dashboard"],
    example="dqalms demo --nodes 10 --bits 2",
)
@click.argument("start", required=False, type=click.Path(path_type=Path), metavar="[SCENARIO|DIR|ZIP]")
@scenario_options(
    without=("mode",),
    positional=False,
    iterations="until Ctrl-C",
    sample_rate=f"{SAMPLE_RATE:g}, or {OTHER_DEFAULTS['sample_rate']}",
)
@click.option(
    "--device",
    "devices",
    multiple=True,
    is_flag=False,
    flag_value="default",
    metavar="[NAME]",
    help="Take x from this microphone, or without a name from the default one; repeatable.",
)
@click.option(
    "--dashboard",
    metavar="HOST:PORT",
    help=f"The address of the web page.  [default: 127.0.0.1:{DEFAULT_PORT}, or any free port]",
)
@name_option
@click.option("--open/--no-open", "opens", default=True, help="Open the page in a browser.")
@timeout_option
@output_options
def demo(
    start: Path | None,
    settings: Settings,
    devices: tuple[str, ...],
    dashboard: str | None,
    names: tuple[str, ...],
    opens: bool,
    timeout: float | None,
    output: Output,
    as_json: bool,
) -> int:
    """Run a live network on this machine, slowly enough to watch, until Ctrl-C.

    A web page shows it learning, and lets you change settings, cut links and kill agents. Given the results
    of an earlier demo, or the zip from its page, it replays the changes that were made then.
    """
    earlier, changes = _read_start(start)
    settings = _with_microphones(overlay(earlier, settings), devices)
    try:
        page = Page.at(dashboard or str(DEFAULT_PORT), names, opens)
    except InputError:
        if dashboard:
            raise
        page = Page.at("0", names, opens)
    runner = Runner(output)
    return print_result(
        runner.run(prepare(_with_demo_rate(settings)), timeout, page, changes), runner, as_json
    )


def _read_start(start: Path | None) -> tuple[Settings, list[Change]]:
    """Return the initial settings and the changes to replay, from a scenario file, a results
    folder or a zip.
    """
    if start is None:
        return {}, []
    with as_folder(start) as path:
        if (journal := read_journal(path, home=start)) is None:
            return read_settings(path, home=start if path.is_dir() else None), []
        return collect_settings(journal.scenario, {}), sorted(journal.changes, key=lambda change: change.at)


def _with_microphones(settings: Settings, devices: tuple[str, ...]) -> Settings:
    if not devices:
        return settings
    others = [entry for entry in settings.get("inputs", []) if entry.get("wiring") != "microphone"]
    microphones = [{"device": device, "wiring": "microphone"} for device in devices]
    settings = with_options(settings, {"inputs": [*others, *microphones]})
    # A user who chooses the response or the number of taps does not get the defaults for speech.
    return settings if {"system.taps", "system.response"} & settings.keys() else SPEECH_DEFAULTS | settings


def _with_demo_rate(settings: Settings) -> Settings:
    """Return the settings for a live run that is slow enough to watch and that this machine can
    keep up with.
    """
    live = overlay(settings, {"mode": "live"})
    if live.get("inputs") or "sample_rate" in live:
        return live
    # This pace is not the user's sample rate, so the power must not be computed at it.
    pace: Settings = {"sample_rate": SAMPLE_RATE, "derived": {"sample_rate": SAMPLE_RATE}}
    if (
        nodes := build_scenario(live).network.nodes
    ) > MANY_AGENTS:  # the cost is in the rounds, not in the samples
        affordable = ROUNDS_PER_CORE * (os.cpu_count() or 1)
        pace["network.exchange_every"] = math.ceil(nodes * SAMPLE_RATE / affordable)
    return pace | live
