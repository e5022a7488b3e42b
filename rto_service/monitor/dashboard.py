"""`rto dashboard`. The page asks for the whole state a few times a second, so it never falls behind."""

import asyncio
import contextlib
import gzip
import secrets
import time
import zlib
from collections.abc import AsyncIterator
from functools import cache
from pathlib import PurePath
from typing import Any

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from rto_service.config.broker import Broker
from rto_service.errors import RunError
from rto_service.monitor.assets import asset, asset_names
from rto_service.monitor.board import Board
from rto_service.monitor.glance import NEED_A_PERSON, glance
from rto_service.monitor.guard import Guard, refuse_open_door
from rto_service.monitor.plots import live_plots, to_json
from rto_service.mqtt.commands import send_command
from rto_service.protocol import RTO_PREFIX, BadPayloadError, Command, LoopTopics, decode
from rto_service.web import serving

MEDIA = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
MAX_COMMAND = 10_000  # bytes
CARD_VARIABLES = 4


@contextlib.asynccontextmanager
async def serve_dashboard(
    board: Board,
    broker: Broker,
    *,
    host: str = "127.0.0.1",
    port: int = 0,
    prefix: str = RTO_PREFIX,
    token: str | None = None,
    read_only: bool = False,
) -> AsyncIterator[str]:
    """Gives the page's URL. Port 0 takes a free one. The caller keeps `board` fed, with `follow`."""
    refuse_open_door(host, token)
    api = _Api(board, broker, prefix, read_only)
    routes = [
        Route("/api/state", api.state),
        Route("/api/plots", api.plots),
        Route("/api/command", api.command, methods=["POST"]),
        Route("/", _file),
        Route("/{name}", _file),
    ]
    async with serving(Guard(Starlette(routes=routes), token), host, port) as bound:
        yield f"http://[{host}]:{bound}/" if ":" in host else f"http://{host}:{bound}/"


class _Api:
    def __init__(self, board: Board, broker: Broker, prefix: str, read_only: bool) -> None:
        self._board = board
        self._broker = broker
        self._prefix = prefix
        self._read_only = read_only

    async def state(self, request: Request) -> Response:
        """The loop that is asked for, or the only one; otherwise every loop, briefly."""
        board, now, name = self._board, time.time(), request.query_params.get("loop")
        state: dict[str, Any] = {
            "now": now,
            "broker": board.broker,
            "fault": board.fault,
            "read_only": self._read_only,
            "count": len(board.loops),
            "urgent": sum(board.condition(loop, now).state in NEED_A_PERSON for loop in board),
            "ignored": board.ignored and f"{board.ignored:,} ignored; the last: {board.last_ignored}",
        }
        if name is None and len(board.loops) == 1:
            (name,) = board.loops
        if name in board.loops:
            state |= {"loop": glance(board, board.loops[name], now), "version": board.loops[name].version}
        else:
            state["loops"] = [glance(board, loop, now, CARD_VARIABLES) for loop in board]
        return _json(state)

    async def plots(self, request: Request) -> Response:
        if (name := request.query_params.get("loop")) not in self._board.loops:
            return _refuse(404, "no such loop on the broker")
        plots = live_plots(self._board.loops[name], whole=request.query_params.get("span") == "all")
        return _json({"now": time.time(), "plots": plots})

    async def command(self, request: Request) -> Response:
        if self._read_only:
            return _refuse(403, "this dashboard is read-only")
        # Another site's form cannot send this type.
        if request.headers.get("content-type", "").partition(";")[0].strip() != "application/json":
            return _refuse(415, "send the command as application/json")
        if (name := request.query_params.get("loop")) not in self._board.loops:
            return _refuse(404, "no such loop on the broker")
        try:
            command = decode(Command, await _body(request))
        except BadPayloadError as error:
            return _refuse(400, str(error))
        command.id = f"dashboard-{secrets.token_hex(8)}"  # two browsers may pick the same one
        try:
            return _json(await send_command(self._broker, LoopTopics.of(name, self._prefix), command))
        except RunError as error:
            return _refuse(504, str(error))


async def _body(request: Request) -> bytes:
    body = b""
    async for chunk in request.stream():
        body += chunk
        if len(body) > MAX_COMMAND:
            raise BadPayloadError(f"a command holds at most {MAX_COMMAND:,} bytes")
    return body


def _json(value: object, status: int = 200) -> Response:
    return Response(to_json(value), status, {"cache-control": "no-store"}, "application/json")


def _refuse(status: int, why: str) -> Response:
    return _json({"ok": False, "error": why}, status)


@cache
def _packed(name: str) -> bytes:
    return gzip.compress(asset(name).encode(), compresslevel=3, mtime=0)


async def _file(request: Request) -> Response:
    name = request.path_params.get("name", "dashboard.html")
    media = MEDIA.get(PurePath(name).suffix)
    if media is None or name not in asset_names():
        return _refuse(404, "no such page")
    packed = await asyncio.to_thread(_packed, name)
    headers = {"etag": f'"{zlib.crc32(packed)}"', "cache-control": "no-cache", "vary": "accept-encoding"}
    if request.headers.get("if-none-match") == headers["etag"]:
        return Response(status_code=304, headers=headers)
    if "gzip" in request.headers.get("accept-encoding", ""):
        return Response(packed, 200, headers | {"content-encoding": "gzip"}, media)
    return Response(asset(name), 200, headers, media)
