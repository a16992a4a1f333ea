"""`--dashboard`, for the commands that run a network."""

import contextlib
import functools
import socket
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from dqalms.errors import InputError
from dqalms.wire.sockets import Address

from ..dashboard import require_ui
from ..hub.hub import Hub
from ..hub.journal import Change
from .options import Command
from .terminal import say, warn

DEFAULT_PORT = 8080

name_option = click.option(
    "--dashboard-name",
    "names",
    multiple=True,
    metavar="HOST",
    help="A DNS name under which the page is reached; repeatable.",
)


@dataclass(frozen=True)
class Page:
    """Its port is taken before anything starts, so that a busy one costs nothing."""

    listener: socket.socket
    names: tuple[str, ...]  # as the user gave them
    host: str = ""  # as in --dashboard

    @staticmethod
    def at(text: str, names: tuple[str, ...] = ()) -> "Page":
        require_ui()
        from ..dashboard.server import listen

        text = f":{text}" if text.isdigit() else text
        address = Address.parse(f"127.0.0.1{text}" if text.startswith(":") else text, DEFAULT_PORT)
        return Page(listen(address), names, address.host)

    @contextlib.contextmanager
    def showing(
        self, hub: Hub, secret_file: Path | None = None, script: Sequence[Change] = ()
    ) -> Iterator[str]:
        """Yields the link that allows changes. Those of `script` are made as their iterations come."""
        from ..dashboard.audience import audience_link
        from ..dashboard.guard import Guard, make_secret
        from ..dashboard.server import serving

        secret, address = make_secret(secret_file), Address(*self.listener.getsockname())
        url = f"http://{'127.0.0.1' if address.host == '0.0.0.0' else address.host}:{address.port}/"
        guard = Guard(secret, (self.host, socket.gethostname(), *self.names))
        audience = audience_link(address, self.names)
        with serving(hub, self.listener, guard, audience, script):
            say(f"Dashboard: {url}#{secret}\nView only: {audience or url}")
            if not address.is_loopback:
                warn(
                    [
                        f"The dashboard on {address} is plain HTTP: whoever reaches it can watch, and "
                        "whoever can read the traffic can learn the secret."
                    ]
                )
            yield f"{url}#{secret}"


def dashboard_option(command: Command) -> Command:
    """Passes the command `page`, or None."""

    @click.option(
        "--dashboard", metavar="HOST:PORT", help="Serve the live page; a port alone is on loopback."
    )
    @name_option
    @functools.wraps(command)
    def wrapper(dashboard: str | None, names: tuple[str, ...], **arguments: Any) -> int:
        if dashboard is None and names:
            raise InputError("--dashboard-name has no page to name: add --dashboard HOST:PORT")
        return command(page=None if dashboard is None else Page.at(dashboard, names), **arguments)

    return wrapper
