"""Gives the client the upstream's response, with the route's changes."""

from wtproxy.gateway import rewriting
from wtproxy.gateway.transaction import Transaction


def respond(transaction: Transaction) -> None:
    route, response = transaction.route, transaction.response
    assert route is not None
    client, authority = transaction.client, transaction.original.authority
    ours = () if transaction.is_session else rewriting.alt_svc(client, authority)
    transaction.status = response.status
    transaction.proxied.answer(rewriting.client_response(response, route, ours))
