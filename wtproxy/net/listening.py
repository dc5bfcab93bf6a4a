"""Serves one listener's sockets."""

import errno
import os
import socket
from functools import partial

import trio

from wtproxy import log
from wtproxy.config import Address
from wtproxy.net import proxy_protocol, tcp
from wtproxy.net.census import EVICTED, Place
from wtproxy.net.failures import failure_of
from wtproxy.net.loop import Loop
from wtproxy.net.reception import QuicAcceptPolicy, Reception
from wtproxy.net.sockets import Bound
from wtproxy.net.tls import Tls
from wtproxy.net.udp import UdpSocket
from wtproxy.quic.ids import ConnectionIds
from wtproxy.quic.server import Server
from wtproxy.session.failure import INTERNAL_ERROR, Cause, Failure

#: Connections accepted before other tasks get a turn.
_ACCEPT_BATCH = 32


class Listening:
    """Owns the sockets from now on."""

    def __init__(
        self, loop: Loop, reception: Reception, bound: Bound, ids: ConnectionIds | None = None
    ) -> None:
        self._loop = loop
        self._reception = reception
        self._listener = bound.listener
        self._accepting = trio.CancelScope()
        if bound.tcp:
            loop.spawn(partial(self._accept, bound.tcp))
        if bound.udp:
            loop.spawn(partial(self._serve_quic, bound.udp, ids))

    def stop_accepting(self) -> None:
        """Close the TCP socket. The UDP one still carries the connections that it has."""
        self._accepting.cancel()

    async def _serve_quic(self, sock: socket.socket, ids: ConnectionIds | None) -> None:
        with sock:
            udp = UdpSocket(self._loop, sock, self._reception.context.tally)
            own_ids = ids and ids.at(sock.getsockname())
            server = Server(QuicAcceptPolicy(self._reception, self._listener), udp.send, own_ids)
            await udp.read(server.receive)

    async def _accept(self, listening: socket.socket) -> None:
        with self._accepting, listening, _Spare() as spare:
            while True:
                await trio.lowlevel.wait_readable(listening)
                try:
                    for _ in range(_ACCEPT_BATCH):
                        sock, peer = listening.accept()
                        self._admit(sock, Address(*peer[:2]))
                except (BlockingIOError, ConnectionError):
                    continue
                except OSError as error:
                    log.warning("accept_failed", error=error.strerror)
                    if error.errno in (errno.EMFILE, errno.ENFILE):
                        self._reception.context.tally.limited["file_descriptors"] += 1
                        if spare.refuse(listening):
                            continue
                    await trio.sleep(0.1)

    def _admit(self, sock: socket.socket, address: Address) -> None:
        proxied = self._listener.proxy_protocol and self._reception.trusts(address)
        if self._reception.admits(address):
            place = Place(self._reception.census)
            if not proxied:
                place.register(address)
            scope = trio.CancelScope()
            place.on_eviction = scope.cancel

            async def serve() -> None:
                try:
                    with sock, scope:
                        await self._serve_tcp(sock, address, place, proxied)
                finally:
                    place.leave()
                    if place.connection:
                        place.connection.close(EVICTED if scope.cancel_called else INTERNAL_ERROR)

            self._loop.spawn(serve)
        else:
            sock.close()

    async def _serve_tcp(
        self, sock: socket.socket, address: Address, place: Place, proxied: bool
    ) -> None:
        reception, received = self._reception, b""
        try:
            with trio.fail_after(reception.context.timeouts.handshake):
                tcp.tune(sock)
                if proxied:
                    address, received = await _read_proxy_header(sock, address)
                    if not reception.has_room_for(address):
                        return
                    place.register(address)
                tls = Tls(reception.certificates.context)
                await tcp.shake_hands(sock, tls, received)
            connection = reception.accept_tcp(place, self._listener, address, tls.alpn)
            await tcp.TcpLink(self._loop, sock, tls, connection).run()
        except trio.TooSlowError:
            reception.context.tally.limited["handshake"] += 1
            detail = "no handshake within timeouts.handshake"
            reception.report(address, Failure(Cause.CONNECT_TIMEOUT, detail))
        except OSError as error:
            reception.report(address, failure_of(error))
        except _BadProxyHeader as error:
            reception.report(address, Failure(Cause.PROTOCOL, str(error)))


class _BadProxyHeader(Exception):
    pass


async def _read_proxy_header(sock: socket.socket, peer: Address) -> tuple[Address, bytes]:
    """Return the client's address, and the bytes that followed the header."""
    data = b""
    try:
        while (header := proxy_protocol.parse(data)) is None:
            data += await tcp.receive(sock)
    except ValueError as error:
        raise _BadProxyHeader(error) from None
    return header[0] or peer, data[header[1] :]


class _Spare:
    """A descriptor kept back, so that a client can be refused when there are no others."""

    def __enter__(self) -> "_Spare":
        self._descriptor: int | None = os.open(os.devnull, os.O_RDONLY)
        return self

    def __exit__(self, *_: object) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def refuse(self, listening: socket.socket) -> bool:
        self.__exit__()
        try:
            try:
                listening.accept()[0].close()
            finally:
                self.__enter__()
        except OSError:
            return False
        return True
