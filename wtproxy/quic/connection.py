"""A QUIC connection that runs on the scheduler: packets in, calls to a handler, packets out."""

import math
from typing import Any, Protocol

from aioquic.quic import events
from aioquic.quic.configuration import QuicConfiguration

from wtproxy import log
from wtproxy.quic.engine import Engine, StreamOpened, StreamResetAt
from wtproxy.quic.handshake import Arrival
from wtproxy.quic.lane import Lane
from wtproxy.quic.stream import Stream
from wtproxy.session.context import Context
from wtproxy.session.failure import INTERNAL_ERROR, Failure
from wtproxy.wire.errors import ConnectionViolation, H3Error

#: Where a packet came from or goes to: the peer's socket address, then the link's own notes.
Path = Any
Packets = list[tuple[bytes, Path]]

#: aioquic may name a deadline that rounding keeps it from meeting; never spin on it.
_MIN_DELAY = 0.0001
#: A timer may be late by this share of its delay, and at most this long.
_SLACK, _MOST_SLACK = 1 / 8, 0.25


class Link(Protocol):
    """What a connection needs from its socket."""

    def send(self, packets: Packets) -> None: ...

    def route(self, connection_id: bytes, active: bool) -> None:
        """Packets with this id are, or are no longer, for this connection."""

    def close(self) -> None: ...


class ConnectionHandler(Protocol):
    """Any of these may raise `ConnectionViolation`, and so may a stream's handler."""

    def on_quic_ready(self) -> None:
        """Streams may be opened. For a server, that is a round trip before the handshake ends."""

    def on_quic_stream(self, stream: Stream) -> None:
        """The peer opened a stream. Set its handler."""

    def on_quic_datagram(self, payload: bytes) -> None: ...

    def on_quic_streams_allowed(self) -> None: ...

    def on_quic_closed(self, failure: Failure) -> None: ...


class Connection:
    handler: ConnectionHandler

    def __init__(
        self,
        context: Context,
        configuration: QuicConfiguration,
        link: Link,
        arrival: Arrival | None = None,
    ) -> None:
        self.context = context
        self.is_client = configuration.is_client
        self.closed = False
        #: How many times packets were sent.
        self.flights = 0
        self._link = link
        self._scheduler = scheduler = context.scheduler
        self._timer = context.timer()
        self._allowance = 0
        #: Packets of this batch that have yet to be opened, and the path that they came by.
        self._arrivals: list[bytes] = []
        self._arrival_path: Path = None
        self._engine = Engine(
            context,
            configuration,
            lambda: scheduler.last(self._flush),
            lambda: scheduler.soon(self._process),
            arrival,
        )

    @property
    def connection_id(self) -> bytes:
        return self._engine.host_cid

    @property
    def has_decrypted(self) -> bool:
        return self._engine.has_decrypted

    @property
    def idle_timeout(self) -> float:
        """The shorter of ours and the peer's."""
        return self._engine.idle_timeout

    @property
    def heard_at(self) -> float:
        """When the newest 1-RTT packet came."""
        return self._engine.space.largest_received_time or -math.inf

    @property
    def max_datagram_payload(self) -> int | None:
        return self._engine.max_datagram_payload

    # From the socket.

    def connect(self, path: Path) -> None:
        self._engine.connect(path, self._scheduler.now())
        self._scheduler.last(self._flush)

    def receive(self, packets: list[bytes], path: Path, now: float) -> None:
        """Take packets of a batch. Handlers hear of them when the scheduler next runs."""
        if path != self._arrival_path:
            self._open_arrivals(now)
            self._arrival_path = path
        self._arrivals += packets
        if not self._engine.is_confirmed:  # the server must know at once whether it is real
            self._open_arrivals(now)
        self._scheduler.soon(self._process)

    def _open_arrivals(self, now: float) -> None:
        packets, self._arrivals = self._arrivals, []
        if packets and not self.closed:
            try:
                self._engine.intake.take(packets, self._arrival_path, now)
            except Exception:
                log.bug("quic")
                self.lost(INTERNAL_ERROR)

    def lost(self, failure: Failure) -> None:
        """End without a word to the peer."""
        if not self.closed:
            self.closed = True
            self._timer.cancel()
            self._link.close()
            self._engine.shelf.close()
            self._engine.write_qlog()
            self.handler.on_quic_closed(failure)

    # From the handler.

    def can_open(self, *, unidirectional: bool) -> bool:
        return self._engine.can_open(unidirectional)

    def open(self, *, unidirectional: bool) -> Stream:
        """Take the next id, which `can_open` must allow. Set the stream's handler."""
        return self._engine.open(unidirectional)

    def send_datagram(self, lane: Lane, payload: bytes) -> bool:
        self._engine.outbox.schedule_lane(lane)
        return lane.datagrams.push(payload)

    def widen(self, data: int, streams: int) -> None:
        """Change what the peer may have outstanding on the connection as a whole."""
        self._engine.data_window.size += data
        for window in self._engine.stream_windows:
            window.size += streams
        self._scheduler.last(self._flush)

    def ping(self) -> None:
        self._engine.keep_alive()
        self._scheduler.last(self._flush)

    def close(self, code: int, reason: str) -> None:
        self._engine.close(code, reason_phrase=reason)
        self._scheduler.last(self._flush)

    # On the scheduler.

    def _process(self) -> None:
        engine = self._engine
        self._scheduler.last(self._flush)
        self._open_arrivals(self._scheduler.now())
        try:
            # A close may share its batch with the capsule that explains it, so read on past it.
            while not self.closed and (event := engine.next_event()):
                self._dispatch(event)
            if engine.is_closing() or self.closed:
                return
            touched, engine.touched = engine.touched, {}
            for stream in touched:
                stream.settle()
            if engine.stream_allowance != self._allowance:
                self._allowance = engine.stream_allowance
                self.handler.on_quic_streams_allowed()
        except Exception as error:
            self._fail(error)

    def _dispatch(self, event: events.QuicEvent) -> None:
        streams = self._engine.streams
        match event:
            case events.StreamDataReceived():
                stream = streams[event.stream_id]
                stream.handler.on_quic_data(event.data, event.end_stream)
                stream.touch()
            case events.DatagramFrameReceived():
                self.handler.on_quic_datagram(event.data)
            case StreamOpened():
                self.handler.on_quic_stream(event.stream)
            case StreamResetAt():
                stream = streams[event.stream_id]
                stream.consume(event.lost)
                stream.handler.on_quic_reset(
                    event.error_code, event.reliable_size, event.final_size
                )
                stream.touch()
            case events.StopSendingReceived():
                streams[event.stream_id].on_stop(event.error_code)
            case events.ProtocolNegotiated() if not self.is_client:
                self.handler.on_quic_ready()
            case events.HandshakeCompleted() if self.is_client:
                self.handler.on_quic_ready()
            case events.ConnectionIdIssued() | events.ConnectionIdRetired():
                self._link.route(event.connection_id, isinstance(event, events.ConnectionIdIssued))

    def _flush(self) -> None:
        if self.closed:
            return
        engine, now = self._engine, self._scheduler.now()
        try:
            if packets := engine.packets(now):
                self.flights += 1
                self._link.send(packets)
            if engine.is_closing():
                self.lost(engine.failure())
                return
            if engine.has_events:
                self._scheduler.soon(self._process)
            if (deadline := engine.get_timer()) is not None:
                self._timer.start_at(_with_slack(deadline, now), self._on_timer)
        except Exception:
            log.bug("quic")
            self.lost(INTERNAL_ERROR)

    def _on_timer(self) -> None:
        self._scheduler.soon(self._process)
        # An acknowledgement may be among them, which would make a loss timer moot.
        self._open_arrivals(now := self._scheduler.now())
        try:
            self._engine.on_timer(now)
        except Exception as error:
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        """Whatever goes wrong costs this connection and nothing else."""
        if isinstance(error, ConnectionViolation):
            self.close(error.code, str(error))
        else:
            log.bug("quic")
            self.close(H3Error.H3_INTERNAL_ERROR, INTERNAL_ERROR.detail)
        self._flush()


def _with_slack(deadline: float, now: float) -> float:
    """Round up to a grid, so that the timers of many connections share a wake-up."""
    delay = max(deadline - now, _MIN_DELAY)
    grain = min(_MOST_SLACK, 2.0 ** math.floor(math.log2(delay * _SLACK)))
    return math.ceil((now + delay) / grain) * grain
