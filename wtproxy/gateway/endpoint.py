"""One IP address of an upstream: how it is dialled, its load and its health."""

from dataclasses import dataclass, field, replace
from functools import partial

from wtproxy import config, log
from wtproxy.config import Address, UpstreamProtocol
from wtproxy.core.context import Context
from wtproxy.core.failure import Cause, Failure
from wtproxy.gateway import dial
from wtproxy.gateway.dial import Dial, DialTarget
from wtproxy.gateway.health import HealthCheck
from wtproxy.gateway.pool import Done, Pool
from wtproxy.gateway.stats import Stats
from wtproxy.net.network import Network
from wtproxy.transports.connection import HttpConnection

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
        self,
        dial_context: DialContext,
        upstream: str,
        settings: config.Upstream,
        name: Address,
        ip: str,
    ) -> None:
        self.upstream = upstream
        #: As the configuration has it.
        self.name = name
        self.address = Address(ip, name.port)
        #: The sessions and requests that it has or is being asked for.
        self.load = 0
        #: Its upstream's turn at which it was last chosen.
        self.asked_at = 0
        self.ejected = False
        self._failed_check = False
        self._dial_context = dial_context
        self._failures = 0
        self._prefer_h2_until = 0.0
        self._timer = dial_context.context.timer()
        self._retired = False
        #: By whether they are for sessions.
        self.pools: dict[bool, Pool] = {}
        self._dialling: object = None
        self.configure(settings)

    @property
    def known_down(self) -> bool:
        """Only active checks can say so, or failed requests would let a client cause an outage."""
        return self.ejected and self._failed_check and self._settings.health.active

    def configure(self, settings: config.Upstream) -> None:
        """Connections that no longer fit the settings carry on with what they have, and end."""
        self._settings = settings
        # With an empty cache, so that after a reload the server's chain is verified again.
        self._target = DialTarget.of(self.name, self.address.host, settings.tls)
        context = replace(
            self._dial_context.context, congestion_control=settings.congestion_control
        )
        self._context = context
        dialling = settings.protocol, settings.h2_dialect, settings.tls, context
        if dialling != self._dialling:
            self._dialling = dialling
            for pool in self.pools.values():
                pool.retire()
            everyone = self._dial_context.connections
            self.pools = {
                sessions: Pool(context, partial(self._dial_for_pool, sessions), everyone)
                for sessions in (False, True)
            }
        self._plan_check(0 if settings.health.active else settings.health.interval)

    def retire(self) -> None:
        self._retired = True
        self._timer.cancel()
        for pool in self.pools.values():
            pool.retire()

    def on_success(self) -> None:
        self._failures, self._failed_check = 0, False
        if self.ejected:
            self.ejected = False
            log.info("server_restored", upstream=self.upstream, server=self.address)

    def on_failure(self, failure: Failure, *, counts: bool = True) -> None:
        """It `counts` if it says something of the server's health."""
        self._dial_context.stats.upstream_failures[self.upstream, failure.cause] += 1
        if not counts or failure.cause is Cause.BUSY or self._retired:
            return
        self._failures += 1
        if self._failures >= self._settings.health.failures and not self.ejected:
            self.ejected = True
            where = {"upstream": self.upstream, "server": self.address}
            log.warning("server_ejected", **where, cause=failure.cause, error=failure.detail)
            self._plan_check(self._settings.health.interval)

    # Dialling.

    def _dial(self, sessions: bool, done: Done) -> Dial:
        settings, context = self._settings, self._context
        target = replace(self._target, sessions=sessions, h2_dialect=settings.h2_dialect)
        if settings.protocol:
            protocols = [settings.protocol]
        elif context.scheduler.now() < self._prefer_h2_until:
            protocols = [UpstreamProtocol.H2, UpstreamProtocol.H3]
        else:
            protocols = [UpstreamProtocol.H3, UpstreamProtocol.H2]
        start = partial(dial.connect, self._dial_context.network, context, target)
        return Dial(start, context, protocols, done)

    def _dial_for_pool(self, sessions: bool, done: Done) -> Dial:
        def on_done(finished: Dial, result: HttpConnection | Failure) -> None:
            if isinstance(result, Failure):
                self.on_failure(result)
            else:
                self._dial_context.stats.upstream_connections[result.version] += 1
                if finished.failures:
                    now = self._dial_context.context.scheduler.now()
                    self._prefer_h2_until = (
                        now + REMEMBER if finished.protocol is UpstreamProtocol.H2 else 0.0
                    )
            done(finished, result)

        return self._dial(sessions, on_done)

    # Checks.

    def _plan_check(self, delay: float) -> None:
        wanted = self.ejected or self._settings.health.active
        if wanted and not self._retired and not self._timer.running:
            self._timer.start(delay, self._check)

    def _check(self) -> None:
        path = self._settings.health.path
        authority = replace(self.name, host=self._settings.tls.server_name or self.name.host)
        check = HealthCheck(self._dial_context.context, str(authority), path, self._on_checked)
        self._dial(
            path is not None and self._settings.protocol is not UpstreamProtocol.HTTP1,
            check.on_dialled,
        )

    def _on_checked(self, failure: Failure | None) -> None:
        if failure:
            self._failed_check = True
            self.on_failure(failure)
        else:
            self.on_success()
        self._plan_check(self._settings.health.interval)
