"""Reads a TCP connection's figures from the kernel."""

import socket
import struct
import sys

from wtproxy.core.path_stats import PathStats
from wtproxy.net import tcp_options

#: Of Linux's `struct tcp_info`: snd_mss, rtt, snd_cwnd, total_retrans and data_segs_out.
_TCP_INFO = struct.Struct("16xI48xI8xI16xI52xI")


def read_path_stats(sock: socket.socket) -> PathStats | None:
    """None where the kernel does not tell: on other systems, and for a Unix socket."""
    if sys.platform != "linux":
        return None
    try:
        info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        segment_size, microseconds, window, resent, sent = _TCP_INFO.unpack(info)
    except (OSError, struct.error):
        return None
    in_flight = max(0, tcp_options.unacknowledged(sock) - tcp_options.unsent(sock))
    return PathStats(microseconds / 1e6, resent / max(1, sent), window * segment_size, in_flight)
