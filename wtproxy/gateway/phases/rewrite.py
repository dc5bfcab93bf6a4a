"""Makes the request that goes upstream out of the client's."""

from dataclasses import dataclass

from wtproxy.gateway import rewriting
from wtproxy.gateway.transaction import Transaction
from wtproxy.wire.dialects import Carriage


@dataclass(frozen=True, slots=True)
class Rewrite:
    #: The gateway's name in `Via`.
    instance: bytes

    def __call__(self, transaction: Transaction) -> None:
        request, route, client = transaction.request, transaction.route, transaction.client
        assert route is not None
        if transaction.proxied.client_protocol == Carriage.WEBSOCKET:
            request = rewriting.without_browser_credentials(
                request, transaction.original.fields, route
            )
        transaction.request = rewriting.upstream_request(request, route, client, self.instance)
