"""Open the dashboard's port, print its links, and run its server for as long as a run lasts."""

import contextlib
import os
import socket
import sys
import threading
import webbrowser
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from dqalms.errors import InputError
from dqalms.results.figures import UI_INSTALL_COMMAND
from dqalms.wire.sockets import Address

from ..console import print_line, print_warning
from ..core.coordinator import Coordinator

DEFAULT_PORT = 8080


@dataclass(frozen=True)
class Page:
    """The dashboard's listening socket.

    It is opened before the run, so that a busy port is reported at once.
    """

    listener: socket.socket
    names: tuple[str, ...]  # the DNS names from --dashboard-name
    host: str = ""  # as in --dashboard
    opens: bool = False  # whether to open the page in a browser

    @staticmethod
    def at(text: str, names: tuple[str, ...] = (), opens: bool = False) -> "Page":
        if not all(map(find_spec, ("aiohttp", "prometheus_client", "segno"))):
            raise InputError(f"the dashboard needs the ui extra: install it with {UI_INSTALL_COMMAND}")
        from .server import listen

        text = f":{text}" if text.isdigit() else text
        address = Address.parse(f"127.0.0.1{text}" if text.startswith(":") else text, DEFAULT_PORT)
        return Page(listen(address), names, address.host, opens)

    @contextlib.contextmanager
    def serve(self, coordinator: Coordinator, secret_file: Path | None = None) -> Iterator[None]:
        from .access import AccessControl, make_secret
        from .server import audience_link, serving

        secret, address = make_secret(secret_file), Address(*self.listener.getsockname())
        url = f"http://{'127.0.0.1' if address.host == '0.0.0.0' else address.host}:{address.port}/"
        guard = AccessControl(secret, (self.host, socket.gethostname(), *self.names))
        audience = audience_link(address, self.names)
        with serving(coordinator, self.listener, guard, audience):
            print_line(f"Dashboard: {url}#{secret}")
            print_line(f"View only: {audience or url}")
            if not address.is_loopback:
                print_warning(
                    f"The dashboard on {address} is plain HTTP: whoever reaches it can watch, and "
                    "whoever can read the traffic can learn the secret."
                )
            if self.opens and _has_display():
                threading.Thread(target=webbrowser.open, args=[f"{url}#{secret}"], daemon=True).start()
            yield


def _has_display() -> bool:
    """Return whether there is a graphical display. Without one, Python would start a text browser here."""
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))
