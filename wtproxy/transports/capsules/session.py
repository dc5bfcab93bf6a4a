"""A session whose streams and datagrams are capsules on one ordered byte stream."""

from wtproxy.core.counters import Drop
from wtproxy.core.datagram_queue import DatagramQueue
from wtproxy.core.failure import Failure
from wtproxy.core.scheduler import Callback
from wtproxy.session import events
from wtproxy.session.states import Signal
from wtproxy.transports.capsules.control import ControlSession
from wtproxy.transports.capsules.fin_detector import FinDetector
from wtproxy.transports.capsules.ids import StreamIds
from wtproxy.transports.capsules.stream import CapsuleStream
from wtproxy.transports.connection import HttpConnection
from wtproxy.transports.request_stream import RequestStream
from wtproxy.transports.send_budget import SendBudget
from wtproxy.wire import capsules, varint
from wtproxy.wire.capsules import Capsule
from wtproxy.wire.dialects import H2_DIALECTS, H2Dialect
from wtproxy.wire.errors import Code, H2Error, Violation, application_from_capsule
from wtproxy.wire.fields import Fields
from wtproxy.wire.messages import Request
from wtproxy.wire.negotiation import Negotiated, dialect_with_same_settings
from wtproxy.wire.structured import read_init

#: A stalled session looks for expired datagrams this many times in each `timeouts.datagram`.
_EXPIRY_CHECKS = 4

_EITHER_DRAFT = "draft-14 or draft-15"

_SIGNALS = {
    Capsule.RESET_STREAM: (Signal.END, (2, 3)),
    Capsule.STOP_SENDING: (Signal.STOP, (2,)),
    Capsule.MAX_STREAM_DATA: (Signal.CREDIT, (2,)),
    Capsule.STREAM_DATA_BLOCKED: (Signal.BLOCKED, (2,)),
}


class CapsuleSession(ControlSession):
    known = frozenset(Capsule)
    dialect: H2Dialect

    def __init__(
        self,
        connection: HttpConnection,
        budget: SendBudget,
        negotiated: Negotiated,
        stream: RequestStream,
        request: Request,
        block: Fields | None,
    ) -> None:
        dialect = negotiated.dialect
        assert isinstance(dialect, H2Dialect)
        # First, so that a malformed field leaves no half-initialized session.
        try:
            self.stream_limits = read_init(block or (), negotiated.stream_data)
        except Violation as violation:
            if not dialect.answers_bad_init:
                raise
            self.stream_limits, self.request_error = negotiated.stream_data, str(violation)
        super().__init__(connection, negotiated, stream, request, block)
        self.ids = StreamIds(self.dialect.client_parity ^ (not self.is_client), self.context.limits)
        self._datagrams = DatagramQueue(self.context, self.account)
        self._expiry = self.context.timer()
        self._budget = budget
        #: The bytes that streams, and datagrams, may still queue until the backlog has drained.
        #: So neither waits long behind the other, and sessions share a connection by weight.
        self._stream_round = self._datagram_round = self.weight * budget.share
        #: The WT_STREAM capsule being read: the start of its id, then its stream.
        self._partial_id: bytes | None = b""
        self._current_stream: CapsuleStream | None = None
        self._got_stream_data = False
        #: None once it is known which WT_STREAM type is FIN.
        self._fin_detector: FinDetector | None = None
        if not dialect.fin_is_known:
            self._fin_detector = FinDetector(self.context, self._on_fin_type_unknown)

    def _on_accepted(self, block: Fields | None) -> None:
        super()._on_accepted(block)
        self.stream_limits = read_init(block or (), self.stream_limits)
        for stream in [*self.streams.values(), *self._unopened[0], *self._unopened[1]]:
            assert isinstance(stream, CapsuleStream)
            stream.take_initial_limit()

    # Receiving.

    def on_abort(self, failure: Failure, code: int | None) -> None:
        is_silent = not self._got_stream_data
        if self.dialect.closes_by_reset and code == H2Error.NO_ERROR and self._answered:
            self.on_close(events.Closed())
        elif self.is_client and self.live and self._answered and self.streams and is_silent:
            other = dialect_with_same_settings(self.negotiated)
            self.suggested_dialect = self.suggested_dialect or other
        super().on_abort(failure, code)

    def release_data(self, count: int) -> None:
        self.credit.release_data(count)
        if not self.negotiated.flow_control:
            self._stream.release(count)

    def _resize_window(self, change: int) -> None:
        super()._resize_window(change)
        if not self.negotiated.flow_control:
            self._stream.widen(change)

    def on_unexpected(self, kind: int, what: str) -> None:
        """A capsule is invalid in the state of its stream."""
        if self.dialect.lenient:
            return
        if kind in capsules.STREAM_DATA and self.dialect.stream_type == Capsule.STREAM_3B:
            self.suggested_dialect = self.suggested_dialect or "draft-15"
        name = "STREAM" if kind in capsules.STREAM_DATA else Capsule(kind).name
        raise Violation(Code.MALFORMED, f"WT_{name} for {what}")

    def _on_stream_capsule(self, kind: int, body: bytes, last: bool) -> None:
        if kind in capsules.STREAM_DATA:
            self._on_stream_piece(kind, body, last)
            return
        kind = Capsule(kind)
        signal, counts = _SIGNALS[kind]
        stream_id, value, *size = varint.decode_all(body, f"WT_{kind.name}", *counts)
        stream = self._find(stream_id, signal, kind)
        if signal is Signal.STOP:
            self.ids.note_stop(stream_id)
        if stream:
            if signal is Signal.END:
                if self._fin_detector and stream.first_type:
                    self._on_data_type_proven(stream.first_type)
                stream.on_reset_capsule(value, size[0] if size else None)
            elif signal is Signal.STOP:
                stream.on_stop(application_from_capsule(value, strict=self.dialect.strict_codes))
            elif signal is Signal.CREDIT:
                stream.on_limit(value)

    def _on_stream_piece(self, kind: int, data: bytes, last: bool) -> None:
        if self._partial_id is not None:
            data = self._partial_id + data
            found = varint.decode(data)
            if found is None:
                if last:
                    raise Violation(Code.MALFORMED, "WT_STREAM without a stream id")
                self._partial_id = data
                return
            self._partial_id, data = None, data[found[1] :]
            self._current_stream, self._got_stream_data = (
                self._find(found[0], Signal.DATA, kind),
                True,
            )
            if self._fin_detector and self._current_stream and self._current_stream.first_type:
                self._on_data_type_proven(self._current_stream.first_type)
        stream = self._current_stream
        if data:
            self.credit.use_data(len(data))
            if not self.negotiated.flow_control:
                self._withheld += len(data)  # until `release_data`
            if stream:
                stream.on_stream_data(data)
            else:
                self.context.counters.dropped_bytes[Drop.STOPPED] += len(data)
                self.release_data(len(data))
        if last:
            self._partial_id, self._current_stream = b"", None
            if stream and (detector := self._fin_detector):
                detector.on_first_capsule(stream, kind)
                if detector.presumed_type:
                    self._use_data_type(detector.presumed_type, detector)
            elif stream and kind == self.dialect.fin_type:
                stream.on_fin()

    def _on_data_type_proven(self, kind: int) -> None:
        detector, self._fin_detector = self._fin_detector, None
        assert detector is not None
        detector.cancel()
        if detector.presumed_type not in (None, kind):
            self.suggested_dialect = _EITHER_DRAFT
            raise Violation(Code.MALFORMED, "its first capsule was a FIN, and was taken for data")
        self._use_data_type(kind, detector)
        for stream in list(self.streams.values()):
            assert isinstance(stream, CapsuleStream)
            if stream.first_type == self.dialect.fin_type:
                stream.on_fin()

    def _use_data_type(self, kind: int, detector: FinDetector) -> None:
        if kind != self.dialect.stream_type:
            self.dialect = H2_DIALECTS["draft-15"]
        while detector.unsent_fins:
            detector.unsent_fins.pop()()
        self.wake()

    def _on_fin_type_unknown(self) -> None:
        self.suggested_dialect = _EITHER_DRAFT
        problem = "neither its SETTINGS nor its capsules show which WT_STREAM type is FIN"
        self.violate(Violation(Code.MALFORMED, problem))

    def _find(self, stream_id: int, signal: Signal, kind: int) -> CapsuleStream | None:
        """Return the stream that a capsule is for, opening it if need be; None to ignore it."""
        stream = self.streams.get(stream_id)
        if stream is None:
            unidirectional, opens = bool(stream_id & 2), self.ids.opens(stream_id)
            if self.ids.is_local(stream_id):
                if opens:
                    self.suggested_dialect = "fails-components"
                    self.on_unexpected(kind, f"stream {stream_id}, which we have not opened")
                    return None
            else:
                self.credit.use_streams(unidirectional, opens)
                if self.ids.claim_remote(stream_id):
                    stream = CapsuleStream(self, unidirectional=unidirectional, local=False)
                    self.adopt(stream, stream_id)
                    stream.announce_credit()
                    if self._fin_detector:
                        self._fin_detector.on_new_stream()
        if stream is None:
            # A reader's capsule may have been sent before our FIN or reset arrived (H2 §6.14).
            if signal not in (Signal.CREDIT, Signal.STOP) or not self.ids.may_be_read(stream_id):
                self.on_unexpected(kind, f"stream {stream_id}, which is closed")
            return None
        assert isinstance(stream, CapsuleStream)
        return stream if stream.admits(signal, kind) else None

    # Sending.

    @property
    def max_datagram_size(self) -> int:
        return capsules.MAX_DATAGRAM_SIZE

    @property
    def _knows_data_type(self) -> bool:
        return self._fin_detector is None or self._fin_detector.presumed_type is not None

    def defer_fin(self, send: Callback) -> bool:
        """Return whether `send` must wait, and will be called when the FIN's type is known."""
        if self._fin_detector is None or self._knows_data_type:
            return False
        self._fin_detector.unsent_fins.append(send)
        return True

    def room(self) -> int:
        if self._fin_detector and not self._knows_data_type:
            return 0
        return min(self._stream_round, self.credit.available)

    @property
    def unsent(self) -> int:
        return super().unsent + sum(map(len, self._datagrams.items))

    def emit_stream_data(self, kind: int, body: bytes) -> None:
        self._stream_round -= len(body) + 5
        self.emit(kind, body)

    def on_drained(self) -> None:
        if self._stream_round <= 0 or not self.live:
            self.wake()
        self._stream_round = self._datagram_round = self.weight * self._budget.share
        if self._datagrams.items:
            self._datagrams.expire(self.context.scheduler.now())
            while self._datagrams.items and self._datagram_round > 0:
                self._emit_datagram(self._datagrams.pop())

    def _new_stream(self, unidirectional: bool) -> CapsuleStream:
        if self._fin_detector and self.live:
            self._fin_detector.on_new_stream()
        return CapsuleStream(self, unidirectional=unidirectional, local=True)

    def _claim_stream(self, unidirectional: bool) -> bool:
        can_write = self._stream_round > 0 and self._knows_data_type
        return can_write and self.credit.claim_stream(unidirectional)

    def _send_datagram(self, payload: bytes) -> bool:
        if self._datagram_round > 0:  # then none is waiting
            self._emit_datagram(payload)
            return True
        kept = self._datagrams.push(payload)
        if not self._expiry.running:
            self._expire_datagrams()
        return kept

    def _emit_datagram(self, payload: bytes) -> None:
        self._datagram_round -= len(payload) + 2
        self.emit(Capsule.DATAGRAM, payload)

    def _expire_datagrams(self) -> None:
        self._datagrams.expire(self.context.scheduler.now())
        if self._datagrams.items:
            delay = self.context.timeouts.datagram / _EXPIRY_CHECKS
            self._expiry.start(delay, self._expire_datagrams)

    def _undelivered(self) -> int:
        return self._stream.backlog + len(self._datagrams.items)

    def _shut(self, code: Code) -> None:
        self._expiry.cancel()
        self._datagrams.expire(self.context.scheduler.now())
        self._datagrams.clear()
        if self._gave_no_stream_credit():
            self.suggested_dialect = self.suggested_dialect or "webtransport-py"
        if detector := self._fin_detector:
            if detector.is_waiting:
                self.suggested_dialect = self.suggested_dialect or _EITHER_DRAFT
            detector.cancel()
        super()._shut(code)

    def _gave_no_stream_credit(self) -> bool:
        """Whether the peer has sent on a stream but never let us send a byte on any."""
        limits = self.stream_limits
        return (
            self.negotiated.flow_control
            and not (limits.theirs or limits.ours or limits.unidirectional)
            and any(stream.received for stream in self.streams.values())
            and not any(stream.written for stream in self.streams.values())
        )
