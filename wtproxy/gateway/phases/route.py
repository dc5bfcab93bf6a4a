"""Finds the route and its upstream."""

from collections.abc import Iterable, Mapping

from wtproxy.config import Route, UpstreamProtocol
from wtproxy.gateway import rewriting
from wtproxy.gateway.outcomes import Outcome, Refusal
from wtproxy.gateway.routing import Router
from wtproxy.gateway.transaction import Transaction
from wtproxy.gateway.upstream import Upstream
from wtproxy.wire.messages import HttpRequest


class FindRoute:
    def __init__(
        self, routes: Iterable[Route], upstreams: Mapping[str, Upstream], instance: bytes
    ) -> None:
        self._router = Router(routes)
        self._upstreams = upstreams
        self._instance = instance

    def __call__(self, transaction: Transaction) -> None:
        request, no_route = transaction.request, transaction.proxied.no_route_status
        if isinstance(request, HttpRequest) and _is_other_tunnel(request):
            raise Refusal(Outcome.BAD_REQUEST, "only WebTransport and WebSocket tunnel here", 501)
        if rewriting.has_looped(request.fields, self._instance):
            raise Refusal(Outcome.LOOP, "the request has been through this gateway before")
        transaction.route = route = self._router.find(request.authority, request.path)
        if route is None:
            raise Refusal(Outcome.NO_ROUTE, "no route has this host and path", no_route)
        transaction.upstream = upstream = self._upstreams[route.upstream]
        if transaction.is_session and upstream.settings.protocol is UpstreamProtocol.HTTP1:
            raise Refusal(Outcome.NO_ROUTE, "its upstream speaks only HTTP/1.1", no_route)


def _is_other_tunnel(request: HttpRequest) -> bool:
    return request.method == b"CONNECT" and request.protocol != b"websocket"
