"""The page and its two calls, on Starlette and Hypercorn."""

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

from replnode.dashboard.demo.controls import ActionError, Controls
from replnode.dashboard.guard import Guard
from replnode.dashboard.state import page_state
from replnode.dashboard.watch.monitor import Monitor

_STATIC = Path(__file__).with_name("static")
_MAX_BODY_BYTES = 1024


async def serve(listener: socket.socket, monitor: Monitor, controls: Controls | None) -> None:
    """Serve until cancelled, and close `listener`. Without `controls` nothing can be changed."""
    config = Config()
    config.bind = [f"fd://{listener.detach()}"]
    config.loglevel = "WARNING"
    config.include_server_header = False
    config.graceful_timeout = 0
    await hypercorn.trio.serve(cast(Any, _application(monitor, controls)), config)


def _application(monitor: Monitor, controls: Controls | None) -> Guard:
    async def state(request: Request) -> Response:
        body = json.dumps({**page_state(monitor), "has_controls": controls is not None})
        return Response(body, media_type="application/json")

    async def action(request: Request) -> Response:
        if controls is None:
            return PlainTextResponse("Only the demos take actions.", 404)
        # No form can send this type, and no other site's script without our consent.
        if request.headers.get("content-type") != "application/json":
            return PlainTextResponse("An action must be application/json.", 415)
        match await _read_json(request):
            case {"action": str(name), **rest} if isinstance(node := rest.get("node", ""), str):
                try:
                    await controls.perform(name, node)
                except ActionError as error:
                    return PlainTextResponse(str(error), 409)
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
