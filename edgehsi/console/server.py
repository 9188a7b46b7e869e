"""The web server. Pages poll and are never pushed to, so a stalled one holds at most a single reply."""

import asyncio
import json
import logging
import mimetypes
import queue
import socket
from pathlib import Path
from typing import Any

import uvicorn
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.middleware import Middleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from edgehsi.console.actions import Actions
from edgehsi.console.client_activity import ClientActivity
from edgehsi.console.guard import Guard
from edgehsi.console.link import Link
from edgehsi.core.errors import EdgehsiError, InputError

_MAX_REQUEST_BYTES = 16 << 20
_MAX_CONNECTIONS = 64
_POLL_PERIOD_S = 0.05


async def _read_arguments(request: Request) -> dict[str, Any]:
    """Read a request's body as a JSON object. Raises `InputError` if it is too large or anything else."""
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > _MAX_REQUEST_BYTES:
            raise InputError("The request is too large.")
    try:
        arguments = json.loads(body)
    except (ValueError, RecursionError):
        arguments = None
    if not isinstance(arguments, dict):
        raise InputError("Expected a JSON object.")
    return arguments


def serve(
    listener: socket.socket,
    token: str | None,
    folder: Path,
    runs: "queue.SimpleQueue[dict[str, Any]]",
    activity: ClientActivity,
) -> None:
    """Serve the page's files, and its actions as POST /api/NAME, until the process ends.

    `runs` brings each run to show. A failed action is answered with `error`, and with status 400 for a mistake in
    the request or 409 otherwise.
    """
    link = Link(runs, activity)
    actions = Actions(link, folder)

    async def act(request: Request) -> Response:
        name = request.path_params["name"]
        try:
            arguments = await _read_arguments(request)
            if name == "news":
                activity.note_poll()
                await asyncio.sleep(_POLL_PERIOD_S)  # paces the page, which polls again at once
                reply = actions.execute(name, arguments)
            else:
                reply = await run_in_threadpool(actions.execute, name, arguments)
        except (EdgehsiError, OSError, ClientDisconnect) as error:
            status_code = 400 if isinstance(error, InputError) else 409
            return JSONResponse({"error": str(error)}, status_code)
        return Response(json.dumps(reply, allow_nan=False), media_type="application/json")

    logging.getLogger("edgehsi").addHandler(logging.NullHandler())  # the run has given the same notes
    mimetypes.add_type("text/javascript", ".js")  # Windows' registry may say otherwise
    page = StaticFiles(directory=Path(__file__).with_name("page"), html=True)
    routes = [Route("/api/{name}", act, methods=["POST"]), Mount("/", page)]
    app = Starlette(routes=routes, middleware=[Middleware(Guard, token=token)])

    config = uvicorn.Config(
        app, log_level="error", lifespan="off", ws="none", proxy_headers=False, limit_concurrency=_MAX_CONNECTIONS
    )
    server = uvicorn.Server(config)
    # Off the main thread, uvicorn leaves signals alone: this process ends with the run, and not at its Ctrl-C.
    asyncio.run(asyncio.to_thread(server.run, [listener]))
