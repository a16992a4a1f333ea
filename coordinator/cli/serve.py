"""Define `dqalms serve`, which coordinates agents that are started elsewhere."""

from pathlib import Path

import click

from dqalms.command_line.help import CommandWithTopics
from dqalms.errors import DivergenceError, InputError
from dqalms.platform.filesystem import state_home
from dqalms.scenario.settings import Settings
from dqalms.wire.sockets import DEFAULT_PORT, Address

from ..console import print_warning, print_wrapped
from ..dashboard.page import Page
from ..runner import Output, Runner, Service
from .options import (
    Seconds,
    dashboard_option,
    output_options,
    reference_option,
    scenario_options,
    timeout_option,
)
from .printing import print_result


@click.command(
    cls=CommandWithTopics,
    short_help="Coordinate agents that are started elsewhere.",
    common=["--token-file", "--nodes", "--mode", "--listen", "--dashboard", "--out"],
    example="dqalms serve --nodes 3 --mode live --token-file join.token",
)
@click.option(
    "--listen",
    default=f"0.0.0.0:{DEFAULT_PORT}",
    metavar="HOST:PORT",
    show_default=True,
    help="The address at which agents join.",
)
@click.option(
    "--token-file",
    type=Path,
    required=True,
    metavar="FILE",
    help="The file with the token that agents need to join. It is created if it is missing.",
)
@click.option(
    "--state-dir",
    type=Path,
    metavar="DIR",
    help="The folder for the coordinator's key.  [default: in the user's state folder]",
)
@click.option(
    "--mdns/--no-mdns", default=True, help="Let agents on the local network find this coordinator by mDNS."
)
@click.option(
    "--save-every",
    type=Seconds(0.1, 600),
    metavar="SECONDS",
    help="How often the run is saved to disk.  [default: by its size, about 40 for four agents]",
)
@click.option(
    "--stay",
    is_flag=True,
    help="Keep running after the run has ended, so that a container is not restarted to repeat it.",
)
@timeout_option
@dashboard_option
@scenario_options()
@reference_option
@output_options
def serve(
    listen: str,
    token_file: Path,
    state_dir: Path | None,
    mdns: bool,
    save_every: float | None,
    stay: bool,
    timeout: float | None,
    page: Page | None,
    settings: Settings,
    output: Output,
    as_json: bool,
) -> int:
    """Coordinate agents that are started with `dqalms-agent`.

    The run begins when --nodes of them have joined.

    If it is restarted with the same token and settings, it continues its run. If the agents were down too,
    they resume from their saved estimates.
    """
    if settings.get("inputs"):
        raise InputError(
            "serve starts no agents, so it has no inputs: give dqalms-agent --recording, --device or --stream"
        )
    service = Service(
        Address.parse(listen), token_file, state_dir or state_home() / "coordinator", mdns, stay
    )
    runner = Runner(output)
    with runner.listening(settings, service, timeout, page) as coordinator:
        if not coordinator.has_ended:
            try:
                status = print_result(runner.serve(coordinator, save_every), runner, as_json)
            except DivergenceError as error:
                if not stay:
                    raise
                print_warning(f"The run has failed: {error}.")
            else:
                if not stay or not coordinator.has_ended:
                    return status
        where = runner.folder.path
        print_wrapped(
            f"The run in {where} has ended. Staying until stopped; restart with other settings for a new run."
        )
        runner.stay(coordinator)
        return 0
