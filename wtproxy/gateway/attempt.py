"""One request's search for a server that takes it."""

from collections.abc import Callable
from dataclasses import dataclass

from wtproxy.core.context import Context
from wtproxy.core.failure import Cause, Failure
from wtproxy.gateway.endpoint import Endpoint
from wtproxy.gateway.pool import Pool
from wtproxy.gateway.upstream import Upstream
from wtproxy.transports.connection import HttpConnection
from wtproxy.transports.h3.connection import H3Connection

#: How often a request is sent again when it surely was not processed.
_RETRIES = 3
#: Any client can find an ordinary request that a sound server treats so.
_ABOUT_THE_REQUEST = (Cause.RESET, Cause.PROTOCOL, Cause.NO_WEBTRANSPORT)


@dataclass(frozen=True, slots=True)
class _Sending:
    """How things stood when the request was opened."""

    pool: Pool
    #: The requests that the connection already had.
    ahead: int
    flights: int


class Attempt:
    """Calls `send` with a connection, perhaps again after `failed`, or else calls `give_up`.

    A dial that takes a third of the connect timeout is joined by one to the next server.
    """

    def __init__(
        self,
        context: Context,
        upstream: Upstream,
        key: bytes | None,
        send: Callable[[HttpConnection], None],
        give_up: Callable[[Failure], None],
        *,
        sessions: bool,
    ) -> None:
        #: The server that has the request, or that was tried last.
        self.server: Endpoint | None = None
        self.connection: HttpConnection | None = None
        self._context = context
        self._upstream = upstream
        self._key = key
        self._send = send
        self._give_up = give_up
        self._sessions = sessions
        self._tried: set[Endpoint] = set()
        self._waiting: dict[Pool, Endpoint] = {}
        self._sending: _Sending | None = None
        self._failure: Failure | None = None
        self._retries = _RETRIES
        self._ended = False
        self._deadline, self._hedge = context.timer(), context.timer()
        self._deadline.start(context.timeouts.connect, self._on_deadline)
        # Not at once, so that a request that is cancelled in the same batch costs no upstream work.
        context.scheduler.last(self._try_next)

    def sent(self) -> None:
        """The connect timeout no longer applies."""
        self._deadline.cancel()

    def answered(self) -> None:
        self._deadline.cancel()
        if self.server:
            self.server.on_success()

    def failed(self, failure: Failure, *, repeatable: bool = True) -> None:
        """The request that was sent got no answer. It is repeated if surely not processed."""
        server, connection, sending = self.server, self.connection, self._sending
        assert server is not None
        assert connection is not None
        assert sending is not None
        self._let_go()
        server.on_failure(failure, counts=self._sessions or failure.cause not in _ABOUT_THE_REQUEST)
        if failure.cause is Cause.RESPONSE_TIMEOUT:
            connection.go_away()  # its peer may have vanished without a word
        turned_away = failure.cause is Cause.BUSY
        if turned_away and not connection.retired:
            sending.pool.on_refusal(sending.ahead)
        # If the port was closed to the only packets sent since, the server had died before them.
        unheard = failure.cause is Cause.REFUSED and _flights(connection) - sending.flights <= 1
        if (turned_away or unheard) and repeatable and self._retries:
            self._retries -= 1
            self._failure = failure
            if self._upstream.choose(self._key, self._tried) is None:
                self._tried.discard(server)
            if not self._deadline.running:
                self._deadline.start(self._context.timeouts.connect, self._on_deadline)
            self._context.scheduler.soon(self._try_next)
        else:
            self._fail(failure)

    def end(self) -> None:
        self._ended = True
        self._deadline.cancel()
        self._upstream.waiters.pop(self._try_next, None)
        self._stop_waiting()
        self._let_go()

    # From the pools.

    def on_connection(self, pool: Pool, connection: HttpConnection) -> None:
        self.server, self.connection = self._waiting.pop(pool), connection
        self._sending = _Sending(pool, len(connection.requests), _flights(connection))
        self._stop_waiting()
        self._send(connection)

    def on_dial_failure(self, pool: Pool, failure: Failure) -> None:
        self.server = self._waiting.pop(pool)
        self.server.load -= 1
        self._failure = failure
        self._try_next()

    def _try_next(self) -> None:
        if self._ended or self.connection:
            return
        upstream = self._upstream
        if server := upstream.choose(self._key, self._tried):
            self.server = server
            self._tried.add(server)
            upstream.take(server)
            self._waiting[pool := server.pools[self._sessions]] = server
            self._hedge.start(self._context.timeouts.connect / 3, self._try_next)
            pool.enter(self)
        elif upstream.resolving:
            upstream.waiters[self._try_next] = None
        elif not self._waiting:
            unknown = None if any(upstream.servers) else upstream.dns_failure
            ejected = Failure(Cause.UNAVAILABLE, "every server is failing its health checks")
            self._fail(self._failure or unknown or ejected)

    def _on_deadline(self) -> None:
        if self.connection:
            self.failed(Failure(Cause.RESPONSE_TIMEOUT, "no response within timeouts.connect"))
        else:
            step = "connection" if self._waiting else "address"
            self._fail(Failure(Cause.CONNECT_TIMEOUT, f"no {step} within timeouts.connect"))

    def _fail(self, failure: Failure) -> None:
        self.end()
        self._give_up(failure)

    def _stop_waiting(self) -> None:
        self._hedge.cancel()
        while self._waiting:
            pool, server = self._waiting.popitem()
            pool.leave(self)
            server.load -= 1

    def _let_go(self) -> None:
        if self.connection and self.server:
            self.server.load -= 1
        self.connection = None


def _flights(connection: HttpConnection) -> int:
    """Only QUIC can be refused after its handshake."""
    return connection.quic.flights if isinstance(connection, H3Connection) else 0
