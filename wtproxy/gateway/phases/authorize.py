"""Decides whether the client may use the route."""

import re

from wtproxy.gateway.outcomes import Outcome, Refusal
from wtproxy.gateway.transaction import Transaction
from wtproxy.wire.fields import values

_FIRST_LABEL = re.compile(r"(?<=://)[a-z0-9_-]+(?=\.)")


def authorize(transaction: Transaction) -> None:
    """A request with no `Origin` is not from a browser, and is admitted."""
    route = transaction.route
    assert route is not None
    for field in values(transaction.request.fields, b"origin") if route.origins else ():
        origin = field.decode("latin-1")
        if {origin, _FIRST_LABEL.sub("*", origin, count=1)}.isdisjoint(route.origins or ()):
            raise Refusal(Outcome.FORBIDDEN, f"the route's origins do not list {origin[:200]}")
