"""Define `dqalms status`, which queries a running coordinator."""

import contextlib
import json
import time
from collections.abc import Iterator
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
from .printing import show_power, verdict_rows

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
    # A coordinator of the first release sends no verdict and no warnings, and one of the second no ages.
    for message in network.get("warnings", ()):  # first, since they may say that the rest is out of date
        print_warning(message)
    if rows := list(_headline_rows(network)):
        show_table(rows)
    show_table(map(_agent_row, network["agents"]), header, title)
    show_power(network["agents"], network.get("power_assumptions", ""))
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


def _headline_rows(network: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if network.get("status", "running") != "running":
        yield "Run", network["status"]
    elif network["phase"] != "gathering" and not any(
        agent["state"] not in ("left", "lost") for agent in network["agents"]
    ):
        yield "Run", "no agent is running"
    if network.get("verdict"):
        (name, verdict), *rest = verdict_rows(network, network["sample_rate"])
        age = network.get("verdict_age_seconds")
        yield name, verdict if age is None else f"as of {_duration(age)} ago, {verdict}"
        yield from rest
    if (age := network.get("last_save_age_seconds")) is not None:
        yield "Last saved", f"{_duration(age)} ago"


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} s"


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
