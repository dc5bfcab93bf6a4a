"""The real `Network`: outgoing sockets and the system's resolver."""

import socket
from collections.abc import Callable
from functools import partial

import trio
from aioquic.quic.configuration import QuicConfiguration

from wtproxy.config import Address, UpstreamTls
from wtproxy.net import udp
from wtproxy.net.drops import DropCounter
from wtproxy.net.failures import failure_of
from wtproxy.net.loop import Loop
from wtproxy.net.sockets import family_of
from wtproxy.net.tcp_dial import dial_tcp
from wtproxy.net.tls_sessions import SessionCache
from wtproxy.quic.connection import Connection, Packets, Path
from wtproxy.session.context import Context
from wtproxy.session.failure import INTERNAL_ERROR, Cause, Failure
from wtproxy.transports.tcp import TcpConnection


class Dialler:
    def __init__(self, loop: Loop) -> None:
        self.udp_drops = DropCounter()
        self._loop = loop
        self._tcp_sessions = SessionCache()

    def resolve(self, host: str, done: Callable[[list[str] | Failure], None]) -> None:
        async def look_up() -> None:
            try:
                found = await trio.socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
            except OSError as error:
                done(Failure(Cause.DNS, f"cannot resolve {host}: {error.strerror}"))
            except UnicodeError:
                done(Failure(Cause.DNS, f"cannot resolve {host}: it is not a valid name"))
            else:
                done(list(dict.fromkeys(str(entry[4][0]) for entry in found)))

        self._loop.spawn(look_up)

    def connect_quic(
        self, context: Context, address: Address, configuration: QuicConfiguration
    ) -> Connection:
        link = _OwnLink(self._loop)
        connection = Connection(context, configuration, link)
        self._loop.spawn(partial(link.carry, connection, address, self.udp_drops))
        return connection

    def connect_tcp(self, connection: TcpConnection, address: Address, tls: UpstreamTls) -> None:
        dial = partial(dial_tcp, self._loop, self._tcp_sessions, connection, address, tls)
        self._loop.scheduler.soon(dial)


class _OwnLink:
    """A connected socket for one QUIC connection, so that the kernel reports an absent peer."""

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._scope = trio.CancelScope()
        self._socket: udp.UdpSocket | None = None

    async def carry(self, connection: Connection, address: Address, drops: DropCounter) -> None:
        try:
            with self._scope, udp.open_socket(family_of(address)) as sock, drops.counting(sock):
                sock.connect((address.host, address.port))
                self._socket = udp.UdpSocket(
                    self._loop,
                    sock,
                    connection.context.tally,
                    lambda error: connection.lost(failure_of(error)),
                )
                path: Path = sock.getpeername(), ()
                await trio.lowlevel.checkpoint_if_cancelled()
                connection.connect(path)
                await self._socket.read(connection.receive)
        except OSError as error:
            connection.lost(failure_of(error))
        finally:
            connection.lost(INTERNAL_ERROR)

    def send(self, packets: Packets) -> None:
        if self._socket:
            self._socket.send(packets)

    def route(self, connection_id: bytes, active: bool) -> None:
        """Every packet on this socket is for this connection."""

    def close(self) -> None:
        self._scope.cancel()
