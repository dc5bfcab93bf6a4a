"""The packets that a server sends when it has no connection, and keeps none."""

import os

from aioquic.quic.crypto import CryptoPair
from aioquic.quic.packet import QuicFrameType, QuicHeader, QuicPacketType
from aioquic.quic.packet_builder import QuicPacketBuilder

from wtproxy.quic.ids import TOKEN_SIZE
from wtproxy.quic.mtu import SAFE_SIZE

#: Shorter than this, a reset would not look like a packet (RFC 9000 §10.3).
_SHORTEST_RESET = 21
_LONGEST_RESET = 43


def refusal(initial: QuicHeader, code: int) -> bytes:
    """An Initial packet that closes the connection that `initial` would start."""
    assert initial.version is not None
    crypto = CryptoPair()
    crypto.setup_initial(initial.destination_cid, is_client=False, version=initial.version)
    builder = QuicPacketBuilder(
        host_cid=initial.destination_cid,
        peer_cid=initial.source_cid,
        version=initial.version,
        is_client=False,
        max_datagram_size=SAFE_SIZE,
    )
    builder.start_packet(QuicPacketType.INITIAL, crypto)
    frame = builder.start_frame(QuicFrameType.TRANSPORT_CLOSE, capacity=16)
    for value in (code, QuicFrameType.PADDING, 0):  # the last is the length of the reason
        frame.push_uint_var(value)
    return builder.flush()[0][0]


def reset(token: bytes, trigger_size: int) -> bytes | None:
    """Always shorter than the packet that caused it, so that two servers cannot loop."""
    size = min(trigger_size - 1, _LONGEST_RESET)
    if size < _SHORTEST_RESET:
        return None
    filler = os.urandom(size - TOKEN_SIZE)
    return bytes([0x40 | filler[0] & 0x3F]) + filler[1:] + token
