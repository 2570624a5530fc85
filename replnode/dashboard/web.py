"""Serves the page's files and its two routes, one for the state and one for the buttons."""

import json
import socket
from pathlib import Path
from typing import Any, cast

import hypercorn.trio
from hypercorn.config import Config
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from replnode.dashboard.demo.cast import NAME_OF_SERVICE, with_service_names
from replnode.dashboard.demo.controls import ActionError
from replnode.dashboard.demo.show import Show
from replnode.dashboard.guard import Guard
from replnode.dashboard.state import page_state
from replnode.dashboard.watch.monitor import Monitor

_STATIC = Path(__file__).with_name("static")
_MAX_BODY_BYTES = 1024


async def serve(listener: socket.socket, monitor: Monitor, show: Show | None) -> None:
    """Serve until cancelled, and close `listener`. Without a `show` nothing can be changed."""
    config = Config()
    config.bind = [f"fd://{listener.detach()}"]
    config.loglevel = "WARNING"
    config.include_server_header = False
    config.graceful_timeout = 0
    await hypercorn.trio.serve(cast(Any, _application(monitor, show)), config)


def _application(monitor: Monitor, show: Show | None) -> Guard:
    def named_for(request: Request, text: str) -> str:
        """Scripts know a demo's nodes by their services, and the page asks for the shown names."""
        as_shown = show is None or request.query_params.get("names") == "shown"
        return text if as_shown else with_service_names(text)

    async def state(request: Request) -> Response:
        demo = {"has_controls": show is not None, "writer": show and show.writer_state()}
        body = json.dumps({**page_state(monitor), **demo})
        return Response(named_for(request, body), media_type="application/json")

    async def action(request: Request) -> Response:
        if show is None:
            return PlainTextResponse("Only the demos take actions.", 404)
        # No form can send this type, and no other site's script without our consent.
        if request.headers.get("content-type") != "application/json":
            return PlainTextResponse("An action must be application/json.", 415)
        match await _read_json(request):
            case {"action": str(name), **rest} if isinstance(node := rest.get("node", ""), str):
                try:
                    await show.controls.perform(name, NAME_OF_SERVICE.get(node, node))
                except ActionError as error:
                    return PlainTextResponse(named_for(request, str(error)), 409)
                return Response(status_code=204)
        return PlainTextResponse('An action is {"action": ..., "node": ...}, under 1 kB.', 400)

    routes = [
        Route("/api/state", state),
        Route("/api/action", action, methods=["POST"]),
        Mount("/", StaticFiles(directory=_STATIC, html=True)),
    ]
    return Guard(Starlette(routes=routes))


async def _read_json(request: Request) -> Any:
    body = b""
    try:
        async for piece in request.stream():
            body += piece
            if len(body) > _MAX_BODY_BYTES:
                return None
        return json.loads(body)
    except (ValueError, RecursionError, ClientDisconnect):
        return None
