"""A QUIC stream with backpressure in both directions, and resets that deliver a prefix."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from aioquic.quic.packet_builder import QuicDeliveryState
from aioquic.quic.stream import QuicStream, QuicStreamSender

from wtproxy.quic.reassembly import Receiver, Shelf
from wtproxy.session.chunks import ByteQueue
from wtproxy.session.credit import Window
from wtproxy.session.limits import KIB
from wtproxy.session.scheduler import Timer

if TYPE_CHECKING:
    from wtproxy.quic.engine import Engine
    from wtproxy.quic.lane import Lane

#: Enough to fill a burst of packets. More would only hold bytes that have not really left.
MAX_UNSENT = 192 * KIB
#: Room comes back in steps of this much, so that a busy writer makes few and large writes.
_STEP = 64 * KIB


class StreamHandler(Protocol):
    def on_quic_data(self, data: bytes, fin: bool) -> None:
        """Bytes arrived in order. The handler owes `consume` for them."""

    def on_quic_reset(self, code: int, reliable_size: int, final_size: int) -> None:
        """The reliable bytes have all been reported. Those that never will be are credited."""

    def on_quic_stop(self, code: int) -> None:
        """The peer stopped reading. The handler owes a `reset`."""

    def on_quic_progress(self) -> None:
        """Credit arrived, a backlog moved, or bytes were acknowledged."""


class _Sender(QuicStreamSender):
    def __init__(self, stream_id: int, writable: bool, touch: Callable[[], None]) -> None:
        super().__init__(stream_id=stream_id, writable=writable)
        self._buffer = ByteQueue()  # type: ignore[assignment]
        self._touch = touch

    def on_data_delivery(
        self, delivery: QuicDeliveryState, start: int, stop: int, fin: bool
    ) -> None:
        super().on_data_delivery(delivery, start, stop, fin)
        self._touch()

    def on_reset_delivery(self, delivery: QuicDeliveryState, reliable_size: int = 0) -> None:
        super().on_reset_delivery(delivery, reliable_size)
        self._touch()


class _Receiver(Receiver):
    def __init__(
        self, shelf: Shelf, stream_id: int, readable: bool, touch: Callable[[], None]
    ) -> None:
        super().__init__(shelf, stream_id, readable)
        self._touch = touch

    def on_stop_sending_delivery(self, delivery: QuicDeliveryState) -> None:
        super().on_stop_sending_delivery(delivery)
        self._touch()


class Stream(QuicStream):
    handler: StreamHandler

    def __init__(self, engine: Engine, stream_id: int, *, local: bool, send_limit: int) -> None:
        self.id = stream_id
        self.local = local
        self.unidirectional = bool(stream_id & 2)
        self.window = Window("stream's data limit", engine.context.limits.stream_window)
        super().__init__(stream_id, self.window.limit, send_limit)
        self.sender = _Sender(stream_id, local or not self.unidirectional, self.touch)
        readable = not (local and self.unidirectional)
        self.receiver = _Receiver(engine.shelf, stream_id, readable, self.touch)
        #: Whose turn it takes to send. Change it only before the first write.
        self.lane: Lane = engine.outbox.common_lane
        self._engine = engine
        self._counted = 0
        #: Whether a writer may be waiting for bytes to leave.
        self._backlogged = False
        self._released = local
        self._stop_received = False
        #: (code, reliable size) of our reset.
        self._reset: tuple[int, int] | None = None
        self._reset_timer: Timer | None = None

    # Sending.

    @property
    def room(self) -> int:
        """What may be written within the peer's credit. `write` itself refuses nothing."""
        ahead = self.sender.highest_offset // _STEP * _STEP + MAX_UNSENT
        return min(self.max_stream_data_remote, ahead) - self.written

    @property
    def written(self) -> int:
        return self.sender._buffer_stop

    @property
    def unacknowledged(self) -> int:
        return len(self.sender._buffer)

    @property
    def ended(self) -> bool:
        return self._reset is not None or self.sender.is_ended

    @property
    def delivered(self) -> bool:
        """Whether the peer has acknowledged our FIN or reset, and the bytes that it covers."""
        return self.sender.is_finished

    @property
    def final_size(self) -> int:
        """The bytes that count against the peer's credit, once the stream is `delivered`."""
        return self.sender.highest_offset

    def write(self, data: bytes, fin: bool = False) -> None:
        if self._reset is None:
            self.sender.write(data, fin)
            self._backlogged |= self.written - self.sender.highest_offset >= _STEP
            self._count()
            self.schedule()

    def reset(self, code: int, reliable_size: int = 0) -> None:
        """Reset after `reliable_size` bytes. A second call can only lower that size."""
        if self.delivered:
            return
        if self._reset:
            code, reliable_size = self._reset[0], min(reliable_size, self._reset[1])
        self._reset = code, reliable_size
        sender = self.sender
        if not reliable_size or self._engine._remote_reset_stream_at:
            sender.reset_at(error_code=code, reliable_size=reliable_size)
        else:
            # Without RESET_STREAM_AT, `settle` sends a plain reset once these bytes are safe.
            sender._pending_eof = False
            if reliable_size < sender._buffer_stop:
                sender._pending.subtract(reliable_size, sender._buffer_stop)
        if reliable_size and self._reset_timer is None:
            context = self._engine.context
            self._reset_timer = context.timer()
            self._reset_timer.start_patient(
                context.timeouts.linger, lambda: sender._buffer_start, self._give_up
            )
        self.touch()

    def _give_up(self) -> None:
        assert self._reset is not None
        self._engine.on_abandoned(max(0, self._reset[1] - self.sender._buffer_start))
        self.reset(self._reset[0])

    def on_sent(self) -> None:
        if self._backlogged:
            self._backlogged = self.sender.highest_offset < self.written
            self.touch()

    def can_send(self, connection_credit: int) -> bool:
        """Whether a STREAM frame could be made now."""
        sender = self.sender
        if sender.buffer_is_empty:
            return False
        if not len(sender._pending):
            sender.buffer_is_empty = not sender._pending_eof  # aioquic notices a call later
            return sender._pending_eof
        return sender._pending.start < self.send_limit(connection_credit)

    def next_piece(self, limit: int) -> int:
        """How many bytes one frame could take now, up to the offset `limit`."""
        if not len(pending := self.sender._pending):
            return 0
        return min(pending[0].stop, limit) - pending[0].start

    def send_limit(self, connection_credit: int) -> int:
        return min(self.max_stream_data_remote, self.sender.highest_offset + connection_credit)

    # Receiving.

    @property
    def shelf(self) -> Shelf:
        return self._engine.shelf

    def consume(self, count: int) -> None:
        self.window.release(count)
        self._engine.release_data(count)
        self.grant()

    def grant(self) -> None:
        if self.receiver.final_size is None and self.receiver._stop_error_code is None:
            self.window.used = self.receiver.highest_offset
            if self.window.grant():
                self.max_stream_data_local = self.window.limit
                self.schedule()

    def stop(self, code: int) -> None:
        if not self.receiver.is_finished and self.receiver._stop_error_code is None:
            self.receiver.stop(code)
            self.schedule()

    def abort(self, code: int) -> None:
        """End both directions now."""
        self.reset(code)
        self.stop(code)

    def release(self) -> None:
        """Let the peer open another stream in place of this one, once it has finished."""
        if not self._released:
            self._released = True
            if self.id not in self._engine.streams:
                self._engine.release_stream(self.unidirectional)

    def on_stop(self, code: int) -> None:
        if not self._stop_received:
            self._stop_received = True
            self.handler.on_quic_stop(code)

    # Bookkeeping.

    @property
    def has_signal(self) -> bool:
        """Whether a frame other than STREAM is due."""
        return (
            self.sender.reset_pending
            or self.receiver.stop_pending
            or self.max_stream_data_local_sent != self.max_stream_data_local
        )

    def schedule(self) -> None:
        self._engine.outbox.schedule(self)

    def touch(self) -> None:
        """Have `settle` called at the end of this batch."""
        self._engine.touch(self)

    def settle(self) -> None:
        """Act on whatever acknowledgements, losses and credit have changed."""
        sender = self.sender
        if self._reset and sender.reset_reliable_size is None:
            code, reliable_size = self._reset
            if sender._buffer_start >= reliable_size:
                sender.reset(error_code=code)
        if sender.is_finished or sender.reset_reliable_size == 0:
            sender._buffer.clear()
            if self._reset_timer:
                self._reset_timer.cancel()
        self._count()
        self.grant()
        self.schedule()
        self.handler.on_quic_progress()
        if self.is_finished and self.id in self._engine.streams:
            del self._engine.streams[self.id]
            if self._released and not self.local:
                self._engine.release_stream(self.unidirectional)
            self._engine.outbox.forget(self)

    def _count(self) -> None:
        held = len(self.sender._buffer)
        self.lane.unacknowledged += held - self._counted
        self._counted = held
