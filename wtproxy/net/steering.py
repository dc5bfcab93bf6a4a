"""One port for many workers, with each QUIC packet sent to the worker that its id names."""

import ctypes
import socket
import struct

from wtproxy.net.sockets import BindError, Bound, bind_at

_SO_ATTACH_REUSEPORT_CBPF = 51
# Classic BPF's operations (linux/bpf_common.h).
_LOAD_BYTE, _JUMP_IF_SET, _JUMP, _MODULO, _RETURN = 0x30, 0x45, 0x05, 0x94, 0x16
#: Where the destination id begins in a long and in a short header (RFC 8999 §5).
_LONG_ID, _SHORT_ID = 6, 1


def share(bound: Bound, workers: int) -> list[Bound]:
    """Replace `bound`, which has shown that the port is ours alone, by one for each worker.

    Keep them all open: the kernel numbers them in this order, and renumbers when one closes.
    """
    ipv6_only = bound.ipv6_only
    bound.close()
    shares = [
        bind_at(bound.listener, bound.address, shared=True, ipv6_only=ipv6_only)
        for _ in range(workers)
    ]
    if udp := shares[0].udp:
        try:
            _steer(udp, workers)
        except OSError as error:
            raise BindError(bound.address, "UDP for several workers", error) from None
    return shares


def _steer(sock: socket.socket, workers: int) -> None:
    """A client's own first id is random, so the same rule spreads new connections evenly."""
    program = [
        # operation, skip if true, skip if false, operand
        (_LOAD_BYTE, 0, 0, 0),
        (_JUMP_IF_SET, 0, 2, 0x80),
        (_LOAD_BYTE, 0, 0, _LONG_ID),
        (_JUMP, 0, 0, 1),
        (_LOAD_BYTE, 0, 0, _SHORT_ID),
        (_MODULO, 0, 0, workers),
        (_RETURN, 0, 0, 0),
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *line) for line in program))
    description = struct.pack("HP", len(program), ctypes.addressof(code))
    sock.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_REUSEPORT_CBPF, description)
