"""Messages between the supervisor and a worker. Only they hold the socket, so pickle is safe."""

import pickle
import socket
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import trio

from wtproxy.config import Address, Config, Listener
from wtproxy.quic.ids import ConnectionIds

_LENGTH_SIZE = 4


class Command(Enum):
    """Sent with an argument. Each gets one reply, in order."""

    START = auto()
    #: Its reply is None, or why nothing was changed.
    CONFIGURE = auto()
    SNAPSHOT = auto()
    #: Its argument is a `Query`, and its reply a list of the one answer.
    ASK = auto()
    START_ACCEPTING = auto()
    NOTE_OLDER = auto()
    WIND_DOWN = auto()
    DRAIN = auto()
    STOP = auto()


@dataclass(frozen=True, slots=True)
class WorkerSetup:
    config: Config
    #: Each is a `Bound`, with the descriptors of its TCP and UDP sockets.
    sockets: list[tuple[Listener, Address, int | None, int | None]]
    instance: bytes
    ids: ConnectionIds
    drained: frozenset[tuple[str, str]]
    #: The descriptor of the socket for `RemotePlaces`.
    places: int
    accepting: bool


class ChannelClosed(Exception):
    """The other end has exited."""


class Channel:
    def __init__(self, sock: socket.socket) -> None:
        self._stream = trio.SocketStream(trio.socket.from_stdlib_socket(sock))

    async def send(self, message: object) -> None:
        data = pickle.dumps(message)
        try:
            await self._stream.send_all(len(data).to_bytes(_LENGTH_SIZE) + data)
        except (trio.BrokenResourceError, trio.ClosedResourceError):
            raise ChannelClosed from None

    async def receive(self) -> Any:
        return pickle.loads(await self._read(int.from_bytes(await self._read(_LENGTH_SIZE))))

    def close(self) -> None:
        self._stream.socket.close()

    async def _read(self, size: int) -> bytearray:
        data = bytearray()
        while len(data) < size:
            try:
                more = await self._stream.receive_some(size - len(data))
            except (trio.BrokenResourceError, trio.ClosedResourceError):
                more = b""
            if not more:
                raise ChannelClosed
            data += more
        return data
