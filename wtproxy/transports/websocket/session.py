"""The capsule session, with one capsule in each binary message of a WebSocket."""

from collections.abc import Iterator

from wsproto.frame_protocol import CloseReason, FrameProtocol, Opcode, ParseFailed

from wtproxy.core.failure import Cause, Failure
from wtproxy.core.token_bucket import FloodDetector
from wtproxy.session import events
from wtproxy.session.states import SessionState
from wtproxy.transports.capsules.session import CapsuleSession
from wtproxy.transports.connection import HttpConnection
from wtproxy.transports.request_stream import RequestStream
from wtproxy.transports.send_budget import SendBudget
from wtproxy.transports.websocket import frames, handshake
from wtproxy.transports.websocket.messages import MessageReader
from wtproxy.wire import varint
from wtproxy.wire.errors import Code, Violation
from wtproxy.wire.fields import Fields
from wtproxy.wire.messages import Request, Response
from wtproxy.wire.negotiation import Negotiated

#: Frames a second that carry nothing: pings, pongs and empty fragments.
_IDLE_FRAMES = 1000


class WebSocketSession(CapsuleSession):
    def __init__(
        self,
        connection: HttpConnection,
        budget: SendBudget,
        negotiated: Negotiated,
        stream: RequestStream,
        request: Request,
        block: Fields | None,
    ) -> None:
        super().__init__(connection, budget, negotiated, stream, request, block)
        self._request_fields = block or ()
        self._frames = frames.FrameReader(masked=not self.is_client)
        self._control = FrameProtocol(client=self.is_client, extensions=[])
        self._socket_closed = False
        self._messages = MessageReader(self._collects)
        self._idle_frames = FloodDetector(self.context, _IDLE_FRAMES)
        self._accepted = False
        if self.is_client:
            self._held = []  # a client too must wait for the response (RFC 6455 §4.1)

    def ping(self) -> None:
        if self._accepted and self.state is not SessionState.ENDED:
            self._send_raw(bytes(self._control.ping()))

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
        return frames.encode_binary(varint.encode(kind) + body, masked=self.is_client)

    def _unframe(self, data: bytes) -> Iterator[tuple[int, bytes, bool]]:
        if self._socket_closed:
            return
        for is_control, piece, last in self._frames.feed(data):
            if (is_control or not piece) and self._idle_frames.exceeded():
                raise Violation(Code.EXCESSIVE_LOAD, "a flood of WebSocket frames that do nothing")
            if is_control:
                self._on_control_frame(piece)
                if self._socket_closed:
                    return
            elif capsule := self._messages.feed(piece, last):
                yield capsule

    @property
    def _partial_size(self) -> int:
        return self._messages.held

    def _on_control_frame(self, data: bytes) -> None:
        self._control.receive_bytes(data)
        try:
            frame = next(self._control.received_frames())
        except ParseFailed as error:
            raise frames.bad_frame(error) from None
        if frame.opcode is Opcode.CLOSE:
            assert isinstance(frame.payload, tuple)
            self._on_socket_close(frame.payload[0])
        elif (
            frame.opcode is Opcode.PING and self._accepted and self.state is not SessionState.ENDED
        ):
            assert isinstance(frame.payload, bytes | bytearray)
            self._send_raw(bytes(self._control.pong(bytes(frame.payload))))

    def _on_socket_close(self, code: int) -> None:
        self._socket_closed = True
        if code in (CloseReason.NORMAL_CLOSURE, CloseReason.NO_STATUS_RCVD):
            self.on_close(events.Closed())
        else:
            # Abrupt for the session, but the close frame still gets its answer (RFC 6455 §5.5.1).
            detail = f"it closed its WebSocket with {int(code)}"
            self.fail(Failure(Cause.TERMINATED, detail), Code.NONE)

    def _shut(self, code: Code) -> None:
        if code is Code.NONE and self._accepted:
            self._stream.send_body(bytes(self._control.close(CloseReason.NORMAL_CLOSURE)))
        super()._shut(code)
