"""The web server's thread and its socket."""

import asyncio
import contextlib
import errno
import logging
import socket
import threading
import time
from collections.abc import Iterator

from aiohttp import web

from dqalms.errors import InputError
from dqalms.wire.sockets import Address

from ..core.coordinator import TICK, Coordinator
from .call_queue import CallQueue
from .guard import Guard
from .routes import Routes
from .view import View

MAX_CONNECTIONS = 256
FAREWELL = 0.6  # long enough for each open page to ask once more

# A malformed request gets its 400, and is no reason to print a traceback on the presenter's terminal.
_quiet = logging.Logger("dashboard")
_quiet.disabled = True


def listen(address: Address) -> socket.socket:
    try:
        return socket.create_server(address)
    except OSError as error:
        hint = "choose another port, or 0 for any" if error.errno == errno.EADDRINUSE else "choose another"
        reason = (error.strerror or "refused").partition(" (")[0]
        raise InputError(f"the dashboard cannot listen on {address} ({reason}): {hint}") from None


@contextlib.contextmanager
def serving(
    coordinator: Coordinator, listener: socket.socket, guard: Guard, audience: str | None
) -> Iterator[None]:
    calls, view, stop = CallQueue(), View(coordinator), asyncio.Event()
    routes = Routes(coordinator, view, calls, guard, audience)
    loop = asyncio.SelectorEventLoop()  # Windows's own kind prints a traceback when a browser hangs up
    thread = threading.Thread(
        target=loop.run_until_complete, args=[_serve(routes.application(), listener, stop)], daemon=True
    )
    thread.start()
    try:
        with coordinator.observed(view.sample, calls.attend):
            yield
        until = time.monotonic() + FAREWELL
        while routes.is_watched and (now := time.monotonic()) < until:  # so that pages can say how it ended
            calls.attend(now)
            time.sleep(TICK)
    finally:
        loop.call_soon_threadsafe(stop.set)
        thread.join(5)
        if not thread.is_alive():
            loop.close()


async def _serve(application: web.Application, listener: socket.socket, stop: asyncio.Event) -> None:
    runner = web.AppRunner(application, access_log=None, logger=_quiet, keepalive_timeout=15)
    await runner.setup()
    server = runner.server
    assert server is not None

    def hang_up(keep: int) -> None:
        for connection in server.connections[: -keep or None]:
            if connection.transport is not None:
                connection.transport.abort()

    def connect() -> asyncio.Protocol:
        # The oldest goes, so stalled browsers neither use up the coordinator's files nor lock anyone out.
        hang_up(keep=MAX_CONNECTIONS - 1)
        return server()

    accepting = await asyncio.get_running_loop().create_server(connect, sock=listener)
    await stop.wait()
    accepting.close()
    hang_up(keep=0)
    others = asyncio.all_tasks() - {asyncio.current_task()}
    for task in others:
        task.cancel()
    await asyncio.gather(*others, return_exceptions=True)
