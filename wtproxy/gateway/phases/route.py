"""Finds the route and its upstream."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from urllib.parse import unquote_to_bytes

from wtproxy.config import Match, Route, RouteTimeouts, UpstreamProtocol
from wtproxy.gateway import rewriting
from wtproxy.gateway.http_rules import apply_http_rules
from wtproxy.gateway.outcomes import Outcome, Refusal
from wtproxy.gateway.routing import Router
from wtproxy.gateway.transaction import Transaction
from wtproxy.gateway.upstream import Upstream
from wtproxy.transports.websocket.handshake import first_uncarried
from wtproxy.wire.messages import HttpRequest, Request

_NO_TIMEOUTS = RouteTimeouts()


class FindRoute:
    def __init__(
        self, routes: Sequence[Route], upstreams: Mapping[str, Upstream], instance: bytes
    ) -> None:
        #: By whether they are for sessions.
        self._routers = _routers(routes)
        #: The same in lower case, if any route is guarded.
        self._lax_routers: dict[bool, Router] = {}
        if any(route.is_guarded for route in routes):
            lowered = [replace(route, path=route.path.lower()) for route in routes]
            lowered.sort(key=lambda route: not route.is_guarded)
            self._lax_routers = _routers(lowered)
        self._upstreams = upstreams
        self._instance = instance

    def __call__(self, transaction: Transaction) -> None:
        request, no_route = transaction.request, transaction.proxied.no_route_status
        if isinstance(request, HttpRequest):
            transaction.request = request = apply_http_rules(request)
        if rewriting.has_looped(request.fields, self._instance):
            raise Refusal(Outcome.LOOP, "the request has been through this gateway before")
        router = self._routers[transaction.is_session]
        transaction.route = route = router.find(request.authority, request.path)
        if route is None:
            raise Refusal(Outcome.NO_ROUTE, "no route has this host and path", no_route)
        if lax_router := self._lax_routers.get(transaction.is_session):
            other = lax_router.find(request.authority, _laxest(request.path)) or route
            if other.is_guarded and (other.auth, other.policy) != (route.auth, route.policy):
                raise Refusal(Outcome.BAD_REQUEST, "the path could be read as a guarded route's")
        transaction.upstream = upstream = self._upstreams[route.upstream]
        if transaction.is_session and upstream.settings.protocol is UpstreamProtocol.HTTP1:
            raise Refusal(Outcome.NO_ROUTE, "its upstream speaks only HTTP/1.1", no_route)
        is_websocket = upstream.settings.protocol is UpstreamProtocol.WEBSOCKET
        offer = request.subprotocols if is_websocket and isinstance(request, Request) else ()
        if (name := first_uncarried(offer)) is not None:
            detail = f"a WebSocket to its upstream cannot carry the subprotocol {name[:200]!r}"
            raise Refusal(Outcome.BAD_REQUEST, detail)
        if route.timeouts != _NO_TIMEOUTS:
            own = {name: value for name, value in asdict(route.timeouts).items() if value}
            context = transaction.context
            transaction.context = replace(context, timeouts=replace(context.timeouts, **own))


def _routers(routes: Sequence[Route]) -> dict[bool, Router]:
    return {True: Router(routes, Match.SESSIONS), False: Router(routes, Match.REQUESTS)}


def _laxest(target: bytes) -> bytes:
    """The path as a careless backend reads it: decoded twice, in lower case, and trimmed."""
    path = unquote_to_bytes(unquote_to_bytes(target.partition(b"?")[0])).lower()
    segments = (each.partition(b";")[0].strip() for each in re.split(rb"[/\\?#\0]", path))
    return b"/" + b"/".join(filter(None, (each.rstrip(b".") or each for each in segments)))
