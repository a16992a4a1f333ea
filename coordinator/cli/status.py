"""Define `dqalms status`, which queries a running coordinator."""

import contextlib
import json
import time
from pathlib import Path
from typing import Any

import click
import zmq

from dqalms.command_line.help import CommandWithTopics
from dqalms.errors import InputError, RunError
from dqalms.results import formats
from dqalms.results.result import ONE_MICROPHONE
from dqalms.wire import BadMessage
from dqalms.wire.keys import KeyPair, Token
from dqalms.wire.messages import Answer, Query, Refusal, decode
from dqalms.wire.sockets import DEFAULT_PORT, Address, CoordinatorConnection

from ..console import decibel_text, print_warning, show_table
from .options import json_option
from .printing import verdict_rows

REPLY_TIMEOUT = 6.0  # seconds


@click.command(
    cls=CommandWithTopics,
    short_help="Show a served network as it is now.",
    example="dqalms status --token-file join.token",
)
@click.option(
    "--coordinator",
    default=f"127.0.0.1:{DEFAULT_PORT}",
    metavar="HOST:PORT",
    show_default=True,
    help="The coordinator's address.",
)
@click.option(
    "--token-file", type=Path, required=True, metavar="FILE", help="The token file that `dqalms serve` made."
)
@json_option
def status(coordinator: str, token_file: Path, as_json: bool) -> int:
    """Ask a running `dqalms serve` for the state, round, error and neighbours of each agent."""
    network = query_status(Address.parse(coordinator).connect_address, Token.read(token_file))
    if as_json:
        click.echo(formats.as_json(network), nl=False)
        return 0
    title = f"Waiting for {network['waiting_for']} more agents."
    if network["phase"] != "gathering":
        msd, fit = (decibel_text(network[key]) for key in ("msd_db", "fit_db"))
        title = f"Iteration {network['iteration']:,}, epoch {network['epoch']}: MSD {msd}, fit {fit}"
    header = ("Agent", "State", "Host", "Round", "Bits", "MSD", "Fit", "Links", "Input")
    if network.get("verdict"):  # a coordinator of the first release sends no verdict and no warnings
        show_table(verdict_rows(network, network["sample_rate"]))
    show_table(map(_agent_row, network["agents"]), header, title)
    for message in network.get("warnings", ()):
        print_warning(message)
    return 0


def query_status(address: Address, token: Token) -> dict[str, Any]:
    """Query a running coordinator and return its status. Raise RunError if it does not answer."""
    with (
        zmq.Context() as context,
        contextlib.closing(CoordinatorConnection(context, address, token, KeyPair.make())) as connection,
    ):
        deadline = time.monotonic() + REPLY_TIMEOUT
        connection.send(Query(token.secret))
        while (now := time.monotonic()) < deadline:
            connection.check_token(now)
            if not connection.socket.poll(50):
                continue
            with contextlib.suppress(BadMessage):
                message = decode(connection.socket.recv())
                if isinstance(message, Refusal):
                    raise InputError(message.reason)
                if isinstance(message, Answer):
                    network: dict[str, Any] = json.loads(message.status)
                    return network
    raise RunError(f"the coordinator at {address} is unreachable: is `dqalms serve` running there?")


def _agent_row(agent: dict[str, Any]) -> tuple[object, ...]:
    source = agent["input"]
    kind = ONE_MICROPHONE if source["kind"] == "microphone" else source["kind"]
    # A coordinator of the first release knows only which links it has assigned, and not which of them work.
    links, differs = agent.get("links", max(0, len(agent["weights"]) - 1)), agent.get("differs")
    return (
        agent["name"],
        agent["state"],
        agent["host"],
        f"{agent['round']:,}",
        agent["bits"],
        decibel_text(agent["msd_db"]),
        decibel_text(agent["fit_db"]),
        f"{links}, {dead} dead" if (dead := len(agent.get("dead_links", ()))) else links,
        " ".join(filter(None, (kind, source["label"], differs and f"({differs})", source["problem"]))),
    )
