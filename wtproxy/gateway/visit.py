"""One session's life in the gateway: admit, route, dial, relay, record."""

from __future__ import annotations

from typing import TYPE_CHECKING

from wtproxy.config import UpstreamProtocol
from wtproxy.gateway import admission, rewriting
from wtproxy.gateway.outcomes import Outcome, Refusal, Side, log_for
from wtproxy.gateway.passage import Passage
from wtproxy.net.acceptor import Client
from wtproxy.relay.relay import Ending, Relay
from wtproxy.session import events
from wtproxy.session.session import Session
from wtproxy.transports.connection import HttpConnection
from wtproxy.wire.dialects import Carriage
from wtproxy.wire.fields import Fields
from wtproxy.wire.messages import Request, Response, write_request

if TYPE_CHECKING:
    from wtproxy.gateway.gateway import Gateway


class Visit(Passage):
    _onward: Request

    def __init__(self, gateway: Gateway, client: Client, session: Session) -> None:
        super().__init__(gateway, client, session.request)
        self.relay: Relay | None = None
        self._session = session
        self._upstream: Session | None = None
        session.handler = self._on_client_event
        try:
            self._begin()
        except Refusal as refusal:
            self._refuse(refusal)

    def _begin(self) -> None:
        gateway, request, dialect = self._gateway, self._session.request, self._session.dialect
        admission.check_room(self._context, len(gateway.visits))
        admission.check_lag(self._context)
        if not self._client.shared:
            gateway.session_rate.check(self._context, self._client.address)
        route = self._find_route(dialect.no_route)
        if self._destination.settings.protocol is UpstreamProtocol.HTTP1:
            raise Refusal(Outcome.NO_ROUTE, "its upstream speaks only HTTP/1.1", dialect.no_route)
        if dialect.carriage is Carriage.WEBSOCKET:
            request = rewriting.without_ambient_credentials(request, route)
        self._onward = rewriting.onward(request, route, self._client, gateway.instance)
        gateway.visits.add(self)
        self._dial()

    @property
    def held(self) -> int:
        return self.relay.held if self.relay else self._session.unread

    def drain(self) -> None:
        if self.relay:
            self._session.drain()

    def abort(self, why: str) -> None:
        self._session.abort()
        if self.relay:
            self.relay.abort()
        self._record(Outcome.ABORTED, Side.GATEWAY, error=why)

    def describe(self) -> dict[str, object]:
        upstream, relay = self._upstream, self.relay
        return self._describe() | {
            "client_carriage": self._session.dialect.carriage,
            "client_dialect": self._session.dialect.name,
            "upstream_carriage": upstream and upstream.dialect.carriage,
            "upstream_dialect": upstream and upstream.dialect.name,
            "bytes_up": relay.up.bytes if relay else 0,
            "bytes_down": relay.down.bytes if relay else 0,
        }

    # Until the upstream has answered.

    def _head(self, connection: HttpConnection) -> Fields:
        assert connection.negotiated is not None
        return write_request(self._onward, connection.negotiated.dialect)

    def _send(self, connection: HttpConnection) -> None:
        self._upstream = connection.open_session(self._onward)
        self._upstream.handler = self._on_upstream_event

    def _on_client_event(self, event: events.Event) -> None:
        if isinstance(event, events.Aborted):
            failure = event.failure
            self._record(Outcome.CANCELLED, Side.CLIENT, cause=failure.cause, error=failure.detail)

    def _on_upstream_event(self, event: events.Event) -> None:
        assert self._attempt is not None
        if isinstance(event, events.Aborted):
            self._attempt.failed(event.failure)
        elif isinstance(event, events.Answered):
            self._attempt.answered()
            self._answer(event.response)

    def _answer(self, response: Response) -> None:
        assert self._route is not None
        assert self._upstream is not None
        self._status = response.status
        self._session.answer(rewriting.returning(response, self._route))
        if not response.accepts:
            self._record(Outcome.REFUSED, Side.UPSTREAM)
            return
        self._gateway.stats.setup.observe(self._context.scheduler.now() - self._began)
        self.relay = Relay(self._session, self._upstream, self._on_end)
        if self._gateway.draining:
            self.drain()

    def _refuse(self, refusal: Refusal) -> None:
        self._status = refusal.status
        self._session.answer(refusal.response)
        self._record(refusal.outcome, refusal.side, cause=refusal.cause, error=refusal.detail)

    # The end.

    def _on_end(self, session: Session, ending: Ending) -> None:
        side = Side.CLIENT if session is self._session else Side.UPSTREAM
        if isinstance(ending, events.Closed):
            self._record(Outcome.CLOSED, side, code=ending.code, reason=ending.message)
        else:
            self._record(
                Outcome.ABORTED, side, cause=ending.failure.cause, error=ending.failure.detail
            )

    def _record(self, outcome: Outcome, by: Side, **why: object) -> None:
        gateway, upstream, stats = self._gateway, self._upstream, self._gateway.stats
        gateway.visits.discard(self)
        if self._attempt:
            self._attempt.end()
        if self.relay:
            stats.up.add(self.relay.up)
            stats.down.add(self.relay.down)
        elif upstream:
            upstream.abort()
        route = self._route.name if self._route else "none"
        carriage = upstream.dialect.carriage if upstream else "none"
        stats.sessions[route, self._session.dialect.carriage, carriage, outcome] += 1
        write = log_for(outcome, by)
        write("session", **self.describe(), outcome=outcome, by=by, **why, hint=self._hint())

    def _hint(self) -> str | None:
        for where, hop in ("listener", self._session), ("upstream", self._upstream):
            if hop and hop.suggested_dialect:
                return f"try h2_dialect: {hop.suggested_dialect} on the {where}"
        return None
