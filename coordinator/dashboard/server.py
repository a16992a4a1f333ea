"""Run the dashboard's web server on a thread of its own. docs/reference/dashboard.md lists its routes."""

import asyncio
import contextlib
import errno
import functools
import gzip
import io
import ipaddress
import logging
import math
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import PurePath
from typing import Any

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from dqalms.errors import InputError
from dqalms.results.archive import zipped
from dqalms.results.result import make_result
from dqalms.wire.sockets import Address, own_addresses

from ..core.coordinator import TICK_INTERVAL, Coordinator
from ..core.member import MAX_AGENTS
from .access import SECURITY_HEADERS, AccessControl, RequestRefused
from .call_queue import CachedValue, CallQueue, CoordinatorBusy
from .metrics import prometheus_text
from .view import DashboardView

MAX_CONNECTIONS = 256
# After the run, each open page fetches the final view and the results. The server stays up until it has sent
# no results for SHUTDOWN_GRACE seconds, and for no more than SHUTDOWN_TIMEOUT seconds.
SHUTDOWN_GRACE, SHUTDOWN_TIMEOUT = 1.2, 30.0

# A malformed request gets status 400, and must not print a traceback in the presenter's terminal.
_quiet = logging.Logger("dashboard")
_quiet.disabled = True
log = logging.getLogger(__name__)

REFRESH_SECONDS = 0.2  # seconds; agents report at this rate
AGENT_PERIOD = 0.4
DOWNLOAD_PERIOD = 5.0
MAX_BODY = 4096
MAX_CHANGES = 50  # the most changes in any CHANGE_WINDOW seconds
CHANGE_WINDOW = 5.0
CONTENT_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
# A laptop has several addresses, and the one with the lowest rank is shown. Wi-Fi mostly uses the first two
# ranges, Docker the third, and an idle cable the last. Any other address has rank 2.
ADDRESS_RANKS = {"192.168.0.0/16": 0, "10.0.0.0/8": 1, "172.16.0.0/12": 3, "169.254.0.0/16": 4}


def listen(address: Address) -> socket.socket:
    try:
        return socket.create_server(address)
    except OSError as error:
        hint = "choose another port, or 0 for any" if error.errno == errno.EADDRINUSE else "choose another"
        reason = (error.strerror or "refused").partition(" (")[0]
        raise InputError(f"the dashboard cannot listen on {address} ({reason}): {hint}") from None


@contextlib.contextmanager
def serving(
    coordinator: Coordinator, listener: socket.socket, guard: AccessControl, audience: str | None
) -> Iterator[None]:
    calls, view, stop = CallQueue(), DashboardView(coordinator), asyncio.Event()
    routes = Routes(coordinator, view, calls, guard, audience)
    # The default loop on Windows prints a traceback when a browser disconnects.
    loop = asyncio.SelectorEventLoop()
    thread = threading.Thread(
        target=loop.run_until_complete, args=[_serve(routes.application(), listener, stop)], daemon=True
    )
    thread.start()
    try:
        with coordinator.observed(view.sample, calls.run_pending):
            yield
    finally:
        ended_at = busy_at = now = time.monotonic()
        is_awaited = routes.is_watched and coordinator.status.run_status != "running"
        while is_awaited and now < min(busy_at + SHUTDOWN_GRACE, ended_at + SHUTDOWN_TIMEOUT):
            calls.run_pending(now)
            time.sleep(TICK_INTERVAL)
            now = time.monotonic()
            busy_at = now if routes.downloads_under_way else busy_at
        loop.call_soon_threadsafe(stop.set)
        thread.join(5)
        if not thread.is_alive():
            loop.close()


async def _serve(application: web.Application, listener: socket.socket, stop: asyncio.Event) -> None:
    runner = web.AppRunner(application, access_log=None, logger=_quiet, keepalive_timeout=15)
    await runner.setup()
    server = runner.server
    assert server is not None

    def close_connections(keep: int) -> None:
        for connection in server.connections[: -keep or None]:
            if connection.transport is not None:
                connection.transport.abort()

    def connect() -> asyncio.Protocol:
        # The oldest connection is dropped, so stalled browsers neither use up the file descriptors nor lock
        # anyone out.
        close_connections(keep=MAX_CONNECTIONS - 1)
        return server()

    accepting = await asyncio.get_running_loop().create_server(connect, sock=listener)
    await stop.wait()
    accepting.close()
    close_connections(keep=0)
    others = asyncio.all_tasks() - {asyncio.current_task()}
    for task in others:
        task.cancel()
    await asyncio.gather(*others, return_exceptions=True)


@dataclass(frozen=True)
class ResponseBody:
    """The body of a response, which is encoded and compressed once for all clients."""

    data: bytes
    kind: str = "application/json"

    @functools.cached_property
    def _compressed(self) -> bytes:
        return gzip.compress(self.data, 1)

    def response(self, request: web.Request) -> web.Response:
        headers = {"Content-Type": self.kind}
        if "gzip" in request.headers.get("Accept-Encoding", ""):
            return web.Response(body=self._compressed, headers=headers | {"Content-Encoding": "gzip"})
        return web.Response(body=self.data, headers=headers)


class Routes:
    """The handlers of the dashboard's HTTP routes."""

    def __init__(
        self,
        coordinator: Coordinator,
        view: DashboardView,
        calls: CallQueue,
        guard: AccessControl,
        audience: str | None,
    ) -> None:
        """Set up the routes.

        `audience` is the view-only link, or None if other machines cannot reach the page.
        """
        self._coordinator, self._calls, self._guard = coordinator, calls, guard
        self._status = self._cached(
            lambda: coordinator.status.as_dict() | coordinator.presentation(), REFRESH_SECONDS
        )
        self._estimate = self._cached(coordinator.status.responses, REFRESH_SECONDS)
        self._view = self._cached(lambda: view.network() | {"audience": audience}, REFRESH_SECONDS)
        self._agent = functools.lru_cache(MAX_AGENTS)(
            lambda name: self._cached(lambda: view.agent(name), AGENT_PERIOD)
        )
        self._metrics = CachedValue(self._make_metrics, REFRESH_SECONDS)
        self._download = CachedValue(self._make_download, DOWNLOAD_PERIOD)
        self._final_download = CachedValue(self._make_download, math.inf)
        self.downloads_under_way = 0
        self._change_times = deque([-math.inf], maxlen=MAX_CHANGES)
        self._last_watched_at = -math.inf
        self._static_files = {
            file.name: ResponseBody(file.read_bytes(), f"{CONTENT_TYPES[suffix]}; charset=utf-8")
            for file in resources.files(__package__).joinpath("static").iterdir()
            if (suffix := PurePath(file.name).suffix) in CONTENT_TYPES
        }
        if audience is not None:
            self._static_files["audience.svg"] = ResponseBody(qr_code(audience), CONTENT_TYPES[".svg"])

    @property
    def is_watched(self) -> bool:
        return time.monotonic() < self._last_watched_at + 2

    def application(self) -> web.Application:
        application = web.Application(middlewares=[self._check_and_handle], client_max_size=MAX_BODY)
        application.add_routes(
            [
                web.get("/healthz", self._get_health),
                web.get("/metrics", functools.partial(_latest, self._metrics)),
                web.get("/api/status", functools.partial(_latest, self._status)),
                web.get("/api/estimate", functools.partial(_latest, self._estimate)),
                web.get("/api/view", self._get_view),
                web.get("/api/agent", self._get_agent),
                web.get("/api/access", self._get_access),
                web.get("/api/results.zip", self._get_download),
                *(web.post(f"/api/{action}", self._change) for action in Coordinator.actions),
                *(web.get(f"/{name}", self._get_file) for name in ("", *self._static_files)),
            ]
        )
        return application

    def _cached(self, read: Callable[[], object], period: float) -> CachedValue[ResponseBody]:
        async def make() -> ResponseBody:
            return ResponseBody(await self._calls.call(lambda: msgspec.json.encode(read())))

        return CachedValue(make, period)

    @web.middleware
    async def _check_and_handle(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            self._guard.check_origin(request)
            response = await handler(request)
        except RequestRefused as refusal:
            response = _error_response(refusal.status, str(refusal))
        except InputError as error:
            response = _error_response(400, str(error))
        except CoordinatorBusy:
            response = _error_response(503, "the coordinator is busy: try again")
        except web.HTTPRequestEntityTooLarge:
            response = _error_response(413, f"the request is too long: keep it within {MAX_BODY:,} bytes")
        except web.HTTPException as error:
            response = _error_response(
                error.status, f"{error.reason.lower()}: see docs/reference/dashboard.md for the API"
            )
        except ConnectionError:
            raise
        except Exception as error:
            log.warning("The dashboard could not answer %s (%r); the run goes on.", request.path, error)
            response = _error_response(500, "the dashboard failed: see the coordinator's terminal")
        response.headers.update(SECURITY_HEADERS)
        return response

    async def _get_file(self, request: web.Request) -> web.Response:
        return self._static_files[request.path[1:] or "index.html"].response(request)

    async def _get_health(self, _: web.Request) -> web.Response:
        if not self._calls.is_responsive:
            raise CoordinatorBusy
        return web.Response(text="ok\n")

    async def _get_view(self, request: web.Request) -> web.Response:
        self._last_watched_at = time.monotonic()
        return (await self._view.next()).response(request)

    async def _get_agent(self, request: web.Request) -> web.Response:
        return await _latest(self._agent(request.query.get("name", "")[:100]), request)

    async def _get_access(self, request: web.Request) -> web.Response:
        return web.json_response({"may_change": self._guard.has_secret(request)})

    async def _get_download(self, request: web.Request) -> web.Response:
        name = f"dqalms-{time.strftime('%Y%m%d-%H%M%S')}.zip"
        headers = {"Content-Type": "application/zip", "Content-Disposition": f'attachment; filename="{name}"'}
        download = self._download if self._coordinator.status.result is None else self._final_download
        self.downloads_under_way += 1
        try:
            response = web.Response(body=await download.latest(), headers=headers | SECURITY_HEADERS)
            await response.prepare(request)  # it is sent here, so that the count covers the sending
            await response.write_eof()
        finally:
            self.downloads_under_way -= 1
        return response

    async def _change(self, request: web.Request) -> web.Response:
        if not self._guard.has_secret(request):
            raise RequestRefused(401, "a change needs the secret: use the link that the command printed")
        if (
            len(self._change_times) == MAX_CHANGES
            and time.monotonic() < self._change_times[0] + CHANGE_WINDOW
        ):
            raise RequestRefused(
                429, f"more than {MAX_CHANGES} changes in {CHANGE_WINDOW:g} s: wait a moment"
            )
        self._change_times.append(time.monotonic())
        try:
            asked = msgspec.json.decode(await request.read() or b"{}", type=dict[str, Any])
        except (msgspec.DecodeError, RecursionError, UnicodeError):
            raise InputError('the request is not a JSON object: write it as {"bits": 2}') from None
        action = request.path.removeprefix("/api/")
        answer = await self._calls.call(lambda: self._coordinator.apply(action, asked))
        for cached in (self._status, self._metrics, self._download):
            cached.expire()
        return web.json_response(answer)

    async def _make_metrics(self) -> ResponseBody:
        status = await self._calls.call(self._coordinator.status.as_dict)
        return ResponseBody(prometheus_text(status), "text/plain; version=0.0.4; charset=utf-8")

    async def _make_download(self) -> bytes:
        if (result := self._coordinator.status.result) is not None:  # any thread may read a Result
            return await asyncio.to_thread(zipped, result)
        state = await self._calls.call(lambda: self._coordinator.status.snapshot(is_complete=True))
        if not state.curve.rounds:
            raise InputError("there are no results yet: wait until the run has begun")
        return await asyncio.to_thread(lambda: zipped(make_result(state)))


async def _latest(cached: CachedValue[ResponseBody], request: web.Request) -> web.Response:
    return (await cached.latest()).response(request)


def _error_response(status: int, reason: str) -> web.Response:
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    return web.json_response({"error": reason}, status=status, headers=headers)


def audience_link(address: Address, names: Sequence[str]) -> str | None:
    """Return the view-only link for other machines, or None if they cannot reach `address`."""
    if address.is_loopback:
        return None
    hosts = names or (sorted(own_addresses(), key=_rank) if address.host == "0.0.0.0" else [address.host])
    return f"http://{hosts[0]}:{address.port}/" if hosts else None


def qr_code(link: str) -> bytes:
    """Return the link as a QR code in SVG. It is always dark on white, since some phones cannot read the
    reverse.
    """
    import segno

    segno.make_qr(link).save(picture := io.BytesIO(), kind="svg", light="white", omitsize=True)
    return picture.getvalue()


def _rank(host: str) -> int:
    address = ipaddress.ip_address(host)
    return next(
        (rank for network, rank in ADDRESS_RANKS.items() if address in ipaddress.ip_network(network)), 2
    )
