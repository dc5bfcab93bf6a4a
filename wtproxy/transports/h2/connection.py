"""An HTTP/2 connection as bytes in, requests and sessions, bytes out."""

from h2 import events
from h2.settings import SettingCodes

from wtproxy.session.budget import Flood
from wtproxy.session.context import Context
from wtproxy.session.failure import Cause, Failure
from wtproxy.session.limits import MIB
from wtproxy.transports.capsules.session import CapsuleSession
from wtproxy.transports.connection import Service
from wtproxy.transports.h2 import frames
from wtproxy.transports.h2.engine import Engine, HeadersReceived
from wtproxy.transports.h2.frames import Frame
from wtproxy.transports.h2.multiplexer import Multiplexer
from wtproxy.transports.h2.stream import H2Stream
from wtproxy.transports.h2.wtheaders import WtHeadersSession
from wtproxy.transports.http_session import HttpSession
from wtproxy.transports.request_stream import RequestStream
from wtproxy.transports.tcp import TcpConnection
from wtproxy.wire import negotiation
from wtproxy.wire.dialects import AUTO, Carriage, H2Dialect, Setting, Version
from wtproxy.wire.errors import Code, ConnectionViolation, H2Error, Violation, describe
from wtproxy.wire.fields import Fields
from wtproxy.wire.messages import Request
from wtproxy.wire.negotiation import Terms, Unsupported

#: Frames that we owe a peer, such as acknowledgements, and that it has not read.
_MAX_CONTROL_BACKLOG = 1 * MIB
#: Frames a second that move no request on: PING, SETTINGS, PRIORITY, empty DATA and the like.
_IDLE_FRAMES = 500


class H2Connection(TcpConnection):
    """With a `dialect` of None it speaks no WebTransport of its own."""

    version = Version.H2

    def __init__(
        self,
        context: Context,
        dialect: str | None = AUTO,
        service: Service | None = None,
        *,
        websocket: bool = False,
    ) -> None:
        super().__init__(context, service, websocket=websocket)
        self._dialect = dialect
        self._engine = Engine(context, is_client=self.is_client)
        self._streams = Multiplexer(
            context, self._engine, lambda: self.on_output(), self._on_request_closed
        )
        self._reader = frames.FrameReader(expect_preface=not self.is_client)
        self._max_streams = context.limits.sessions_per_connection + context.limits.streams
        self._own_settings: dict[int, int] = {}
        self._peer_settings: dict[int, int] | None = None
        #: Why the server's SETTINGS so far allow no session.
        self._unsupported: str | None = None
        #: The bytes so far of a header block that is not whole; None between blocks.
        self._block_size: int | None = None
        self._block_timer = context.timer()
        self._idle_frames = Flood(context, _IDLE_FRAMES)
        #: The session that the header block being read names, if it came as WTHEADERS.
        self._connect_id: int | None = None
        self._last_accepted: int | None = None
        if self.is_client:
            self._engine.send_raw(frames.PREFACE)
            self._send_settings(None)

    # For the socket.

    def _receive(self, data: bytes) -> None:
        for kind, flags, stream_id, payload in self._reader.feed(data):
            if self.failure:
                return
            try:
                self._on_frame(kind, flags, stream_id, payload)
            except Violation as violation:
                if stream := self._streams.streams.get(stream_id):
                    stream.reject(violation)
            if self._engine.pending > _MAX_CONTROL_BACKLOG:
                raise ConnectionViolation(H2Error.ENHANCE_YOUR_CALM, "it does not read")
        if self._engine.pending:
            self.on_output()

    def take_output(self) -> bytes:
        return self._streams.take_output()

    # Frames.

    def _on_frame(self, kind: int, flags: int, stream_id: int, payload: bytes) -> None:
        if self._peer_settings is None and (kind != Frame.SETTINGS or flags & frames.ACK):
            raise ConnectionViolation(H2Error.PROTOCOL_ERROR, "the first frame is not SETTINGS")
        if self._is_idle(kind, flags, payload) and self._idle_frames.exceeded():
            raise ConnectionViolation(
                H2Error.ENHANCE_YOUR_CALM, "a flood of frames that do nothing"
            )
        if self._block_size is not None:
            self._on_block_frame(kind, flags, stream_id, payload)
        elif kind == Frame.DATA:
            self._streams.on_data(flags, stream_id, payload)
        elif kind == Frame.WINDOW_UPDATE:
            self._streams.on_window_update(stream_id, payload)
        elif kind == Frame.HEADERS or (kind == Frame.WTHEADERS and self._speaks_wtheaders):
            self._connect_id = None
            if kind == Frame.WTHEADERS:
                start = bool(flags & frames.PADDED) + 5 * bool(flags & frames.PRIORITY)
                self._connect_id = frames.read_id(payload, start, "WTHEADERS")
                payload = payload[:start] + payload[start + 4 :]
            self._on_block_frame(Frame.HEADERS, flags, stream_id, payload)
        elif stream_id == 0 and kind == Frame.SETTINGS and not flags & frames.ACK:
            self._on_settings_frame(frames.decode_settings(payload))
        elif stream_id == 0 and kind == Frame.GOAWAY:
            self._on_goaway_frame(payload)
        elif stream_id == 0 and kind == Frame.PRIORITY_UPDATE:
            if stream := self.requests.get(frames.read_id(payload, 0, "PRIORITY_UPDATE")):
                stream.listener.on_priority(payload[4:])
        else:
            self._pass_to_h2(kind, flags, stream_id, payload)

    def _is_idle(self, kind: int, flags: int, payload: bytes) -> bool:
        if kind == Frame.DATA:
            return not payload and not flags & frames.END_STREAM
        if kind == Frame.HEADERS:
            return self.retired and not self.is_client
        return kind not in (Frame.WINDOW_UPDATE, Frame.RST_STREAM, Frame.WTHEADERS)

    def _on_block_frame(self, kind: int, flags: int, stream_id: int, payload: bytes) -> None:
        size = (self._block_size or 0) + len(payload)
        if size > self.context.limits.header_size:
            self.context.tally.limited["header_size"] += 1
            raise ConnectionViolation(H2Error.ENHANCE_YOUR_CALM, "header fields above the limit")
        if flags & frames.END_HEADERS:
            self._block_size = None
            self._block_timer.cancel()
        else:
            if self._block_size is None:
                self._block_timer.start(self.context.timeouts.request_head, self._on_slow_block)
            self._block_size = size
        self._pass_to_h2(kind, flags, stream_id, payload)

    def _on_slow_block(self) -> None:
        self.context.tally.limited["request_head"] += 1
        detail = "no whole header block within timeouts.request_head"
        self._end(H2Error.ENHANCE_YOUR_CALM, Failure(Cause.READ_TIMEOUT, detail))

    def _pass_to_h2(self, kind: int, flags: int, stream_id: int, payload: bytes) -> None:
        for event in self._engine.receive_frame(frames.encode(kind, flags, stream_id, payload)):
            if isinstance(event, HeadersReceived):
                self._on_headers(event)
            elif isinstance(event, events.StreamReset):
                if stream := self._streams.find(event.stream_id):
                    stream.on_reset(event.error_code)
            elif isinstance(event, events.PingAckReceived) and self._unsupported and not self.terms:
                self.close(Failure(Cause.NO_WEBTRANSPORT, self._unsupported))

    def _on_headers(self, event: HeadersReceived) -> None:
        stream = self._streams.streams.get(event.stream_id)
        is_new = stream is None
        stream = stream or self._streams.add(event.stream_id, self._connect_id)
        if event.problem:
            raise Violation(Code.MALFORMED, event.problem)
        if not is_new:
            stream.on_headers(event.block, event.end_stream)
            return
        if len(self._streams.streams) - self._streams.local_count > self._max_streams:
            self.context.tally.limited["streams"] += 1
            raise Violation(Code.REFUSED, "too many streams")
        if self._connect_id is not None:
            self._on_wtheaders(stream, self._connect_id, event.block)
        elif self.is_client:
            raise ConnectionViolation(H2Error.PROTOCOL_ERROR, "the server sent a request")
        else:
            self._on_request(stream, event.block)
        if event.end_stream:
            stream.on_end()

    def _on_wtheaders(self, stream: H2Stream, connect_id: int, block: Fields) -> None:
        session = self.sessions.get(connect_id)
        if isinstance(session, WtHeadersSession):
            session.on_stream(stream, block)
            return
        # The draft's §3.5 asks for a connection error, which is unfair to a peer that has not
        # heard yet that we ended or refused the session.
        request = self._streams.streams.get(connect_id)
        if (
            connect_id % 2 == 0
            or self._engine.is_idle(connect_id)
            or (request and (request.received_end or request.connect_id is not None))
        ):
            raise ConnectionViolation(
                H2Error.WTHEADERS_STREAM_ERROR, f"WTHEADERS for {connect_id}, which is no session"
            )
        stream.reset(H2Error.WTHEADERS_STREAM_ERROR)

    def _on_goaway_frame(self, payload: bytes) -> None:
        frames.read_id(payload, 4, "GOAWAY")
        last_id, code = frames.read_id(payload, 0, "GOAWAY"), int.from_bytes(payload[4:8])
        if code == H2Error.NO_ERROR:
            self._on_goaway(last_id + 1 if self.is_client else None)
        else:
            reason = payload[8:208].decode(errors="replace")
            detail = f"connection closed with {describe(H2Error, code)} {reason}".rstrip()
            self._on_closed(Failure(Cause.TERMINATED, detail))

    # SETTINGS.

    @property
    def _speaks_wtheaders(self) -> bool:
        dialect = self.terms and self.terms.dialect
        return isinstance(dialect, H2Dialect) and not dialect.capsules

    def _on_settings_frame(self, settings: dict[int, int]) -> None:
        known = {key: value for key, value in settings.items() if key in set(Setting)}
        self._peer_settings = peer = (self._peer_settings or {}) | known
        if not self.is_client:
            self._send_settings(peer)
        self.peer_header_size = settings.get(
            SettingCodes.MAX_HEADER_LIST_SIZE, self.peer_header_size
        )
        before = self._engine.remote_settings.initial_window_size
        self._engine.receive_settings(settings)
        if change := self._engine.remote_settings.initial_window_size - before:
            self._streams.on_initial_window(change)
        try:
            if self._dialect is not None:
                self.terms = negotiation.h2_terms(self._dialect, self._offer, peer, self.is_client)
        except Unsupported as reason:
            self._unsupported = str(reason)
            if self.is_client and not self.ready:
                # Some servers announce WebTransport in a second frame. It comes before this answer.
                self._engine.ping(bytes(8))
                return
        self._on_ready()

    def _send_settings(self, client: dict[int, int] | None) -> None:
        """Send what the peer has not been told yet."""
        settings: dict[int, int] = {
            SettingCodes.MAX_CONCURRENT_STREAMS: self._max_streams,
            SettingCodes.INITIAL_WINDOW_SIZE: self._streams.initial_window,
            SettingCodes.MAX_HEADER_LIST_SIZE: self.context.limits.header_size,
        }
        if self.is_client:
            settings[SettingCodes.ENABLE_PUSH] = 0
        settings[Setting.ENABLE_CONNECT_PROTOCOL] = 1
        if self._dialect is not None:
            settings |= negotiation.h2_settings(self._dialect, self._offer, client)
        if news := {k: v for k, v in settings.items() if self._own_settings.get(k) != v}:
            self._streams.send_raw(frames.encode_settings(news))
            if not self._own_settings:
                self._streams.widen(self.context.limits.session_window)
            self._own_settings |= news

    # What the base class asks for.

    def _can_open_request(self) -> bool:
        return self._streams.can_open

    def _open_request(self) -> RequestStream:
        stream = self._streams.open()
        if self.terms is None:
            self._streams.reserve(stream)  # an unread response must not stall other clients'
        return stream

    def _new_session(
        self, terms: Terms, stream: RequestStream, request: Request, block: Fields | None
    ) -> HttpSession:
        assert isinstance(stream, H2Stream)
        if terms.dialect.carriage is Carriage.WEBSOCKET:
            return super()._new_session(terms, stream, request, block)
        if self._speaks_wtheaders:
            return WtHeadersSession(self, self._streams, terms, stream, request, block)
        session = CapsuleSession(self, terms, stream, request, block)
        window = self.context.limits.session_window
        stream.window.size = max(stream.window.size, window)
        stream.grant()
        if not terms.flow_control:
            # Its unread bytes hold HTTP/2's windows, and must not hold those of other sessions.
            self._streams.reserve(stream)
        return session

    def _on_request_closed(self, stream: RequestStream) -> None:
        super()._on_request_closed(stream)
        if self._speaks_wtheaders:
            for session in self.sessions.values():
                session.wake()  # it may be waiting to open a stream

    def _on_closed(self, failure: Failure) -> None:
        super()._on_closed(failure)
        self._block_timer.cancel()
        for stream in list(self._streams.streams.values()):
            stream.fail(failure)

    def _ping(self) -> None:
        if self._check_alive():
            self._engine.ping(bytes(8))
            self.on_output()

    def _send_goaway(self, code: int = H2Error.NO_ERROR, reason: str = "") -> None:
        if not self._own_settings:
            self._send_settings({})  # RFC 9113 §3.4: they come first, whatever follows
        if self._last_accepted is None:
            self._last_accepted = self._engine.highest_inbound_stream_id
        payload = self._last_accepted.to_bytes(4) + code.to_bytes(4) + reason.encode()[:200]
        self._streams.send_raw(frames.encode(Frame.GOAWAY, 0, 0, payload))

    def _send_close(self) -> None:
        if self._last_accepted is None:
            self._send_goaway()

    def _send_error(self, code: int, reason: str) -> None:
        self._send_goaway(code, reason)
