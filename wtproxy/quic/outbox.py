"""What goes into the next 1-RTT packets: credit, resets, stream data and datagrams.

aioquic finds its work by scanning every stream for every packet, and lets datagrams starve
streams. Here only what is ready is visited, and sessions take turns.
"""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING

from aioquic.quic.connection import (
    CONNECTION_LIMIT_FRAME_CAPACITY,
    Limit,
    NetworkAddress,
)
from aioquic.quic.crypto import CryptoPair
from aioquic.quic.packet import QuicFrameType, QuicPacketType
from aioquic.quic.packet_builder import QuicPacketBuilder, QuicPacketBuilderStop
from aioquic.tls import Epoch

from wtproxy.quic.lane import Lane
from wtproxy.quic.stream import Stream

if TYPE_CHECKING:
    from wtproxy.quic.engine import Engine

#: The packet size that every path carries (RFC 9000 §14).
SAFE_SIZE = 1200
#: What a 1,500-byte path carries over IPv6. Only a datagram that needs it gets a packet this
#: large, and gets it alone, so a narrower path loses that datagram and nothing else.
LARGE_SIZE = 1452
#: Flags, the longest connection id, the packet number and the AEAD tag.
PACKET_OVERHEAD = 1 + 20 + 2 + 16
#: Type and length.
DATAGRAM_OVERHEAD = 3
#: Room for any STREAM frame's header and some data.
_MIN_STREAM_FRAME = 32
_MAX_SMALL_DATAGRAM = SAFE_SIZE - PACKET_OVERHEAD - DATAGRAM_OVERHEAD


class _Builder(QuicPacketBuilder):
    def start(self, crypto: CryptoPair, size: int) -> None:
        """Start a packet of at most `size` bytes in a UDP datagram of its own."""
        if self._packet is not None:
            self._end_packet()
        self._buffer_capacity, self._datagram_init = size, True
        self.start_packet(QuicPacketType.ONE_RTT, crypto)


class Outbox:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        #: For the streams that belong to no session.
        self.common_lane = Lane(engine.context)
        self._lanes: dict[Lane, None] = {}
        #: What the first lane has sent in its present turn.
        self._spent = 0
        self._signals: dict[Stream, None] = {}
        #: Streams that may be waiting for MAX_DATA.
        self._starved: dict[Stream, None] = {}

    def schedule(self, stream: Stream) -> None:
        if stream.has_signal:
            self._signals[stream] = None
            self._engine.wants_flush()
        if not stream.sender.buffer_is_empty:
            stream.lane.ready[stream] = None
            self.schedule_lane(stream.lane)

    def schedule_lane(self, lane: Lane) -> None:
        self._lanes[lane] = None
        self._engine.wants_flush()

    def on_max_data(self) -> None:
        starved, self._starved = self._starved, {}
        for stream in starved:
            self.schedule(stream)

    def forget(self, stream: Stream) -> None:
        self._signals.pop(stream, None)
        self._starved.pop(stream, None)
        stream.lane.ready.pop(stream, None)

    def packets(self, now: float) -> list[tuple[bytes, NetworkAddress]]:
        """Build as many packets as congestion control, pacing and credit allow."""
        engine = self._engine
        crypto = engine._cryptos[Epoch.ONE_RTT]
        if not crypto.send.is_valid() or not self._has_work():
            return []
        path, loss = engine._network_paths[0], engine._loss
        builder = _Builder(
            host_cid=engine.host_cid,
            peer_cid=engine._peer_cid.cid,
            version=engine.version,
            is_client=engine._is_client,
            max_datagram_size=LARGE_SIZE,
            packet_number=engine._packet_number,
            quic_logger=engine._quic_logger,
            spin_bit=engine._spin_bit,
        )
        builder.max_flight_bytes = loss.congestion_window - loss.bytes_in_flight
        if not path.is_validated:
            builder.max_total_bytes = 3 * path.bytes_received - path.bytes_sent
        with suppress(QuicPacketBuilderStop):
            while self._has_work():
                engine._pacing_at = loss._pacer.next_send_time(now=now)
                if engine._pacing_at is not None:
                    break
                self._write_packet(builder, crypto, now)
                if builder.packet_is_empty:
                    break
                loss._pacer.update_after_send(now=now)
        return engine._flush_builder(builder, path, engine._peer_cid.cid, now)

    def _has_work(self) -> bool:
        return bool(self._next_lane() or self._signals or self._due_limits())

    def _write_packet(self, builder: _Builder, crypto: CryptoPair, now: float) -> None:
        lane = self._next_lane()
        if lane and len(lane.next_datagram or b"") > _MAX_SMALL_DATAGRAM:
            builder.start(crypto, LARGE_SIZE)
            with suppress(QuicPacketBuilderStop):
                self._write_turn(builder, lane)
                return
        builder.start(crypto, SAFE_SIZE)
        with suppress(QuicPacketBuilderStop):
            self._write_signals(builder)
            while lane := self._next_lane():
                self._write_turn(builder, lane)
        # An acknowledgement that rides along saves a packet and a timer.
        space = self._engine._spaces[Epoch.ONE_RTT]
        if space.ack_at is not None and not builder.packet_is_empty:
            with suppress(QuicPacketBuilderStop):
                self._engine._write_ack_frame(builder, space, now)

    def _due_limits(self) -> list[Limit]:
        return [limit for limit in self._engine.limits if limit.sent != limit.value]

    def _write_signals(self, builder: _Builder) -> None:
        engine = self._engine
        for limit in self._due_limits():
            frame = builder.start_frame(
                limit.frame_type,
                CONNECTION_LIMIT_FRAME_CAPACITY,
                engine._on_connection_limit_delivery,
                (limit,),
            )
            frame.push_uint_var(limit.value)
            limit.sent = limit.value
        while self._signals:
            stream = next(iter(self._signals))
            if stream.receiver.stop_pending:
                engine._write_stop_sending_frame(builder, stream)
            engine.write_stream_limit(builder, stream)
            if stream.sender.reset_pending:
                engine._write_reset_stream_frame(builder, stream)
                if stream.sender.reset_pending:  # its final size is past the peer's credit
                    self._starved[stream] = None
            del self._signals[stream]

    def _next_lane(self) -> Lane | None:
        """Return the lane whose turn it is, having set aside whatever cannot be sent."""
        credit = self._engine.send_credit
        while self._lanes:
            lane = next(iter(self._lanes))
            while lane.ready and not (stream := next(iter(lane.ready))).can_send(credit):
                del lane.ready[stream]
                if not credit:
                    self._starved[stream] = None
            if lane.ready or lane.datagrams.items:
                return lane
            del self._lanes[lane]
            self._spent = 0
        return None

    def _write_turn(self, builder: _Builder, lane: Lane) -> None:
        engine, before = self._engine, builder.remaining_flight_space
        if (datagram := lane.next_datagram) is not None:
            engine._write_datagram_frame(builder, datagram, QuicFrameType.DATAGRAM_WITH_LENGTH)
            lane.datagram_sent(before - builder.remaining_flight_space)
        elif before < _MIN_STREAM_FRAME:
            raise QuicPacketBuilderStop
        else:
            stream = next(iter(lane.ready))
            engine._remote_max_data_used += engine._write_stream_frame(
                builder,
                engine._spaces[Epoch.ONE_RTT],
                stream,
                stream.send_limit(engine.send_credit),
            )
            lane.stream_sent(stream, before - builder.remaining_flight_space)
            stream.touch()
        self._spent += before - builder.remaining_flight_space
        if self._spent >= lane.weight * SAFE_SIZE:
            self._spent = 0
            del self._lanes[lane]
            self._lanes[lane] = None
