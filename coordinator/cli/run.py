import typing
from itertools import zip_longest

import click

from dqalms.command_line import NEEDS_CARD
from dqalms.errors import InputError
from dqalms.loading.building import gather
from dqalms.loading.prepared import prepare
from dqalms.scenario.schema import Wiring
from dqalms.scenario.settings import Settings

from .conduct import run_locally
from .options import Output, output_options, reference_option, scenario_options, timeout_option
from .page import Page, dashboard_option


@click.command(short_help="Run a network of agent processes on this machine.")
@scenario_options()
@reference_option
@click.option(
    "--device", "devices", multiple=True, metavar="NAME", help="A sound card for one agent; repeatable."
)
@click.option(
    "--output-device",
    "outputs",
    multiple=True,
    metavar="NAME",
    help="Where the probe plays; one for each --device.",
)
@click.option(
    "--wiring", type=click.Choice(typing.get_args(Wiring)), default="two-channel", show_default=True
)
@click.option("--x", default="", metavar="N", help="The card's channel for x.")
@click.option("--d", default="", metavar="N", help="The card's channel for d.")
@click.option("--probe-level", default=-30.0, show_default=True, metavar="DBFS", help="The probe's loudness.")
@timeout_option
@dashboard_option
@output_options
def run(
    settings: Settings,
    devices: tuple[str, ...],
    outputs: tuple[str, ...],
    wiring: Wiring,
    x: str,
    d: str,
    probe_level: float,
    timeout: float | None,
    page: Page | None,
    output: Output,
) -> int:
    """Run a coordinator and one process for each agent, over TCP on loopback.

    With no arguments: the paper's network, dqa-lms, 3 bits, 2,000 iterations.
    """
    if not devices and (outputs or wiring != "two-channel"):
        raise InputError(NEEDS_CARD)
    if outputs and len(outputs) != len(devices):
        raise InputError(
            f"{len(outputs)} --output-device do not match {len(devices)} --device: give one for each"
        )
    if devices:
        wired = {"wiring": wiring, "x": x, "d": d, "probe_level": probe_level}
        cards = [
            {"device": device, "output_device": player} | wired
            for device, player in zip_longest(devices, outputs, fillvalue="")
        ]
        settings |= gather(None, {"inputs": [*settings.get("inputs", ()), *cards]})
    return run_locally(prepare(settings), output, "run", timeout, page.showing if page else None)
