"""The admin endpoint's server: plain HTTP/1.1, one request a connection."""

import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from http import HTTPStatus

import h11
import trio

from wtproxy.net.loop import Loop
from wtproxy.net.sockets import client_address
from wtproxy.transports.h1.parser import new_parser

_MOST_CLIENTS = 64
#: For a whole request and its response.
_DEADLINE = 10.0
_LARGEST_REQUEST = 16384


@dataclass(frozen=True, slots=True)
class Call:
    method: str
    target: str
    authorization: bytes
    body: bytes
    #: The IP address that it came from.
    caller: str


@dataclass(frozen=True, slots=True)
class Answer:
    status: HTTPStatus
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    fields: tuple[tuple[str, str], ...] = ()


Handler = Callable[[Call], Awaitable[Answer]]


async def serve(loop: Loop, sock: socket.socket, handler: Handler) -> None:
    places = trio.Semaphore(_MOST_CLIENTS)

    async def serve_one(stream: trio.SocketStream) -> None:
        try:
            async with stream:
                with trio.move_on_after(_DEADLINE), suppress(trio.BrokenResourceError):
                    await _serve_request(stream, handler)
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


async def _serve_request(stream: trio.SocketStream, handler: Handler) -> None:
    parser = new_parser(is_client=False, largest_head=_LARGEST_REQUEST)
    try:
        call = await _read_call(stream, parser)
        answer = await handler(call)
    except (h11.RemoteProtocolError, EOFError, OSError):
        return
    fields = [("content-type", answer.content_type), ("content-length", str(len(answer.body)))]
    fields += [("connection", "close"), *answer.fields]
    head = h11.Response(status_code=answer.status, headers=fields, reason=answer.status.phrase)
    await stream.send_all(
        (parser.send(head) or b"") + (b"" if call.method == "HEAD" else answer.body)
    )


async def _read_call(stream: trio.SocketStream, parser: h11.Connection) -> Call:
    head, body = None, b""
    while not isinstance(event := parser.next_event(), h11.EndOfMessage):
        if event is h11.NEED_DATA:
            parser.receive_data(await stream.receive_some())
        elif isinstance(event, h11.Request):
            head = event
        elif isinstance(event, h11.Data) and len(body) < _LARGEST_REQUEST:
            body += event.data
        else:
            raise EOFError
    assert head is not None
    fields = dict(head.headers)
    target = head.target.decode("latin-1")
    caller = client_address(stream.socket.getpeername()).host
    return Call(head.method.decode(), target, fields.get(b"authorization", b""), body, caller)
