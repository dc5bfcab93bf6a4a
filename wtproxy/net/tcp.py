"""Carries an HTTP/1.1 or HTTP/2 connection over a TCP socket."""

import fcntl
import socket
import struct
import termios
from contextlib import suppress

import trio
from trio.lowlevel import wait_readable, wait_writable

from wtproxy.net.failures import failure_of
from wtproxy.net.loop import Loop
from wtproxy.net.tls import Tls
from wtproxy.session.failure import Cause, Failure
from wtproxy.session.limits import KIB
from wtproxy.transports.tcp import TcpConnection

_SMALLEST_READ, _LARGEST_READ = 4 * KIB, 256 * KIB
#: A peer whose bytes cost more than this to handle gets smaller reads, so that others get a turn.
_TIME_SLICE = 0.01
#: What the kernel may hold unsent. More would put datagrams behind a backlog of stream data.
_UNSENT = 128 * KIB
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


def tune(sock: socket.socket) -> None:
    sock.setblocking(False)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    # HTTP/1.1 has no ping, so only the kernel can notice that a quiet peer has vanished.
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in ("TCP_NOTSENT_LOWAT", _UNSENT), ("TCP_KEEPIDLE", 60), ("TCP_KEEPINTVL", 15):
        with suppress(AttributeError, OSError):
            sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


async def receive(sock: socket.socket) -> bytes:
    """Return the next bytes of a handshake, which must not end here."""
    while True:
        await wait_readable(sock)
        with suppress(BlockingIOError):
            if data := sock.recv(16 * KIB):
                return data
            raise ConnectionResetError("it closed the connection during the handshake")


async def shake_hands(sock: socket.socket, tls: Tls, received: bytes = b"") -> None:
    while True:
        try:
            done = tls.shake(received)
        finally:
            flight = tls.encrypt()  # after a failure, the alert that explains it
            while flight:
                await wait_writable(sock)
                with suppress(BlockingIOError):
                    flight = flight[sock.send(flight) :]
        if done:
            return
        received = await receive(sock)


class TcpLink:
    """Reads in a task. Writes straight from the scheduler, and in a task only while blocked."""

    def __init__(
        self, loop: Loop, sock: socket.socket, tls: Tls | None, connection: TcpConnection
    ) -> None:
        self._loop = loop
        self._sock = sock
        self._tls = tls
        self._connection = connection
        self._unsent = memoryview(b"")
        self._blocked = self._can_write = False
        self._resumed = trio.Event()
        self._read_size = _SMALLEST_READ

    async def run(self) -> None:
        """Return when the connection has ended, and the caller may close the socket."""
        connection = self._connection
        async with trio.open_nursery() as self._nursery:
            self._can_write = True
            connection.on_output = lambda: self._loop.scheduler.last(self._flush)
            self._loop.undelivered.add(self._undelivered)
            try:
                with self._loop:
                    connection.on_connected()
                    connection.on_output()
                    self._deliver(b"")  # the handshake's last read may have held more
                await self._read()
            finally:
                self._can_write = False
                connection.on_output = lambda: None
                self._loop.undelivered.remove(self._undelivered)

    def _undelivered(self) -> int:
        in_kernel = 0
        with suppress(OSError):
            (in_kernel,) = struct.unpack("i", fcntl.ioctl(self._sock, termios.TIOCOUTQ, bytes(4)))
        return len(self._unsent) + in_kernel

    async def _read(self) -> None:
        """Goes on after the connection's end, since closing on unread input would reset it."""
        connection = self._connection
        while True:
            while not connection.wants_input and connection.failure is None:
                self._resumed = trio.Event()
                await self._resumed.wait()
            await wait_readable(self._sock)
            with self._loop:
                try:
                    data = self._sock.recv(self._read_size)
                except BlockingIOError:
                    continue
                except OSError as error:
                    self._fail(failure_of(error))
                    return
                if not data:
                    connection.receive_eof()
                    self._nursery.cancel_scope.cancel()
                    return
                began = trio.current_time()
                self._deliver(data)
            if trio.current_time() - began > _TIME_SLICE:
                self._read_size = max(_SMALLEST_READ, self._read_size // 2)
            elif len(data) == self._read_size:
                self._read_size = min(_LARGEST_READ, self._read_size * 2)

    def _deliver(self, data: bytes) -> None:
        if self._connection.failure is not None:
            return
        try:
            plain = self._tls.decrypt(data) if self._tls else data
        except OSError as error:
            self._fail(failure_of(error))
            return
        if plain:
            self._connection.receive(plain)
        if self._tls and self._tls.ended:
            self._connection.receive_eof()

    def _flush(self) -> None:
        connection = self._connection
        if connection.wants_input or connection.failure:
            self._resumed.set()
        if connection.failure and connection.abrupt and self._can_write:
            self._fail(connection.failure)
        if self._blocked or not self._can_write:
            return
        try:
            if not self._unsent:
                data = connection.take_output()
                self._unsent = memoryview(self._tls.encrypt(data) if self._tls else data)
            if not self._unsent:
                if connection.failure:
                    self._finish()
                return
            self._unsent = self._unsent[self._sock.send(self._unsent) :]
        except BlockingIOError:
            pass
        except OSError as error:
            # The peer's last words may still be unread, so the reader gets a while to report this.
            self._can_write = False
            self._nursery.start_soon(self._fail_later, failure_of(error))
            return
        if self._unsent:
            self._blocked = True
            self._nursery.start_soon(self._await_room)
        else:
            self._loop.scheduler.last(self._flush)

    async def _await_room(self) -> None:
        context = self._connection.context
        with trio.move_on_after(context.timeouts.stall) as waiting:
            await wait_writable(self._sock)
        with self._loop:
            if waiting.cancelled_caught:
                context.tally.limited["stall"] += 1
                self._fail(Failure(Cause.WRITE_TIMEOUT, "it read nothing within timeouts.stall"))
            else:
                self._blocked = False
                self._flush()

    async def _fail_later(self, failure: Failure) -> None:
        await trio.sleep(self._connection.context.timeouts.linger)
        self._fail(failure)

    def _finish(self) -> None:
        self._can_write = False
        linger = self._connection.context.timeouts.linger
        self._nursery.cancel_scope.deadline = trio.current_time() + linger
        with suppress(OSError):
            if self._tls:
                self._sock.send(self._tls.close_notify())
            self._sock.shutdown(socket.SHUT_WR)

    def _fail(self, failure: Failure) -> None:
        self._can_write = False
        with suppress(OSError):
            self._sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        self._connection.lost(failure)
        self._nursery.cancel_scope.cancel()
