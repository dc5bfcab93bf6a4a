"""The capsule session, with one capsule in each binary message of a WebSocket."""

from collections.abc import Iterator

from wsproto import events as ws
from wsproto.connection import Connection, ConnectionState, ConnectionType
from wsproto.frame_protocol import CloseReason, FrameProtocol

from wtproxy.session import events
from wtproxy.session.budget import Flood
from wtproxy.session.failure import Cause, Failure
from wtproxy.session.states import Phase
from wtproxy.transports.capsules.session import CapsuleSession
from wtproxy.transports.connection import HttpConnection
from wtproxy.transports.request_stream import RequestStream
from wtproxy.transports.send_budget import SendBudget
from wtproxy.transports.websocket import handshake
from wtproxy.transports.websocket.messages import MessageReader
from wtproxy.wire import varint
from wtproxy.wire.errors import Code, Violation
from wtproxy.wire.fields import Fields
from wtproxy.wire.messages import Request, Response
from wtproxy.wire.negotiation import Terms

#: Frames a second that carry nothing: pings, pongs and empty fragments.
_IDLE_FRAMES = 1000


class WebSocketSession(CapsuleSession):
    def __init__(
        self,
        connection: HttpConnection,
        budget: SendBudget,
        terms: Terms,
        stream: RequestStream,
        request: Request,
        block: Fields | None,
    ) -> None:
        super().__init__(connection, budget, terms, stream, request, block)
        self._request_fields = block or ()
        self._socket = Connection(
            ConnectionType.CLIENT if self.is_client else ConnectionType.SERVER
        )
        # Apart from `_socket`, which refuses to frame anything once it has read a close.
        self._framer = FrameProtocol(client=self.is_client, extensions=[])
        self._messages = MessageReader(self._collects)
        self._idle_frames = Flood(self.context, _IDLE_FRAMES)
        self._accepted = False
        if self.is_client:
            self._held = []  # a client too must wait for the response (RFC 6455 §4.1)

    def ping(self) -> None:
        if self._accepted and self.phase is not Phase.ENDED:
            self._send_raw(bytes(self._framer.ping()))

    def on_end(self) -> None:
        self.fail(Failure(Cause.TERMINATED, "its WebSocket ended without a close"))

    def _write_request(self) -> Fields:
        return handshake.write_request(self.request)

    def _read_response(self, block: Fields) -> Response:
        return handshake.read_response(block, self.request.subprotocols)

    def _write_response(self, response: Response) -> Fields:
        return handshake.write_response(response, self._request_fields)

    def _on_accepted(self, block: Fields | None) -> None:
        self._accepted = True
        super()._on_accepted(block)

    def _frame(self, kind: int, body: bytes) -> bytes:
        return bytes(self._framer.send_data(varint.encode(kind) + body))

    def _unframe(self, data: bytes) -> Iterator[tuple[int, bytes, bool]]:
        if self._socket.state is not ConnectionState.OPEN:
            return
        self._socket.receive_data(data)
        for event in self._socket.events():
            if not (isinstance(event, ws.Message) and event.data) and self._idle_frames.exceeded():
                raise Violation(Code.EXCESSIVE_LOAD, "a flood of WebSocket frames that do nothing")
            if isinstance(event, ws.BytesMessage):
                yield from self._messages.feed(bytes(event.data), event.message_finished)
            elif isinstance(event, ws.TextMessage):
                raise Violation(Code.MALFORMED, "a text message on its WebSocket")
            elif isinstance(event, ws.Ping) and self._accepted and self.phase is not Phase.ENDED:
                self._send_raw(bytes(self._framer.pong(event.payload)))
            elif isinstance(event, ws.CloseConnection):
                self._on_socket_close(event)
                return

    def _on_socket_close(self, close: ws.CloseConnection) -> None:
        if self._socket.state is ConnectionState.OPEN:  # wsproto reports a bad frame as a close
            raise Violation(Code.MALFORMED, f"bad WebSocket frame: {close.reason}")
        if close.code in (CloseReason.NORMAL_CLOSURE, CloseReason.NO_STATUS_RCVD):
            self.on_close(events.Closed())
        else:
            # Abrupt for the session, but the close frame still gets its answer (RFC 6455 §5.5.1).
            detail = f"it closed its WebSocket with {int(close.code)}"
            self.fail(Failure(Cause.TERMINATED, detail), Code.NONE)

    def _shut(self, code: Code) -> None:
        if code is Code.NONE and self._accepted:
            self._stream.send_body(bytes(self._framer.close(CloseReason.NORMAL_CLOSURE)))
        super()._shut(code)
