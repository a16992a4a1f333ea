import contextlib
import math
import os
import sys
import threading
import webbrowser
from collections.abc import Iterator

import click

from dqalms.errors import InputError
from dqalms.loading.building import build
from dqalms.loading.prepared import prepare
from dqalms.scenario.settings import Settings, overlay

from ..dashboard import CROWD
from ..hub.hub import Hub
from .conduct import run_locally
from .options import Output, output_options, scenario_options, timeout_option
from .page import DEFAULT_PORT, Page, name_option

SAMPLE_RATE = 50.0  # the paper's network then converges in about six seconds
ROUNDS_PER_CORE = 250  # a second, of all agents together; that leaves room for the browser


@click.command(short_help="Run a live network and open its page.")
@scenario_options(without=("mode",))
@click.option(
    "--dashboard", metavar="HOST:PORT", help=f"[default: 127.0.0.1:{DEFAULT_PORT}, or any free port]"
)
@name_option
@click.option("--open/--no-open", "opens", default=True, help="Open the page in a browser.")
@timeout_option
@output_options
def demo(
    settings: Settings,
    dashboard: str | None,
    names: tuple[str, ...],
    opens: bool,
    timeout: float | None,
    output: Output,
) -> int:
    """Run a live network on this machine, slowly enough to watch, until Ctrl-C.

    The page shows it learn, and can change it, hurt it and mend it.
    """
    try:
        page = Page.at(dashboard or str(DEFAULT_PORT), names)
    except InputError:
        if dashboard:
            raise
        page = Page.at("0", names)

    @contextlib.contextmanager
    def shown(hub: Hub) -> Iterator[None]:
        with page.showing(hub) as link:
            if opens and _has_screen():
                threading.Thread(target=webbrowser.open, args=[link], daemon=True).start()
            yield

    return run_locally(prepare(_paced(settings)), output, "demo", timeout, shown)


def _paced(settings: Settings) -> Settings:
    live = overlay(settings, {"mode": "live"})
    if live.get("inputs") or "sample_rate" in live:
        return live
    pace = {"sample_rate": SAMPLE_RATE}
    if (nodes := build(live).network.nodes) > CROWD:  # rounds are what costs, not samples
        affordable = ROUNDS_PER_CORE * (os.cpu_count() or 1)
        pace["network.exchange_every"] = math.ceil(nodes * SAMPLE_RATE / affordable)
    return pace | live


def _has_screen() -> bool:
    """Without one, Python would start a text browser in this very terminal."""
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))
