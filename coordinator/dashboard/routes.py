"""What the dashboard answers, on the web server's thread."""

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from ..hub import Hub
from .desk import Busy, Desk, Shared
from .guard import HEADERS, Guard, Refused


class Routes:
    def __init__(self, hub: Hub, desk: Desk, guard: Guard) -> None:
        self._desk, self._guard = desk, guard
        self._status = Shared(lambda: desk.ask(lambda: msgspec.json.encode(hub.network.status())), 0.2)
        self.is_watched = False

    def application(self) -> web.Application:
        application = web.Application(middlewares=[self._guarded])
        application.add_routes([web.get("/healthz", self._health), web.get("/api/status", self._get_status)])
        return application

    @web.middleware
    async def _guarded(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            self._guard.check_visit(request)
            response = await handler(request)
        except Refused as refusal:
            response = web.json_response({"error": str(refusal)}, status=refusal.status)
        except Busy:
            response = web.json_response({"error": "the coordinator is busy: try again"}, status=503)
        response.headers.update(HEADERS)
        return response

    async def _health(self, _: web.Request) -> web.Response:
        if not self._desk.is_attended:
            raise Busy
        return web.Response(text="ok\n")

    async def _get_status(self, _: web.Request) -> web.Response:
        return web.Response(body=await self._status.latest(), content_type="application/json")
