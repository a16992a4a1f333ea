import typing
from itertools import zip_longest

import click

from dqalms.command_line import NEEDS_CARD, NEEDS_STREAM, STREAM_HELP
from dqalms.errors import InputError
from dqalms.loading.building import under
from dqalms.loading.prepared import absolute, prepare
from dqalms.scenario.schema import StreamFormat, Wiring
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
@click.option("--stream", "streams", multiple=True, metavar="PATH|-", help=STREAM_HELP["stream"])
@click.option(
    "--stream-format", type=click.Choice(typing.get_args(StreamFormat)), help=STREAM_HELP["stream-format"]
)
@click.option("--channels", type=int, metavar="N", help=f"{STREAM_HELP['channels']}  [default: 2]")
@click.option("--baud", type=int, metavar="N", help=f"{STREAM_HELP['baud']}  [default: 115200]")
@click.option("--source", "sources", multiple=True, metavar="FILE.py:NAME", help=STREAM_HELP["source"])
@click.option("--x", default="", metavar="NAME|N", help="The channel or column of x.")
@click.option("--d", default="", metavar="NAME|N", help="The channel or column of d.")
@click.option("--probe-level", default=-30.0, show_default=True, metavar="DBFS", help="The probe's loudness.")
@timeout_option
@dashboard_option
@output_options
def run(
    settings: Settings,
    devices: tuple[str, ...],
    outputs: tuple[str, ...],
    wiring: Wiring,
    streams: tuple[str, ...],
    sources: tuple[str, ...],
    x: str,
    d: str,
    probe_level: float,
    timeout: float | None,
    page: Page | None,
    output: Output,
    **of_streams: str | int | None,
) -> int:
    """Run a coordinator and one process for each agent, over TCP on loopback.

    With no arguments: the paper's network, dqa-lms, 3 bits, 2,000 iterations.
    Each --device, --stream and --source feeds one agent.
    """
    if not devices and (outputs or wiring != "two-channel"):
        raise InputError(NEEDS_CARD)
    if outputs and len(outputs) != len(devices):
        raise InputError(
            f"{len(outputs)} --output-device do not match {len(devices)} --device: give one for each"
        )
    described = {key: value for key, value in of_streams.items() if value is not None}
    if described and not streams:
        raise InputError(NEEDS_STREAM)
    known, chosen = settings.get("inputs", []), {"x": x, "d": d}
    wired = chosen | {"wiring": wiring, "probe_level": probe_level}
    recorded = {absolute(entry["source"]) for entry in known if entry.get("source")}
    added = [
        *(
            {"device": device, "output_device": player} | wired
            for device, player in zip_longest(devices, outputs, fillvalue="")
        ),
        *({"stream": stream} | chosen | described for stream in streams),
        *({"source": source} for source in sources if absolute(source) not in recorded),
    ]
    if added:  # in place of an earlier run's streams, which are spent
        kept = [entry for entry in known if not (streams and entry.get("stream"))]
        settings = under(settings, {"inputs": [*kept, *added]})
    return run_locally(prepare(settings, sources), output, "run", timeout, page.showing if page else None)
