"""Decides whether the client may use the route."""

from wtproxy.gateway.outcomes import Outcome, Refusal
from wtproxy.gateway.transaction import Transaction
from wtproxy.wire.fields import values


def authorize(transaction: Transaction) -> None:
    """A request with no `Origin` is not from a browser, and is admitted."""
    route = transaction.route
    assert route is not None
    for origin in values(transaction.request.fields, b"origin"):
        if route.origins and (text := origin.decode("latin-1")) not in route.origins:
            raise Refusal(Outcome.FORBIDDEN, f"the route's origins do not list {text[:200]}")
