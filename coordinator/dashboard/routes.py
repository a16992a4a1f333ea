"""What the dashboard answers, on the web server's thread. docs/dashboard.md lists it."""

import asyncio
import functools
import gzip
import logging
import math
import time
from collections import deque
from collections.abc import Callable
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

from ..core.coordinator import Coordinator
from ..core.member import MAX_AGENTS
from .audience import qr_code
from .call_queue import Busy, CallQueue, Shared
from .guard import HEADERS, Guard, Refused
from .metrics import exposition
from .view import View

log = logging.getLogger(__name__)

PERIOD = 0.2  # as often as agents report
AGENT_PERIOD = 0.4
DOWNLOAD_PERIOD = 5.0
MAX_BODY = 4096
MAX_CHANGES = 50  # in any CHANGE_WINDOW
CHANGE_WINDOW = 5.0
TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


@dataclass(frozen=True)
class Body:
    """Encoded and compressed once, for all who ask."""

    data: bytes
    kind: str = "application/json"

    @functools.cached_property
    def _packed(self) -> bytes:
        return gzip.compress(self.data, 1)

    def response(self, request: web.Request) -> web.Response:
        if "gzip" in request.headers.get("Accept-Encoding", ""):
            return web.Response(
                body=self._packed, headers={"Content-Type": self.kind, "Content-Encoding": "gzip"}
            )
        return web.Response(body=self.data, headers={"Content-Type": self.kind})


class Routes:
    def __init__(
        self, coordinator: Coordinator, view: View, calls: CallQueue, guard: Guard, audience: str | None
    ) -> None:
        """`audience` is the view-only link, if other machines can reach the page."""
        self._coordinator, self._calls, self._guard = coordinator, calls, guard
        self._status = self._shared(lambda: coordinator.status.as_dict() | coordinator.presentation(), PERIOD)
        self._estimate = self._shared(coordinator.status.responses, PERIOD)
        self._view = self._shared(lambda: view.network() | {"audience": audience}, PERIOD)
        self._agent = functools.lru_cache(MAX_AGENTS)(
            lambda name: self._shared(lambda: view.agent(name), AGENT_PERIOD)
        )
        self._metrics = Shared(self._make_metrics, PERIOD)
        self._download = Shared(self._make_download, DOWNLOAD_PERIOD)
        self._changes = deque([-math.inf], maxlen=MAX_CHANGES)
        self._watched = -math.inf
        self._files = {
            file.name: Body(file.read_bytes(), f"{TYPES[suffix]}; charset=utf-8")
            for file in resources.files(__package__).joinpath("static").iterdir()
            if (suffix := PurePath(file.name).suffix) in TYPES
        }
        if audience is not None:
            self._files["audience.svg"] = Body(qr_code(audience), TYPES[".svg"])

    @property
    def is_watched(self) -> bool:
        return time.monotonic() < self._watched + 2

    def application(self) -> web.Application:
        application = web.Application(middlewares=[self._guarded], client_max_size=MAX_BODY)
        application.add_routes(
            [
                web.get("/healthz", self._get_health),
                web.get("/metrics", self._get_metrics),
                web.get("/api/status", self._get_status),
                web.get("/api/estimate", self._get_estimate),
                web.get("/api/view", self._get_view),
                web.get("/api/agent", self._get_agent),
                web.get("/api/access", self._get_access),
                web.get("/api/results.zip", self._get_download),
                *(web.post(f"/api/{action}", self._change) for action in Coordinator.actions),
                *(web.get(f"/{name}", self._get_file) for name in ("", *self._files)),
            ]
        )
        return application

    def _shared(self, read: Callable[[], object], period: float) -> Shared[Body]:
        async def make() -> Body:
            return Body(await self._calls.ask(lambda: msgspec.json.encode(read())))

        return Shared(make, period)

    @web.middleware
    async def _guarded(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            self._guard.check_visit(request)
            response = await handler(request)
        except Refused as refusal:
            response = _error(refusal.status, str(refusal))
        except InputError as error:
            response = _error(400, str(error))
        except Busy:
            response = _error(503, "the coordinator is busy: try again")
        except web.HTTPRequestEntityTooLarge:
            response = _error(413, f"the request is too long: keep it within {MAX_BODY:,} bytes")
        except web.HTTPException as error:
            response = _error(error.status, f"{error.reason.lower()}: see docs/dashboard.md for the API")
        except ConnectionError:
            raise
        except Exception as error:
            log.warning("The dashboard could not answer %s (%r); the run goes on.", request.path, error)
            response = _error(500, "the dashboard failed: see the coordinator's terminal")
        response.headers.update(HEADERS)
        return response

    async def _get_file(self, request: web.Request) -> web.Response:
        return self._files[request.path[1:] or "index.html"].response(request)

    async def _get_health(self, _: web.Request) -> web.Response:
        if not self._calls.is_attended:
            raise Busy
        return web.Response(text="ok\n")

    async def _get_metrics(self, request: web.Request) -> web.Response:
        return (await self._metrics.latest()).response(request)

    async def _get_status(self, request: web.Request) -> web.Response:
        return (await self._status.latest()).response(request)

    async def _get_estimate(self, request: web.Request) -> web.Response:
        return (await self._estimate.latest()).response(request)

    async def _get_view(self, request: web.Request) -> web.Response:
        self._watched = time.monotonic()
        return (await self._view.next()).response(request)

    async def _get_agent(self, request: web.Request) -> web.Response:
        return (await self._agent(request.query.get("name", "")[:100]).latest()).response(request)

    async def _get_access(self, request: web.Request) -> web.Response:
        return web.json_response({"may_change": self._guard.has_secret(request)})

    async def _get_download(self, _: web.Request) -> web.Response:
        name = f"dqalms-{time.strftime('%Y%m%d-%H%M%S')}.zip"
        return web.Response(
            body=await self._download.latest(),
            headers={
                "Content-Type": "application/zip",
                "Content-Disposition": f'attachment; filename="{name}"',
            },
        )

    async def _change(self, request: web.Request) -> web.Response:
        if not self._guard.has_secret(request):
            raise Refused(401, "a change needs the secret: use the link that the command printed")
        if len(self._changes) == MAX_CHANGES and time.monotonic() < self._changes[0] + CHANGE_WINDOW:
            raise Refused(429, f"more than {MAX_CHANGES} changes in {CHANGE_WINDOW:g} s: wait a moment")
        self._changes.append(time.monotonic())
        try:
            asked = msgspec.json.decode(await request.read() or b"{}", type=dict[str, Any])
        except (msgspec.DecodeError, RecursionError, UnicodeError):
            raise InputError('the request is not a JSON object: write it as {"bits": 2}') from None
        action = request.path.removeprefix("/api/")
        answer = await self._calls.ask(lambda: self._coordinator.apply(action, asked))
        for shared in (self._status, self._metrics, self._download):
            shared.expire()
        return web.json_response(answer)

    async def _make_metrics(self) -> Body:
        status = await self._calls.ask(self._coordinator.status.as_dict)
        return Body(exposition(status), "text/plain; version=0.0.4; charset=utf-8")

    async def _make_download(self) -> bytes:
        state = await self._calls.ask(lambda: self._coordinator.status.snapshot(is_complete=True))
        if not state.curve.rounds:
            raise InputError("there are no results yet: wait until the run has begun")
        return await asyncio.to_thread(lambda: zipped(make_result(state)))


def _error(status: int, reason: str) -> web.Response:
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    return web.json_response({"error": reason}, status=status, headers=headers)
