"""The admin endpoint: plain HTTP/1.1, one request a connection."""

import json
import socket
from contextlib import suppress
from functools import partial
from http import HTTPStatus
from typing import Protocol

import h11
import trio
from prometheus_client import CONTENT_TYPE_LATEST

from wtproxy.net.loop import Loop
from wtproxy.ops import metrics
from wtproxy.ops.metrics import Snapshot

_MOST_CLIENTS = 64
#: For a whole request and its response.
_DEADLINE = 10.0
_TEXT = "text/plain; charset=utf-8"


class AdminSource(Protocol):
    @property
    def ready(self) -> bool: ...

    async def snapshot(self) -> Snapshot: ...

    async def sessions(self) -> list[dict[str, object]]: ...


async def serve(loop: Loop, sock: socket.socket, observed: AdminSource) -> None:
    places = trio.Semaphore(_MOST_CLIENTS)

    async def serve_one(stream: trio.SocketStream) -> None:
        try:
            async with stream:
                with trio.move_on_after(_DEADLINE), suppress(trio.BrokenResourceError):
                    await _converse(stream, observed)
        finally:
            places.release()

    async with trio.SocketListener(trio.socket.from_stdlib_socket(sock)) as listener:
        while True:
            await places.acquire()
            try:
                loop.spawn(partial(serve_one, await listener.accept()))
            except OSError:  # out of descriptors
                places.release()
                await trio.sleep(0.1)


async def _converse(stream: trio.SocketStream, observed: AdminSource) -> None:
    parser = h11.Connection(h11.SERVER, max_incomplete_event_size=16384)
    try:
        while (request := parser.next_event()) is h11.NEED_DATA:
            parser.receive_data(await stream.receive_some())
    except h11.RemoteProtocolError:
        request = h11.ConnectionClosed()
    if not isinstance(request, h11.Request):
        return
    status, kind, body = await _answer(request, observed)
    headers = [("content-type", kind), ("content-length", str(len(body))), ("connection", "close")]
    headers.append(("allow", "GET, HEAD"))
    head = h11.Response(status_code=status, headers=headers, reason=status.phrase)
    await stream.send_all((parser.send(head) or b"") + (b"" if request.method == b"HEAD" else body))


async def _answer(request: h11.Request, observed: AdminSource) -> tuple[HTTPStatus, str, bytes]:
    if request.method not in (b"GET", b"HEAD"):
        return HTTPStatus.METHOD_NOT_ALLOWED, _TEXT, b"only GET and HEAD\n"
    match request.target.partition(b"?")[0]:
        case b"/metrics":
            return HTTPStatus.OK, CONTENT_TYPE_LATEST, metrics.render(await observed.snapshot())
        case b"/healthz":
            return HTTPStatus.OK, _TEXT, b"ok\n"
        case b"/readyz" if observed.ready:
            return HTTPStatus.OK, _TEXT, b"ready\n"
        case b"/readyz":
            return HTTPStatus.SERVICE_UNAVAILABLE, _TEXT, b"not ready\n"
        case b"/sessions":
            return HTTPStatus.OK, "application/json", json.dumps(await observed.sessions()).encode()
    return HTTPStatus.NOT_FOUND, _TEXT, b"try /metrics, /healthz, /readyz or /sessions\n"
