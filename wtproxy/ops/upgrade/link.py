"""Messages between two generations, which may run different releases.

A link is a pair of SOCK_SEQPACKET sockets. A message is one JSON object with an "op". If it wants
a reply, it brings a stream socket, to which the reply is written as JSON. So a link has no state:
a call may be given up at any moment, and an end may pass to another process.
"""

import json
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

import trio

from wtproxy import log

Message = dict[str, Any]
#: Takes a message and the sockets that came with it. An unknown op gets the reply None.
Handler = Callable[[Message, list[socket.socket]], Awaitable[object]]

_LARGEST_MESSAGE = 1 << 18
_MOST_SOCKETS = 2
#: For a reply that its caller does not read.
_REPLY_TIMEOUT = 10.0


class Link:
    def __init__(self, sock: socket.socket) -> None:
        self.sock = sock
        sock.setblocking(False)

    def notify(self, op: str) -> None:
        with suppress(OSError):  # the other end has exited, which `serve` reports, or is hung
            self.sock.send(json.dumps({"op": op}).encode())

    async def call(self, op: str, sock: socket.socket | None = None, **arguments: object) -> Any:
        """Return the reply, or None if the other end has exited."""
        with suppress(OSError, ValueError, trio.BrokenResourceError):
            ours, theirs = socket.socketpair()
            async with _stream(ours) as stream:
                with theirs:
                    descriptors = [each.fileno() for each in (theirs, sock) if each]
                    message = json.dumps({"op": op, **arguments}).encode()
                    socket.send_fds(self.sock, [message], descriptors)
                return json.loads(b"".join([data async for data in stream]))
        return None

    async def serve(self, handler: Handler) -> None:
        """Return when every process that held the other end has closed it, or after `close`."""
        async with trio.open_nursery() as nursery:
            while self.sock.fileno() >= 0:
                try:
                    await trio.lowlevel.wait_readable(self.sock)
                    data, fds, _, _ = socket.recv_fds(self.sock, _LARGEST_MESSAGE, _MOST_SOCKETS)
                except (BlockingIOError, ConnectionResetError):  # messages may follow a reset
                    continue
                except (OSError, trio.ClosedResourceError):
                    break
                if not data:
                    break
                nursery.start_soon(_answer, handler, data, [socket.socket(fileno=n) for n in fds])

    def close(self) -> None:
        if self.sock.fileno() >= 0:
            trio.lowlevel.notify_closing(self.sock)
            self.sock.close()


async def _answer(handler: Handler, data: bytes, sockets: list[socket.socket]) -> None:
    try:
        if not sockets:
            await handler(json.loads(data), [])
            return
        async with _stream(sockets[0]) as stream:
            reply = json.dumps(await handler(json.loads(data), sockets[1:])).encode()
            with trio.move_on_after(_REPLY_TIMEOUT), suppress(trio.BrokenResourceError):
                await stream.send_all(reply)
    except Exception:
        log.bug("link")


def _stream(sock: socket.socket) -> trio.SocketStream:
    return trio.SocketStream(trio.socket.from_stdlib_socket(sock))
