"""One ordinary request's life in the gateway: admit, route, dial, relay, record."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from wtproxy.core.failure import Cause, Failure
from wtproxy.gateway import admission, rewriting
from wtproxy.gateway.outcomes import Outcome, Refusal, Side, log_for
from wtproxy.gateway.passage import Passage
from wtproxy.net.acceptor import Client
from wtproxy.relay.exchange import Exchange
from wtproxy.transports.connection import HttpConnection
from wtproxy.transports.request_stream import RequestStream, respond
from wtproxy.wire.dialects import Version
from wtproxy.wire.errors import Code
from wtproxy.wire.fields import Fields
from wtproxy.wire.messages import HttpRequest, Response, write_http_request

if TYPE_CHECKING:
    from wtproxy.gateway.gateway import Gateway


class Fetch(Passage):
    """The overseer of its exchange."""

    _onward: HttpRequest

    def __init__(
        self, gateway: Gateway, client: Client, stream: RequestStream, request: HttpRequest
    ) -> None:
        super().__init__(gateway, client, request)
        self._stream = stream
        self._request = request
        self._exchange: Exchange | None = None
        self._upstream_version: Version | None = None
        try:
            self._begin()
        except Refusal as refusal:
            self._refuse(refusal)

    def _begin(self) -> None:
        gateway, request = self._gateway, self._request
        admission.check_room(self._context, len(gateway.fetches))
        if request.method == b"CONNECT" and request.protocol != b"websocket":
            raise Refusal(Outcome.BAD_REQUEST, "only WebTransport and WebSocket tunnel here", 501)
        route = self._find_route(no_route=404)
        self._onward = onward = rewriting.onward(request, route, self._client, gateway.instance)
        self._exchange = Exchange(self._stream, onward, self)
        gateway.fetches.add(self)
        self._exchange.begin()

    @property
    def held(self) -> int:
        return self._exchange.held if self._exchange else 0

    def abort(self, why: str) -> None:
        self._cut(Side.GATEWAY, error=why)

    def _head(self, connection: HttpConnection) -> Fields:
        return write_http_request(self._onward)

    def _send(self, connection: HttpConnection) -> None:
        assert self._exchange is not None
        assert self._attempt is not None
        self._upstream_version = connection.version
        if self._request.protocol and not connection.peer_takes_protocol:
            detail = "it offers no extended CONNECT, so no WebSocket; try protocol: http1"
            self._refuse(Refusal.of(Failure(Cause.NO_WEBTRANSPORT, detail)))
            return
        self._attempt.sent()
        self._exchange.connect(connection.open_request(), connection.peer_header_size)

    def _refuse(self, refusal: Refusal) -> None:
        if self._exchange:
            self._exchange.abandon()
        self._status = refusal.status
        response = refusal.response
        text = (b"content-type", b"text/plain; charset=utf-8")
        response = self._announcing(replace(response, fields=(*response.fields, text)))
        body = f"{refusal.status} {refusal.cause}\n".encode()
        respond(self._stream, self._request, response, body)
        self._record(refusal.outcome, refusal.side, cause=refusal.cause, error=refusal.detail)

    def _announcing(self, response: Response) -> Response:
        return rewriting.announcing(response, self._client, self._request.authority)

    # From the exchange.

    def on_sendable(self) -> None:
        self._dial()

    def on_request_trailers(self, trailers: Fields) -> Fields:
        assert self._route is not None
        return rewriting.trailing(trailers, self._route)

    def on_response(self, response: Response) -> Response:
        assert self._attempt is not None
        assert self._route is not None
        self._attempt.answered()
        self._status = response.status
        return rewriting.returning(self._announcing(response), self._route)

    def on_complete(self) -> None:
        self._record(Outcome.CLOSED, None)

    def on_client_failure(self, failure: Failure) -> None:
        self._cut(Side.CLIENT, cause=failure.cause, error=failure.detail)

    def on_upstream_failure(self, failure: Failure) -> None:
        assert self._exchange is not None
        assert self._attempt is not None
        if self._exchange.answered:
            self._cut(Side.UPSTREAM, cause=failure.cause, error=failure.detail)
        else:
            self._attempt.failed(failure, repeatable=not self._exchange.up.forwarded)

    # The end.

    def _cut(self, by: Side, **why: object) -> None:
        assert self._exchange is not None
        self._exchange.abandon()
        self._stream.abort(Code.CANCELLED)
        left = by is Side.CLIENT and self._status is None
        self._record(Outcome.CANCELLED if left else Outcome.ABORTED, by, **why)

    def _record(self, outcome: Outcome, by: Side | None, **why: object) -> None:
        gateway, exchange, upstream = self._gateway, self._exchange, self._upstream_version
        gateway.fetches.discard(self)
        if self._attempt:
            self._attempt.end()
        route = self._route.name if self._route else "none"
        status = f"{self._status // 100}xx" if self._status else "none"
        gateway.stats.requests[route, self._client.version, upstream or "none", status] += 1
        log_for(outcome, by)(
            "request",
            **self._describe(),
            method=self._request.method[:32].decode(),
            client_protocol=self._client.version,
            upstream_protocol=upstream,
            bytes_up=exchange.up.forwarded if exchange else 0,
            bytes_down=exchange.down.forwarded if exchange and exchange.down else 0,
            outcome=outcome,
            by=by,
            **why,
        )
