"""One IP address of an upstream: how it is dialled, its load and its health."""

from dataclasses import dataclass, field, replace
from functools import partial

from wtproxy import config
from wtproxy.config import Address, UpstreamProtocol
from wtproxy.core.context import Context
from wtproxy.core.failure import Failure
from wtproxy.core.lease import Usage
from wtproxy.gateway import dial
from wtproxy.gateway.dial import Dial, DialTarget
from wtproxy.gateway.health import Health
from wtproxy.gateway.health_check import HealthCheck, Verdict
from wtproxy.gateway.pool import Done, Pool
from wtproxy.gateway.stats import Stats
from wtproxy.net.network import Network
from wtproxy.transports.connection import HttpConnection
from wtproxy.wire.dialects import h3_dialects_named

#: How long `auto` goes on preferring HTTP/2 after HTTP/3 lost the race.
REMEMBER = 300.0


@dataclass(slots=True)
class DialContext:
    """What all servers share."""

    network: Network
    context: Context
    stats: Stats
    connections: set[HttpConnection] = field(default_factory=set)


class Endpoint:
    def __init__(
        self, shared: DialContext, upstream: str, settings: config.Upstream, name: Address, ip: str
    ) -> None:
        #: As the configuration has it.
        self.name = name
        self.address = Address(ip, name.port)
        #: The sessions and requests that it has or is being asked for.
        self.load = Usage()
        #: The balancer's.
        self.next_turn = 0.0
        self.health = Health(shared.context, shared.stats, upstream, self.address, self._check)
        #: Both by whether they are for sessions, as a server may serve the two kinds differently.
        self.pools: dict[bool, Pool] = {}
        self._prefer_h2_until = {False: 0.0, True: 0.0}
        self._shared = shared
        self._dialling: object = None
        self.configure(settings)

    def configure(self, settings: config.Upstream) -> None:
        """Connections that no longer fit the settings carry on with what they have, and end."""
        self._settings = settings
        self.weight = settings.weights.get(self.name, 1)
        # With an empty cache, so that after a reload the server's chain is verified again.
        self._target = DialTarget.of(self.name, self.address.host, settings.tls)
        context = replace(self._shared.context, congestion_control=settings.congestion_control)
        self._context = context
        dialling = (
            settings.protocol,
            settings.h2_dialect,
            settings.h3_dialect,
            settings.tls,
            context,
        )
        if dialling != self._dialling:
            self._dialling = dialling
            for pool in self.pools.values():
                pool.retire()
            everyone = self._shared.connections
            self.pools = {
                sessions: Pool(context, partial(self._dial_for_pool, sessions), everyone)
                for sessions in (False, True)
            }
        self.health.configure(settings.health)

    def retire(self) -> None:
        self.health.retire()
        for pool in self.pools.values():
            pool.retire()

    def _dial(self, sessions: bool, done: Done) -> Dial:
        settings, context = self._settings, self._context
        h2, h3 = settings.h2_dialect, h3_dialects_named(settings.h3_dialect)
        target = replace(self._target, sessions=sessions, h2_dialect=h2, h3_dialects=h3)
        if settings.protocol:
            protocols = [settings.protocol]
        elif context.scheduler.now() < self._prefer_h2_until[sessions]:
            protocols = [UpstreamProtocol.H2, UpstreamProtocol.H3]
        else:
            protocols = [UpstreamProtocol.H3, UpstreamProtocol.H2]
        start = partial(dial.connect, self._shared.network, context, target)
        return Dial(start, context, protocols, done)

    def _dial_for_pool(self, sessions: bool, done: Done) -> Dial:
        def on_done(finished: Dial, result: HttpConnection | Failure) -> None:
            if not isinstance(result, Failure):
                self._shared.stats.upstream_connections[result.version] += 1
                if finished.failures:
                    until = self._context.scheduler.now() + REMEMBER
                    won = finished.protocol is UpstreamProtocol.H2
                    self._prefer_h2_until[sessions] = until if won else 0.0
            elif finished.reached_server:  # it may take only sessions, or only ordinary requests
                self.health.on_request_failure(result)
            else:
                self.health.on_server_failure(result)
            done(finished, result)

        return self._dial(sessions, on_done)

    def _check(self, done: Verdict) -> None:
        """It offers WebTransport, since many servers drop a connection that does not."""
        settings = self._settings
        host = self._target.tls.server_name or self.name.host
        authority = host if self.name.unix_path else str(Address(host, self.name.port))
        check = HealthCheck(self._context, authority, settings.health.path, done)
        self._dial(settings.protocol is not UpstreamProtocol.HTTP1, check.on_dialled)
