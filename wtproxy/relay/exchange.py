"""An ordinary request and its response, joined across two hops."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from wtproxy.core.failure import Cause, Failure
from wtproxy.relay.message import Message
from wtproxy.transports.request_stream import NullListener, RequestStream
from wtproxy.wire import fields, messages
from wtproxy.wire.errors import Code
from wtproxy.wire.fields import Fields
from wtproxy.wire.messages import HttpRequest, Response

_NO_BODY = (204, 304)


class ExchangeHandler(Protocol):
    def on_sendable(self) -> None:
        """The handler finds an upstream, and calls `connect`."""

    def on_request_trailers(self, trailers: Fields) -> Fields:
        """Return them as the upstream is to get them."""

    def on_response(self, response: Response) -> Response:
        """Return the final response as the client is to get it."""

    def on_complete(self) -> None: ...

    def on_client_failure(self, failure: Failure) -> None: ...

    def on_upstream_failure(self, failure: Failure) -> None:
        """The handler calls `connect` again, or `abandon`."""


class Exchange:
    """Whatever arrives is passed on from the scheduler, so each hop keeps its faults to itself."""

    def __init__(
        self, client: RequestStream, request: HttpRequest, handler: ExchangeHandler
    ) -> None:
        self.up = Message(client)
        self.down: Message | None = None
        #: Whether the client has been sent, or is about to be sent, the upstream's response.
        self.answered = False
        self._context = client.context
        self._client = client
        self._upstream: RequestStream | None = None
        self._upstream_header_size = math.inf
        self._request = request
        self._handler = handler
        self._timer = self._context.timer()
        #: Whether the request asks for a WebSocket, and whether the upstream has granted it.
        self._asks_tunnel, self._tunnelling = request.protocol is not None, False
        length = None if self._asks_tunnel else fields.content_length(request.fields)
        self.up.expect(length)
        # On HTTP/3 a GET's end may come a packet late, and many servers refuse one with a body.
        self._awaits_end = request.method in (b"GET", b"HEAD") and not length
        _Reader(client, self.up, self._on_client_trailers, self._on_client_abort, self._wake)

    @property
    def held(self) -> int:
        return self.up.held + (self.down.held if self.down else 0)

    def begin(self) -> None:
        """No stream is opened until its head can go, as HTTP/2's must go in order (§5.1.1)."""
        if self._awaits_end:
            self._timer.start(self._context.timeouts.stall, self._on_stall)
        else:
            self._handler.on_sendable()

    def connect(self, upstream: RequestStream, header_size: float) -> None:
        """`header_size` is the most that the upstream takes in one block."""
        self._upstream, self.down = upstream, Message(upstream)
        self._upstream_header_size = header_size
        self.up.rewind(messages.write_http_request(self._request))
        _Reader(upstream, self.down, self._on_upstream_headers, self._on_upstream_abort, self._wake)
        self._forward()

    def abandon(self, code: Code = Code.CANCELLED) -> None:
        """Let go of the upstream and of all that is held. The client's stream is the caller's."""
        self._timer.cancel()
        self._awaits_end = False
        self.up.abandon()
        NullListener(self._client)
        upstream, self._upstream = self._upstream, None
        if upstream and self.down:
            self.down.abandon()
            NullListener(upstream)
            if code is Code.NONE:
                upstream.finish(self._context.timeouts.stall)
            else:
                upstream.abort(code)

    def _on_client_trailers(self, block: Fields) -> None:
        self.up.add_trailers(self._handler.on_request_trailers(block))

    def _on_upstream_headers(self, block: Fields) -> None:
        assert self.down is not None
        if self.answered:
            self.down.add_trailers(block)
            return
        response = messages.read_http_response(block)
        if response.status >= 200:
            if self._asks_tunnel and response.accepts:  # a length means nothing (RFC 9110 §9.3.6)
                self._tunnelling = True
                response = replace(
                    response, fields=fields.without(response.fields, {b"content-length"})
                )
            length = fields.content_length(response.fields)
            has_body = self._request.method != b"HEAD" and response.status not in _NO_BODY
            self.down.expect(length if has_body else 0)
            response, self.answered = self._handler.on_response(response), True
        self.down.add_head(messages.write_http_response(response))

    def _on_client_abort(self, failure: Failure) -> None:
        # A client may write its last bytes into a tunnel and leave at once.
        if self._tunnelling and self.up.ended:
            self._wake()
        else:
            self._handler.on_client_failure(failure)

    def _on_upstream_abort(self, failure: Failure) -> None:
        # A server may stop an upload, or close, once its response is whole (RFC 9113 §8.1).
        if not (self.down and self.down.ended):
            self._timer.cancel()
            self._handler.on_upstream_failure(failure)

    def _wake(self) -> None:
        self._context.scheduler.soon(self._forward)

    def _forward(self) -> None:
        upstream, down, up = self._upstream, self.down, self.up
        if self._awaits_end and (up.ended or up.held):
            self._awaits_end = False
            self._timer.cancel()
            self._handler.on_sendable()
        if upstream is None or down is None:
            return
        if upstream.closed and not down.ended:
            if not self._tunnelling:
                return  # another upstream may follow
            down.end()  # HTTP/1.1 has no half-close, so the client's end has ended both ways
        if up.trailers and fields.size(up.trailers) > self._upstream_header_size:
            # Many servers would end the connection, and others share it.
            up.forward_heads(upstream)  # as they would for the reset of an idle stream
            failure = Failure(Cause.PROTOCOL, "its trailers are too large for the upstream's limit")
            self._handler.on_client_failure(failure)
            return
        before = self._progress
        if not upstream.closed:
            self._forward_request(upstream)
        if down.ended and not self.answered:
            self._handler.on_upstream_failure(Failure(Cause.PROTOCOL, "it sent no response"))
            return
        down.forward(self._client)
        if down.complete or (self._tunnelling and up.complete and self._client.closed):
            self._on_complete()
        else:
            self._watch(moved=before != self._progress)

    def _forward_request(self, upstream: RequestStream) -> None:
        up = self.up
        if self._asks_tunnel and not self._tunnelling:
            up.forward_heads(upstream)  # HTTP/1.1 would take early bytes for another request
        else:
            up.forward(upstream)

    @property
    def _progress(self) -> tuple[int, bool]:
        return self.up.forwarded + (self.down.forwarded if self.down else 0), self.up.complete

    @property
    def _awaits_response(self) -> bool:
        return not self.answered and (self.up.complete or self._asks_tunnel)

    def _on_complete(self) -> None:
        # An upload that is cut short must not look whole.
        whole = self.up.complete or self._asks_tunnel
        self.abandon(Code.NONE if whole else Code.CANCELLED)
        self._client.finish(self._context.timeouts.stall)
        self._handler.on_complete()

    def _watch(self, moved: bool) -> None:
        """Once answered, only bytes that wait have a deadline: a quiet response may be a feed."""
        timeouts = self._context.timeouts
        if self.answered and not self.held:
            self._timer.cancel()
        elif moved or not self._timer.running:
            patience = timeouts.response if self._awaits_response else timeouts.stall
            self._timer.start(patience, self._on_timeout)

    def _on_timeout(self) -> None:
        # A slow reader may have made room without emptying its backlog, which wakes nobody.
        before = self._progress
        self._forward()
        if before != self._progress or self._upstream is None:
            return
        self._timer.cancel()
        if self._awaits_response:
            self._context.counters.limited["response"] += 1
            failure = Failure(Cause.RESPONSE_TIMEOUT, "no response within timeouts.response")
            self._handler.on_upstream_failure(failure)
        else:
            self._on_stall()

    def _on_stall(self) -> None:
        self._context.counters.limited["stall"] += 1
        failure = Failure(Cause.WRITE_TIMEOUT, "its body did not move within timeouts.stall")
        if self.up.held and not (self.down and self.down.held):
            self._handler.on_upstream_failure(failure)
        else:
            self._handler.on_client_failure(failure)


class _Reader(NullListener):
    """The listener of either stream."""

    def __init__(
        self,
        stream: RequestStream,
        message: Message,
        on_headers: Callable[[Fields], None],
        on_failure: Callable[[Failure], None],
        wake: Callable[[], None],
    ) -> None:
        super().__init__(stream)
        self._message = message
        self._on_headers = on_headers
        self._on_failure = on_failure
        self._wake = wake

    def on_headers(self, block: Fields) -> None:
        self._on_headers(block)
        self._wake()

    def on_body(self, data: bytes) -> None:
        self._message.add_body(data)
        self._wake()

    def on_end(self) -> None:
        self._message.end()
        self._wake()

    def on_abort(self, failure: Failure, code: int | None) -> None:
        self._on_failure(failure)

    def on_drained(self) -> None:
        self._wake()
