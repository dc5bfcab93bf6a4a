"""An HTTP/3 request stream: HEADERS and DATA frames on a QUIC stream (RFC 9114 §4.1)."""

from collections.abc import Callable

from wtproxy.core.account import BufferSize
from wtproxy.core.context import Context
from wtproxy.core.failure import Cause, Failure
from wtproxy.core.scheduler import Callback
from wtproxy.core.token_bucket import FloodDetector
from wtproxy.quic.stream import Stream
from wtproxy.transports.h3 import frames
from wtproxy.transports.h3.frames import Frame
from wtproxy.transports.request_stream import NullListener, RequestStream
from wtproxy.wire import records
from wtproxy.wire.errors import Code, ConnectionViolation, H3Error, Violation, describe
from wtproxy.wire.fields import Fields


class H3RequestStream(RequestStream):
    """The handler of its QUIC stream."""

    def __init__(
        self, context: Context, quic: Stream, on_closed: Callable[[RequestStream], None]
    ) -> None:
        super().__init__(context, quic.id, on_closed)
        self._quic, quic.account = quic, self.account
        #: The bytes of an incomplete frame. They count for the connection, since there is no
        #: transaction until the request has been read.
        self._partial_frame = BufferSize(quic.held)
        self._reader = records.RecordReader(self._should_buffer)
        self._has_headers = False
        self._flood = FloodDetector(context, frames.OVERHEAD_FRAME_RATE)
        self._stop_timer = context.timer()
        #: Called once, when the peer has acknowledged our FIN or reset.
        self.on_delivered: Callback | None = None
        NullListener(self)

    @property
    def backlog(self) -> int:
        return self._quic.unacknowledged

    @property
    def _unsent(self) -> int:
        return self._quic.written - self._quic.sent

    @property
    def delivered(self) -> bool:
        return self._quic.delivered

    def _send_headers(self, block: Fields, end: bool) -> None:
        self._quic.write(records.encode(Frame.HEADERS, frames.encode_fields(block)))
        if end:
            self.end()

    def send_trailers(self, block: Fields) -> None:
        self.send_headers(block, end=True)

    def send_body(self, data: bytes) -> None:
        self._quic.write(records.encode(Frame.DATA, data))

    def release(self, count: int) -> None:
        self._quic.consume(count)

    def _send_end(self) -> None:
        self._quic.write(b"", fin=True)

    def _send_abort(self, code: Code) -> None:
        self._quic.abort(code.h3)

    def _close(self) -> None:
        self._quic.release()
        self._stop_timer.cancel()
        self._partial_frame.set(0)
        super()._close()

    def on_quic_data(self, data: bytes, fin: bool) -> None:
        passed = 0
        try:
            for kind, body, _ in () if self.closed else self._reader.feed(data):
                if kind == Frame.HEADERS:
                    self._has_headers = True
                    self.listener.on_headers(self._decode(body))
                elif kind == Frame.DATA and body:
                    passed += len(body)
                    self.listener.on_body(body)
                if self.closed:
                    break
            if fin and not self.closed:
                self._on_fin()
        except Violation as violation:
            self.reject(violation)
        finally:
            self._quic.consume(len(data) - passed)
            self._partial_frame.set(0 if self.closed else self._reader.held)

    def _decode(self, body: bytes) -> Fields:
        try:
            return frames.decode_fields(body, self.context.limits.header_size)
        except Violation:
            self.context.counters.limited["header_size"] += 1
            raise

    def _should_buffer(self, kind: int, length: int) -> bool:
        if (kind != Frame.DATA or not length) and self._flood.exceeded():
            raise Violation(Code.EXCESSIVE_LOAD, "a flood of frames that do nothing")
        if kind == Frame.HEADERS:
            if length > self.context.limits.header_size:
                self.context.counters.limited["header_size"] += 1
                raise Violation(Code.EXCESSIVE_LOAD, f"HEADERS of {length} bytes")
            return True
        if kind != Frame.DATA or not self._has_headers:
            frames.check_skippable(kind, "a request stream")
        return False

    def _on_fin(self) -> None:
        if self._reader.mid_record:
            raise ConnectionViolation(H3Error.H3_FRAME_ERROR, "a stream ended inside a frame")
        self.received_end = True
        self.listener.on_end()

    def on_quic_reset(self, code: int, reliable_size: int, final_size: int) -> None:
        self._on_peer_abort("reset", code)

    def on_quic_stop(self, code: int) -> None:
        self._quic.reset(code)
        # The response or the close that explains this may still be on its way (H3 §6).
        if code in (H3Error.H3_NO_ERROR, H3Error.WT_SESSION_GONE) and not self.closed:
            linger = self.context.timeouts.linger
            self._stop_timer.start(linger, lambda: self._on_peer_abort("stopped", code))
        else:
            self._on_peer_abort("stopped", code)

    def _on_peer_abort(self, verb: str, code: int) -> None:
        self._quic.abort(H3Error.H3_REQUEST_CANCELLED)
        cause = Cause.BUSY if code == H3Error.H3_REQUEST_REJECTED else Cause.RESET
        self.fail(Failure(cause, f"it {verb} the request with {describe(H3Error, code)}"), code)

    def on_quic_progress(self) -> None:
        if self.on_delivered and self.delivered:
            callback, self.on_delivered = self.on_delivered, None
            callback()
        if self.received_end and self._quic.delivered:
            self._close()
        elif not self.closed and not self.backlog:
            self.report_drained()
