"""What goes into the next 1-RTT packets: credit, resets, stream data and datagrams.

aioquic finds its work by scanning every stream for every packet, and lets datagrams starve
streams. Here only what is ready is visited, and sessions take turns.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from aioquic.quic.connection import CONNECTION_LIMIT_FRAME_CAPACITY
from aioquic.quic.packet import QuicFrameType
from aioquic.quic.packet_builder import QuicPacketBuilderStop

from wtproxy.quic.burst import Burst
from wtproxy.quic.lane import Lane
from wtproxy.quic.mtu import SAFE_SIZE
from wtproxy.quic.sent import Probe, Sent
from wtproxy.quic.stream import Stream

if TYPE_CHECKING:
    from wtproxy.quic.engine import Engine

#: Room for any STREAM frame's header and some data.
_MIN_STREAM_FRAME = 32
#: The bytes that a lane sends in one turn, for each unit of its weight.
_TURN = 2 * SAFE_SIZE
#: The packets that a stream sends in one turn, while something else of its lane waits.
_STREAM_TURN = 8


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

    @property
    def has_work(self) -> bool:
        return bool(self._signals or self._engine.due_limits or self._next_lane())

    def fill(self, burst: Burst, size: int, now: float) -> None:
        """Write packets of `size` bytes for as long as there is room for them, and credit."""
        engine = self._engine
        # A trace names every frame, which only aioquic's writers do.
        in_runs = engine._quic_logger is None
        while burst.room >= size:
            lane = self._next_lane()
            has_signal = bool(self._signals or engine.due_limits)
            if not (lane or has_signal):
                return
            is_plain = in_runs and not has_signal and engine.space.ack_at is None
            if lane and is_plain and self._write_run(burst, lane, size):
                continue
            if not self._write_packet(burst, lane, size, now):
                return

    def _write_packet(self, burst: Burst, lane: Lane | None, size: int, now: float) -> int:
        engine = self._engine
        if lane and size < (needed := burst.size_for(lane.next_datagram or b"")) <= burst.room:
            # It goes alone, so that a narrow path loses this datagram and nothing else.
            burst.start(needed, Probe if needed > engine.recovery.mtu.carried else Sent)
            self._write_frame(burst, lane)
            return burst.end()
        burst.start(size)
        try:
            if engine.space.ack_at is not None:  # riding along saves a packet and a timer
                engine._write_ack_frame(burst, engine.space, now)
            self._write_signals(burst)
            while burst.remaining_flight_space and (lane := self._next_lane()):
                self._write_frame(burst, lane)
        except QuicPacketBuilderStop:
            pass
        return burst.end()

    def _write_signals(self, builder: Burst) -> None:
        engine = self._engine
        while engine.due_limits:
            limit = next(iter(engine.due_limits))
            frame = builder.start_frame(
                limit.frame_type,
                CONNECTION_LIMIT_FRAME_CAPACITY,
                engine._on_connection_limit_delivery,
                (limit,),
            )
            frame.push_uint_var(limit.value)
            del engine.due_limits[limit]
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
        while self._lanes:
            credit = self._engine.send_credit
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

    def _write_frame(self, burst: Burst, lane: Lane) -> None:
        engine, before = self._engine, burst.remaining_flight_space
        if (datagram := lane.next_datagram) is not None:
            engine._write_datagram_frame(burst, datagram, QuicFrameType.DATAGRAM_WITH_LENGTH)
            lane.datagram_sent(sent := before - burst.remaining_flight_space)
        elif before < _MIN_STREAM_FRAME:
            raise QuicPacketBuilderStop
        else:
            stream = next(iter(lane.ready))
            engine._remote_max_data_used += engine._write_stream_frame(
                burst, engine.space, stream, stream.send_limit(engine.send_credit)
            )
            lane.stream_sent(stream, sent := before - burst.remaining_flight_space)
        self._charge(lane, sent)

    def _write_run(self, burst: Burst, lane: Lane, size: int) -> int:
        engine, count = self._engine, burst.room // size
        if len(self._lanes) > 1:
            count = min(count, 1 + max(0, lane.weight * _TURN - self._spent) // size)
        if lane.next_datagram is not None:
            sent = burst.datagram_run(lane, count, size)
        else:
            if len(lane.ready) > 1 or lane.datagrams.items:
                count = min(count, _STREAM_TURN)
            stream = next(iter(lane.ready))
            before = stream.sender.highest_offset
            if sent := burst.stream_run(stream, stream.send_limit(engine.send_credit), count, size):
                engine._remote_max_data_used += stream.sender.highest_offset - before
                lane.stream_sent(stream, sent)
        self._charge(lane, sent)
        return sent

    def _charge(self, lane: Lane, sent: int) -> None:
        self._spent += sent
        if self._spent >= lane.weight * _TURN:
            self._spent = 0
            del self._lanes[lane]
            self._lanes[lane] = None
