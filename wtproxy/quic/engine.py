"""aioquic's connection, with its streams and credit under our control."""

from dataclasses import dataclass

from aioquic.buffer import Buffer
from aioquic.quic import events
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import Limit, NetworkAddress, QuicNetworkPath, QuicReceiveContext
from aioquic.quic.packet_builder import QuicDeliveryState, QuicPacketBuilder
from aioquic.quic.recovery import QuicPacketSpace
from aioquic.quic.stream import QuicStream

from wtproxy.quic.burst import DATAGRAM_OVERHEAD
from wtproxy.quic.handshake import Arrival
from wtproxy.quic.mtu import LARGE_SIZE
from wtproxy.quic.outbox import Outbox
from wtproxy.quic.packets import PacketLayer
from wtproxy.quic.stream import Stream
from wtproxy.session.context import Context
from wtproxy.session.credit import Window
from wtproxy.session.scheduler import Callback
from wtproxy.session.tally import Drop

#: Flags, the longest connection id, the packet number and the AEAD tag.
PACKET_OVERHEAD = 1 + 20 + 2 + 16
#: What making a stream costs, in frames.
_STREAM_EFFORT = 8
#: Beyond a session's own streams: requests, and HTTP/3's control, QPACK and reserved streams.
SPARE_STREAMS = 16


@dataclass
class StreamOpened(events.QuicEvent):
    stream: Stream


@dataclass
class StreamResetAt(events.StreamReset):
    reliable_size: int
    final_size: int
    #: The bytes below the final size that will never be reported.
    lost: int


class Engine(PacketLayer):
    """`wants_flush` is called when there may be packets to send, `wants_settle` after `touch`."""

    def __init__(
        self,
        context: Context,
        configuration: QuicConfiguration,
        wants_flush: Callback,
        wants_settle: Callback,
        arrival: Arrival | None,
    ) -> None:
        super().__init__(context, configuration, arrival)
        self.wants_flush = wants_flush
        self._wants_settle = wants_settle
        self.streams: dict[int, Stream] = {}
        self._streams = self.streams  # type: ignore[assignment]
        self.touched: dict[Stream, None] = {}
        self.outbox = Outbox(self)

        limits = context.limits
        streams = limits.streams + SPARE_STREAMS
        self.data_window = Window("connection's data limit", limits.session_window)
        #: Bidirectional, unidirectional.
        self.stream_windows = Window("stream limit", streams), Window("stream limit", streams)
        self.limits: dict[Limit, Window] = {
            self._local_max_data: self.data_window,
            self._local_max_streams_bidi: self.stream_windows[False],
            self._local_max_streams_uni: self.stream_windows[True],
        }
        for limit, window in self.limits.items():
            limit.value = window.limit
        #: Those that the peer has yet to be told.
        self.due_limits: dict[Limit, None] = {}

    @property
    def has_events(self) -> bool:
        return bool(self._events)

    @property
    def max_datagram_payload(self) -> int | None:
        if not self._remote_max_datagram_frame_size:
            return None
        room = min(LARGE_SIZE, self.peer_max_udp_payload) - PACKET_OVERHEAD
        return min(room, self._remote_max_datagram_frame_size) - DATAGRAM_OVERHEAD

    # Streams.

    def can_open(self, unidirectional: bool) -> bool:
        limit = self._remote_max_streams_uni if unidirectional else self._remote_max_streams_bidi
        return self.get_next_available_stream_id(unidirectional) // 4 < limit

    def open(self, unidirectional: bool) -> Stream:
        stream_id = self.get_next_available_stream_id(unidirectional)
        if unidirectional:
            self._local_next_stream_id_uni += 4
            limit = self._remote_max_stream_data_uni
        else:
            self._local_next_stream_id_bidi += 4
            limit = self._remote_max_stream_data_bidi_remote
        stream = self.streams[stream_id] = Stream(self, stream_id, local=True, send_limit=limit)
        return stream

    def touch(self, stream: Stream) -> None:
        if not self.touched:
            self._wants_settle()
        self.touched[stream] = None

    def on_abandoned(self, count: int) -> None:
        self.context.tally.dropped_bytes[Drop.DEADLINE] += count

    def _get_or_create_stream(self, frame_type: int, stream_id: int) -> Stream:
        if stream := self.streams.get(stream_id):
            return stream
        # aioquic checks the id and opens all lower ones too; we swap its objects for ours.
        super()._get_or_create_stream(frame_type, stream_id)
        for plain in self._streams_queue:
            assert plain.stream_id is not None
            stream = Stream(
                self, plain.stream_id, local=False, send_limit=plain.max_stream_data_remote
            )
            self.streams[stream.id] = stream
            self._events.append(StreamOpened(stream))
        self.effort.left -= _STREAM_EFFORT * (len(self._streams_queue) - 1)
        self._streams_queue.clear()
        return self.streams[stream_id]

    def _handle_stop_sending_frame(
        self, context: QuicReceiveContext, frame_type: int, buf: Buffer
    ) -> None:
        # aioquic would answer at once with a plain reset, which can lose the stream's header.
        stream_id, code = buf.pull_uint_var(), buf.pull_uint_var()
        self._assert_stream_can_send(frame_type, stream_id)
        self._get_or_create_stream(frame_type, stream_id)
        self._events.append(events.StopSendingReceived(error_code=code, stream_id=stream_id))

    def _report_stream_reset(self, event: events.StreamReset, stream: QuicStream) -> None:
        receiver = stream.receiver
        final_size = receiver.highest_offset
        lost = final_size - receiver.starting_offset()
        reliable_size = receiver._reliable_size or 0
        self._events.append(
            StreamResetAt(event.error_code, event.stream_id, reliable_size, final_size, lost)
        )

    # Credit from the peer.

    @property
    def send_credit(self) -> int:
        return self._remote_max_data - self._remote_max_data_used

    def _handle_max_data_frame(
        self, context: QuicReceiveContext, frame_type: int, buf: Buffer
    ) -> None:
        super()._handle_max_data_frame(context, frame_type, buf)
        self.outbox.on_max_data()

    def _handle_max_stream_data_frame(
        self, context: QuicReceiveContext, frame_type: int, buf: Buffer
    ) -> None:
        start = buf.tell()
        stream_id = buf.pull_uint_var()
        buf.seek(start)
        super()._handle_max_stream_data_frame(context, frame_type, buf)
        self.touch(self.streams[stream_id])

    @property
    def stream_allowance(self) -> int:
        """Rises whenever the peer allows more streams of either kind."""
        return self._remote_max_streams_bidi + self._remote_max_streams_uni

    # Credit to the peer.

    def release_data(self, count: int) -> None:
        self.data_window.release(count)
        self.wants_flush()

    def release_stream(self, unidirectional: bool) -> None:
        self.stream_windows[unidirectional].release(1)
        self.wants_flush()

    def write_stream_limit(self, builder: QuicPacketBuilder, stream: Stream) -> None:
        if stream.receiver.final_size is not None:
            stream.max_stream_data_local_sent = stream.max_stream_data_local
        # With no window of its own, aioquic sends the limit that we set and never raises it.
        stream.max_stream_data_local_window = 0
        self._write_stream_limits(builder, self.space, stream)

    def _on_max_stream_data_delivery(self, delivery: QuicDeliveryState, stream: QuicStream) -> None:
        super()._on_max_stream_data_delivery(delivery, stream)
        assert isinstance(stream, Stream)
        stream.schedule()

    def _on_connection_limit_delivery(self, delivery: QuicDeliveryState, limit: Limit) -> None:
        if delivery is QuicDeliveryState.LOST:
            self.due_limits[limit] = None

    def _write_connection_limits(self, builder: QuicPacketBuilder, space: QuicPacketSpace) -> None:
        """aioquic would give credit as bytes arrive. The outbox gives it as they leave."""

    # Packets.

    def packets(self, now: float) -> list[tuple[bytes, NetworkAddress]]:
        """Return all that can be sent now."""
        for limit, window in self.limits.items():
            window.used = limit.used
            if gain := window.grant():
                limit.value += gain
                self.due_limits[limit] = None
        return self._packets(self.outbox, now)

    def _write_application(
        self, builder: QuicPacketBuilder, network_path: QuicNetworkPath, now: float
    ) -> None:
        # Shown no streams, aioquic writes only acknowledgements, pings and path management.
        self._streams = {}
        try:
            super()._write_application(builder, network_path, now)
        finally:
            self._streams = self.streams  # type: ignore[assignment]
