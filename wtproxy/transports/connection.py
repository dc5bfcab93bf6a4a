"""What an HTTP/2 and an HTTP/3 connection have in common: sessions, limits and a life span."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

from wtproxy.session.context import Context
from wtproxy.session.failure import Cause, Failure
from wtproxy.session.scheduler import Callback
from wtproxy.session.session import Session
from wtproxy.transports.request_stream import Ignore, RequestStream
from wtproxy.wire import messages
from wtproxy.wire.dialects import Carriage
from wtproxy.wire.errors import Code, Violation
from wtproxy.wire.fields import Fields
from wtproxy.wire.messages import Request
from wtproxy.wire.negotiation import Offer, Terms

if TYPE_CHECKING:
    from wtproxy.transports.http_session import HttpSession

#: Takes a new session on a server. It sets the handler and sees that the session is answered.
Accept = Callable[[Session], None]


class HttpConnection(ABC):
    """A server's if it is given `accept`, else a client's."""

    carriage: ClassVar[Carriage]

    def __init__(self, context: Context, accept: Accept | None) -> None:
        self.context = context
        self.is_client = accept is None
        #: Set once the peer's SETTINGS allow sessions.
        self.terms: Terms | None = None
        #: Set once the connection has ended, for whatever reason.
        self.failure: Failure | None = None
        #: Whether it will carry no new sessions.
        self.retired = False
        #: Called from the scheduler when the three above, or `can_open_session`, may have changed.
        self.watcher: Callback = lambda: None
        self.sessions: dict[int, HttpSession] = {}
        self.requests: dict[int, RequestStream] = {}
        limits = context.limits
        self._offer = Offer(
            limits.sessions_per_connection,
            limits.session_window,
            limits.streams,
            limits.stream_window,
        )
        self._accept = accept
        self._life = context.timer()
        self._life.start(context.timeouts.handshake, self._on_handshake_timeout)
        self._keep_alive = context.timer()

    @property
    def can_open_session(self) -> bool:
        return (
            self.terms is not None
            and not self.retired
            and len(self.requests) < self.terms.sessions
            and self._can_open_request()
        )

    def open_session(self, request: Request) -> Session:
        """Send a request, which `can_open_session` must allow."""
        assert self.terms is not None
        stream = self._open_request()
        self._add_request(stream)
        session = self._new_session(self.terms, stream, request, None)
        self.sessions[stream.id] = session
        return session

    def go_away(self) -> None:
        """Take no more sessions, tell the peer, and close when the last one has ended."""
        if not self.retired:
            self.retired = True
            if not self.is_client:
                self._send_goaway()
            self._changed()

    def close(self, failure: Failure | None = None) -> None:
        """Close now. Sessions that are still open end abruptly."""
        if self.failure is None:
            self._on_closed(failure or Failure(Cause.TERMINATED, "closed at this end"))
            self._send_close()

    def forget_session(self, session_id: int) -> None:
        self.sessions.pop(session_id, None)

    # For subclasses.

    def _on_settings(self) -> None:
        """The peer's first SETTINGS have been read."""
        self._life.cancel()
        self._changed()

    def _add_request(self, stream: RequestStream) -> None:
        self.requests[stream.id] = stream
        self._life.cancel()
        if not self._keep_alive.running:
            self._keep_alive.start(self._idle_timeout() / 3, self._on_keep_alive)

    def _on_request_closed(self, stream: RequestStream) -> None:
        self.requests.pop(stream.id, None)
        self._changed()

    def _on_request(self, stream: RequestStream, block: Fields) -> None:
        """A client's request has arrived. Raises `Violation` to turn it away."""
        assert self._accept is not None
        Ignore(stream)
        if self.retired:
            raise Violation(Code.REFUSED, "the connection is going away")
        request = messages.read_request(block)
        self._add_request(stream)
        if request is None:
            stream.send_headers([(b":status", b"501")])
            stream.finish()
        elif self.terms is None:
            raise Violation(Code.MALFORMED, "WebTransport was not negotiated")  # H3 §3.1
        elif len(self.sessions) >= self.terms.sessions:
            raise Violation(Code.REFUSED, "too many sessions")  # H2 §4.1, H3 §5.2
        else:
            session = self._new_session(self.terms, stream, request, block)
            self.sessions[stream.id] = session
            self._accept(session)

    def _on_goaway(self, first_unprocessed: int | None) -> None:
        """The peer is leaving. A server also says which requests it will never see."""
        if self.is_client:
            self.retired = True
        for stream in list(self.requests.values()):
            if first_unprocessed is not None and stream.id >= first_unprocessed:
                stream.listener.on_abort(Failure(Cause.BUSY, "it is going away"), None)
                stream.abort(Code.CANCELLED)
        for session in list(self.sessions.values()):
            session.on_drain()  # H3 §4.7
        self._changed()

    def _on_closed(self, failure: Failure) -> None:
        if self.failure is None:
            self.failure, self.retired = failure, True
            self._life.cancel()
            self._keep_alive.cancel()
            for stream in list(self.requests.values()):
                stream.fail(failure)
            self._changed()

    def _changed(self) -> None:
        self.context.scheduler.soon(self._review)

    def _review(self) -> None:
        if self.failure is None and not self.requests:
            if self.retired:
                # After the flush, so that a last reset or acknowledgement still goes out.
                self._life.start(0, self.close)
            elif not self._life.running:
                self._life.start(self.context.timeouts.idle, self.close)
        self.watcher()

    def _on_handshake_timeout(self) -> None:
        self.close(Failure(Cause.CONNECT_TIMEOUT, "no SETTINGS within the handshake timeout"))

    def _on_keep_alive(self) -> None:
        if self.requests:
            self._keep_alive.start(self._idle_timeout() / 3, self._on_keep_alive)
            self._ping()

    def _idle_timeout(self) -> float:
        return self.context.timeouts.idle

    @abstractmethod
    def _can_open_request(self) -> bool: ...

    @abstractmethod
    def _open_request(self) -> RequestStream: ...

    @abstractmethod
    def _new_session(
        self, terms: Terms, stream: RequestStream, request: Request, block: Fields | None
    ) -> HttpSession:
        """`block` holds a client's request as it came; None if the request is ours."""

    @abstractmethod
    def _ping(self) -> None: ...

    @abstractmethod
    def _send_goaway(self) -> None: ...

    @abstractmethod
    def _send_close(self) -> None: ...
