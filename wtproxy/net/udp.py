"""UDP sockets that move packets in batches."""

import errno
import socket
import sys
from collections.abc import Callable
from contextlib import suppress

import trio

from wtproxy.net.loop import Loop
from wtproxy.quic.connection import Packets, Path
from wtproxy.session.limits import MIB

#: Packets read before the scheduler runs, so that a flood cannot keep it from running.
_BATCH = 64
_MAX_PACKET = 65535
#: The kernel caps this at net.core.rmem_max and wmem_max.
_BUFFER = 8 * MIB
_ANCILLARY_SIZE = 64
#: Errors that say that nobody is at the other end of a connected socket.
_FATAL = {errno.ECONNREFUSED, errno.EHOSTUNREACH, errno.ENETUNREACH}

# Linux's numbers, which Python 3.11 does not name.
_IP_PKTINFO = 8
_IP_MTU_DISCOVER, _IPV6_MTU_DISCOVER, _PMTUDISC_PROBE = 10, 23, 3


def open_socket(family: socket.AddressFamily) -> socket.socket:
    sock = socket.socket(family, socket.SOCK_DGRAM)
    sock.setblocking(False)
    for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
        with suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, option, _BUFFER)
    if sys.platform == "linux":  # QUIC's packets must not be fragmented (RFC 9000 §14)
        if family == socket.AF_INET:
            sock.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _PMTUDISC_PROBE)
        else:
            sock.setsockopt(socket.IPPROTO_IPV6, _IPV6_MTU_DISCOVER, _PMTUDISC_PROBE)
    return sock


def ask_for_destinations(sock: socket.socket) -> None:
    """Have each packet say which of our addresses it came to, so that answers can come from it."""
    if sys.platform == "linux":
        if sock.family == socket.AF_INET:
            sock.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
        else:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)


class UdpSocket:
    """A path is the peer's socket address, and the ancillary data that names our own.

    `on_error` hears of a connected socket's peer being absent.
    """

    def __init__(
        self, loop: Loop, sock: socket.socket, on_error: Callable[[OSError], None] | None = None
    ) -> None:
        self._loop = loop
        self._sock = sock
        self._on_error = on_error

    async def read(self, deliver: Callable[[bytes, Path, float], None]) -> None:
        sock = self._sock
        while True:
            await trio.lowlevel.wait_readable(sock)
            with self._loop:
                now = trio.current_time()
                for _ in range(_BATCH):
                    try:
                        packet, ancillary, _, peer = sock.recvmsg(_MAX_PACKET, _ANCILLARY_SIZE)
                    except BlockingIOError:
                        break
                    except OSError as error:
                        self._report(error)
                    else:
                        deliver(packet, (peer, tuple(ancillary)), now)

    def send(self, packets: Packets) -> None:
        """A packet that the kernel will not take is lost, and QUIC's recovery counts it."""
        for packet, (peer, ancillary) in packets:
            try:
                if self._on_error:
                    self._sock.send(packet)
                else:
                    self._sock.sendmsg([packet], ancillary, 0, peer)
            except OSError as error:
                self._report(error)

    def _report(self, error: OSError) -> None:
        if (on_error := self._on_error) and error.errno in _FATAL:
            # Later, so that packets that are already here are read first.
            self._loop.scheduler.last(lambda: on_error(error))
