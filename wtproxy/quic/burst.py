"""Builds 1-RTT packets, and protects them all in one go.

It stands in for aioquic's packet builder, so that aioquic's frame writers fill mixed packets.
Runs of packets that hold only one stream's bytes, or only datagrams, are made here.
"""

from collections.abc import Sequence
from struct import Struct
from typing import Any

from aioquic.buffer import Buffer, encode_uint_var
from aioquic.quic.crypto import CryptoPair
from aioquic.quic.packet import QuicFrameType
from aioquic.quic.packet_builder import (
    QuicDeliveryHandler,
    QuicPacketBuilder,
    QuicPacketBuilderStop,
    QuicSentPacket,
)

from wtproxy.quic import protection
from wtproxy.quic.lane import Lane
from wtproxy.quic.mtu import LARGE_SIZE
from wtproxy.quic.protection import MIN_PAYLOAD, NUMBER_SIZE, TAG_SIZE
from wtproxy.quic.sent import Run, Sent
from wtproxy.quic.stream import Stream

#: A STREAM frame that has an offset, and reaches to the end of its packet.
_STREAM_TO_END = 0x0C
_FIN = 0x01
_ACK = int(QuicFrameType.ACK)
_DATAGRAM = int(QuicFrameType.DATAGRAM_WITH_LENGTH)
#: The type, and the length as a varint of two bytes.
_DATAGRAM_HEADER = Struct("!BH")
DATAGRAM_OVERHEAD = _DATAGRAM_HEADER.size


class Burst(QuicPacketBuilder):
    """`room` is the bytes that may still be put in flight."""

    def __init__(
        self, crypto: CryptoPair, peer_id: bytes, spin: bool, first_number: int, room: int
    ) -> None:
        self.room = room
        self._crypto = crypto
        self._peer_cid = peer_id
        self._spin_bit = spin
        self._packet_number = first_number
        self._overhead = 1 + len(peer_id) + NUMBER_SIZE + TAG_SIZE
        self._payloads: list[bytes] = []
        self._packets: list[QuicSentPacket] = []
        self._buffer = Buffer(LARGE_SIZE)
        self._capacity = 0

    def flush(self) -> tuple[list[bytes], list[QuicSentPacket]]:
        if not self._payloads:
            return [], []
        first = self._packet_number - len(self._payloads)
        sealed = protection.seal(
            self._crypto, self._peer_cid, self._spin_bit, first, self._payloads
        )
        return sealed, self._packets

    # One packet of any frames.

    def start(self, size: int, kind: type[Sent] = Sent) -> None:
        self._capacity = size - self._overhead
        self._sent = kind(self._packet_number)
        self.quic_logger_frames = self._sent.quic_logger_frames = []

    @property
    def remaining_flight_space(self) -> int:
        return self._capacity - self._buffer.tell()

    remaining_buffer_space = remaining_flight_space

    def start_frame(
        self,
        frame_type: int,
        capacity: int = 1,
        handler: QuicDeliveryHandler | None = None,
        handler_args: Sequence[Any] = (),
    ) -> Buffer:
        buffer, sent = self._buffer, self._sent
        if self._capacity - buffer.tell() < capacity:
            raise QuicPacketBuilderStop
        buffer.push_uint_var(frame_type)
        if frame_type != _ACK:
            sent.in_flight = sent.is_ack_eliciting = True
        if handler:
            sent.delivery_handlers.append((handler, handler_args))
        return buffer

    def end(self, *, padded: bool = False) -> int:
        """Return the packet's size, or 0 if it is empty and will not be sent."""
        if not (payload := self._buffer.data):
            return 0
        self._buffer.seek(0)
        payload = payload.ljust(self._capacity if padded else MIN_PAYLOAD, b"\0")
        self._sent.sent_bytes = len(payload) + self._overhead
        return self._add(self._sent, [payload])

    # Runs. Each is of at most `count` packets of at most `size` bytes, and returns its bytes.

    def stream_run(self, stream: Stream, limit: int, count: int, size: int) -> int:
        """Send up to the offset `limit`. Less than a packet's worth is left for a mixed one."""
        sender = stream.sender
        width, prefix = ("I", 0b10 << 30) if stream.written < 2**30 else ("Q", 0b11 << 62)
        stream_id = encode_uint_var(stream.id)
        header = Struct(f"!B{len(stream_id)}s{width}")
        step = size - self._overhead - header.size
        if stream.next_piece(limit) < step:
            return 0
        frame = sender.get_frame(count * step, limit)
        assert frame is not None
        data, pack, offset = frame.data, header.pack, prefix | frame.offset
        payloads = [
            pack(_STREAM_TO_END, stream_id, offset + at) + data[at : at + step]
            for at in range(0, len(data), step)
        ]
        if frame.fin:
            payloads[-1] = bytes([_STREAM_TO_END | _FIN]) + payloads[-1][1:]
        sizes = [size] * len(payloads)
        sizes[-1] = len(payloads[-1]) + self._overhead
        stop = frame.offset + len(data)
        run = Run(self._packet_number, sizes, sender, frame.offset, stop, step, frame.fin)
        return self._add(run, payloads)

    def datagram_run(self, lane: Lane, count: int, size: int) -> int:
        """Send for as long as it is the datagrams' turn, and they fit."""
        capacity, pack = size - self._overhead, _DATAGRAM_HEADER.pack
        payloads: list[bytes] = []
        left = 0
        while (datagram := lane.next_datagram) is not None:
            frame = pack(_DATAGRAM, 0x4000 | len(datagram)) + datagram
            if len(frame) <= left:
                payloads[-1] += frame
            elif len(frame) <= capacity and len(payloads) < count:
                payloads.append(frame)
                left = capacity
            else:
                break
            left -= len(frame)
            lane.datagram_sent(len(frame))
        if not payloads:
            return 0
        sizes = [len(payload) + self._overhead for payload in payloads]
        return self._add(Run(self._packet_number, sizes), payloads)

    def size_for(self, datagram: bytes) -> int:
        """The smallest packet that holds it."""
        return self._overhead + DATAGRAM_OVERHEAD + len(datagram)

    def _add(self, sent: Sent, payloads: list[bytes]) -> int:
        self._packets.append(sent)
        self._payloads += payloads
        self._packet_number += len(payloads)
        if sent.in_flight:
            self.room -= sent.sent_bytes
        return sent.sent_bytes
