"""The gateway of one process: its configuration, its upstreams and all that is passing through."""

import itertools
import secrets
from dataclasses import dataclass, replace

from wtproxy.config import Config
from wtproxy.core.context import Context
from wtproxy.gateway.admission import SessionRate
from wtproxy.gateway.endpoint import DialContext
from wtproxy.gateway.fetch import Fetch
from wtproxy.gateway.passage import Passage
from wtproxy.gateway.routing import Router
from wtproxy.gateway.stats import Stats
from wtproxy.gateway.upstream import Upstream
from wtproxy.gateway.visit import Visit
from wtproxy.net.acceptor import Acceptor, Client
from wtproxy.net.network import Network
from wtproxy.session.session import Session
from wtproxy.transports.connection import HttpConnection
from wtproxy.transports.request_stream import RequestStream
from wtproxy.wire.messages import HttpRequest

#: Between looks at `limits.buffered`.
_MEMORY_INTERVAL = 0.25


def new_instance() -> bytes:
    """A name for `Via` that tells this gateway from any other, so that a chain is no loop."""
    return b"wtproxy-" + secrets.token_hex(4).encode()


class Gateway:
    """The limits and timeouts of `context` give way to those of the configuration."""

    def __init__(
        self, network: Network, context: Context, config: Config, instance: bytes | None = None
    ) -> None:
        self.context = context
        self.instance = instance or new_instance()
        self.stats = Stats()
        self.session_rate = SessionRate()
        self.upstreams: dict[str, Upstream] = {}
        self.visits: set[Visit] = set()
        self.fetches: set[Fetch] = set()
        self.acceptor = Acceptor(context, config.certificates, lambda c: _Service(self, c))
        self._dial_context = DialContext(network, context, self.stats)
        self._id_prefix, self._ids = secrets.token_hex(3), itertools.count(1)
        self._memory_timer = context.timer()
        self.configure(config)

    def configure(self, config: Config) -> None:
        """What is open goes on under the settings that it began with."""
        context = replace(self.context, limits=config.limits, timeouts=config.timeouts)
        # First, as only this can fail.
        self.acceptor.configure(context, config.certificates, config.trusted_proxies)
        self.context, self.config = context, config
        self.router = Router(config.routes)
        self._dial_context.context = self.context
        for name in self.upstreams.keys() - config.upstreams.keys():
            self.upstreams.pop(name).retire()
        for name, settings in config.upstreams.items():
            if name in self.upstreams:
                self.upstreams[name].configure(settings)
            else:
                self.upstreams[name] = Upstream(self._dial_context, name, settings)

    @property
    def upstream_connections(self) -> set[HttpConnection]:
        return self._dial_context.connections

    @property
    def draining(self) -> bool:
        return self.acceptor.draining

    @property
    def idle(self) -> bool:
        """Whether everything has ended, and what was written for it has been delivered."""
        return not (self.visits or self.fetches) and not any(
            connection.sessions or any(stream.backlog for stream in connection.requests.values())
            for connection in (*self.acceptor.connections, *self.upstream_connections)
        )

    def new_id(self) -> str:
        return f"{self._id_prefix}-{next(self._ids)}"

    def drain(self) -> None:
        """Take nothing new, and ask the clients to leave."""
        self.acceptor.drain()
        for visit in self.visits:
            visit.drain()

    def close(self, why: str) -> None:
        for passage in self._passages():
            passage.abort(why)
        for connection in (*self.acceptor.connections, *self.upstream_connections):
            connection.close()
        for upstream in self.upstreams.values():
            upstream.retire()

    def watch_memory(self) -> None:
        """Credit cannot be taken back, so past the limit those that hold the most must go."""
        counters, limit = self.context.counters, self.context.limits.buffered
        if counters.buffered > limit:
            passages = sorted(self._passages(), key=lambda passage: passage.held)
            while passages and counters.buffered > limit and passages[-1].held:
                counters.limited["buffered"] += 1
                passages.pop().abort("it held the most when limits.buffered was exceeded")
        if (self.visits or self.fetches) and not self._memory_timer.running:
            self._memory_timer.start(_MEMORY_INTERVAL, self.watch_memory)

    def _passages(self) -> list[Passage]:
        return [*self.visits, *self.fetches]


@dataclass(frozen=True, slots=True)
class _Service:
    gateway: Gateway
    client: Client

    def on_session(self, session: Session) -> None:
        Visit(self.gateway, self.client, session)
        self.gateway.context.scheduler.soon(self.gateway.watch_memory)

    def on_request(self, stream: RequestStream, request: HttpRequest) -> None:
        Fetch(self.gateway, self.client, stream, request)
        self.gateway.context.scheduler.soon(self.gateway.watch_memory)
