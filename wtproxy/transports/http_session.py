"""A session that begins with an extended CONNECT request and ends with that request's stream."""

from typing import Protocol

from wtproxy.core import priority
from wtproxy.core.context import Context
from wtproxy.core.failure import Cause, Failure
from wtproxy.core.scheduler import Callback
from wtproxy.session import events
from wtproxy.session.session import Session
from wtproxy.session.states import SessionState
from wtproxy.transports.request_stream import RequestStream
from wtproxy.wire import messages, subprotocols
from wtproxy.wire.errors import Code, Violation
from wtproxy.wire.fields import Fields, combined
from wtproxy.wire.messages import Request, Response
from wtproxy.wire.negotiation import Negotiated
from wtproxy.wire.structured import DEFAULT_URGENCY, read_urgency


class SessionOwner(Protocol):
    """The connection, as its sessions see it."""

    context: Context

    def forget_session(self, session_id: int) -> None: ...


class HttpSession(Session):
    """The listener of its CONNECT stream. `block` is the client's request, or None if ours."""

    def __init__(
        self,
        connection: SessionOwner,
        negotiated: Negotiated,
        stream: RequestStream,
        request: Request,
        block: Fields | None,
    ) -> None:
        context, dialect = connection.context, negotiated.dialect
        super().__init__(context, stream.account, dialect, request, is_client=block is None)
        self.negotiated = negotiated
        self.weight = priority.weight(DEFAULT_URGENCY)
        self._connection = connection
        self._stream = stream
        self._offers = subprotocols.read_offer(block or ())
        self._answered = False
        stream.listener = self
        if block is None:
            stream.send_headers(self._write_request())
        self._read_priority(request.fields)

    def when_flushed(self, callback: Callback) -> None:
        self._stream.when_flushed(callback)

    def violate(self, violation: Violation) -> None:
        self.fail(Failure(Cause.PROTOCOL, str(violation)), violation.code)

    def on_headers(self, block: Fields) -> None:
        if self.state is SessionState.ENDED:
            return
        if self._answered or not self.is_client:
            raise Violation(Code.MALFORMED, "trailers on a CONNECT stream")
        response = self._read_response(block)
        if response.status >= 200:
            self._answered = True
            if response.accepts:
                self._read_priority(response.fields)
                self._on_accepted(block)
            self.on_response(response)

    def on_body(self, data: bytes) -> None:
        self._stream.release(len(data))
        self._check_answered()

    def on_end(self) -> None:
        self._check_answered()
        self.on_close(events.Closed())  # H2 §6.12, H3 §6

    def on_abort(self, failure: Failure, code: int | None) -> None:
        self.fail(failure)

    def on_drained(self) -> None:
        self.wake()

    def on_priority(self, value: bytes | None) -> None:
        if (urgency := read_urgency(value)) is not None:
            self.weight = priority.weight(urgency)

    def _write_request(self) -> Fields:
        return messages.write_request(self.request, self.dialect)

    def _read_response(self, block: Fields) -> Response:
        return messages.read_response(block, self.request.subprotocols)

    def _write_response(self, response: Response) -> Fields:
        return messages.write_response(response, self.dialect, self._offers)

    def _check_answered(self) -> None:
        if self.is_client and not self._answered:
            raise Violation(Code.MALFORMED, "it sent no response")

    def _read_priority(self, fields: Fields) -> None:
        self.on_priority(combined(fields, b"priority"))

    def _send_response(self, response: Response) -> None:
        self._answered = True
        self._stream.send_headers(self._write_response(response))
        if response.accepts:
            self._read_priority(response.fields)
            self._on_accepted(None)

    def _on_accepted(self, block: Fields | None) -> None:
        """`block` is the server's response, or None if ours."""

    def _shut(self, code: Code) -> None:
        self._connection.forget_session(self._stream.id)
        if code is Code.NONE:
            self._stream.finish()
        else:
            self._stream.abort(code)
