"""The client connections of a process, counted against its limits."""

from collections import Counter
from ipaddress import ip_network

from wtproxy.config import Address
from wtproxy.session.context import Context
from wtproxy.transports.connection import HttpConnection


def source_of(address: Address) -> str:
    """What counts as one address. An IPv6 user has a whole /64 to choose from."""
    if ":" not in address.host:
        return address.host
    return str(ip_network((address.host.partition("%")[0], 64), strict=False))


class Census:
    def __init__(self) -> None:
        self.places: set[Place] = set()
        self.handshakes: set[Place] = set()
        self.by_source: Counter[str] = Counter()

    def has_room(self, context: Context) -> bool:
        """If not, the limit that is reached is counted."""
        limits = context.limits
        if len(self.places) >= limits.connections:
            context.tally.limited["connections"] += 1
        elif len(self.handshakes) >= limits.handshakes:
            context.tally.limited["handshakes"] += 1
        else:
            return True
        return False

    def has_room_for(self, context: Context, address: Address) -> bool:
        if self.by_source[source_of(address)] < context.limits.connections_per_address:
            return True
        context.tally.limited["connections_per_address"] += 1
        return False


class Place:
    """One connection's, from its first packet until `leave`."""

    def __init__(self, census: Census) -> None:
        #: None until TLS has told us what it speaks.
        self.connection: HttpConnection | None = None
        self._census = census
        self._source: str | None = None
        census.places.add(self)
        census.handshakes.add(self)

    def register(self, address: Address) -> None:
        self._source = source_of(address)
        self._census.by_source[self._source] += 1

    def leave(self) -> None:
        census, source, self._source = self._census, self._source, None
        census.places.discard(self)
        census.handshakes.discard(self)
        if source is not None:
            census.by_source[source] -= 1
            if not census.by_source[source]:
                del census.by_source[source]
