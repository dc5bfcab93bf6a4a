"""Checks the origin, and takes out of the request whatever its client has no right to say."""

import re
from dataclasses import replace

from wtproxy.config import Route
from wtproxy.gateway import rewriting
from wtproxy.gateway.outcomes import Outcome, Refusal
from wtproxy.gateway.transaction import Transaction
from wtproxy.wire.dialects import Carriage
from wtproxy.wire.fields import values, without
from wtproxy.wire.messages import HttpRequest

_FIRST_LABEL = re.compile(r"(?<=://)[a-z0-9_-]+(?=\.)")


def authorize(transaction: Transaction) -> None:
    """A request with no `Origin` is not from a browser, and is admitted."""
    route, request = transaction.route, transaction.request
    assert route is not None
    origins = [each.decode("latin-1") for each in values(request.fields, b"origin")]
    for origin in origins if route.origins else ():
        if {origin, _FIRST_LABEL.sub("*", origin, count=1)}.isdisjoint(route.origins or ()):
            raise Refusal(Outcome.FORBIDDEN, f"the route's origins do not list {origin[:200]}")
    fields = rewriting.from_client(request.fields, route, transaction.client.trusted)
    if _is_another_site_s_websocket(transaction, route, origins):
        fields = without(fields, rewriting.BROWSER_CREDENTIALS)
    if len(fields) < len(request.fields):
        transaction.request = replace(request, fields=fields)


def _is_another_site_s_websocket(
    transaction: Transaction, route: Route, origins: list[str]
) -> bool:
    """A browser sends the user's cookies on a WebSocket whichever page has opened it."""
    if route.origins or not route.is_guarded:
        return False
    request = transaction.request
    is_upgrade = isinstance(request, HttpRequest) and request.protocol is not None
    own = "https://" + request.authority.decode().lower().removesuffix(":443")
    is_websocket = is_upgrade or transaction.proxied.client_protocol == Carriage.WEBSOCKET
    return is_websocket and any(origin != own for origin in origins)
