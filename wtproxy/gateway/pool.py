"""The connections to one server, and the requests that wait for one."""

import math
from collections.abc import Callable
from functools import partial
from typing import Protocol

from wtproxy.core.context import Context
from wtproxy.core.failure import Failure
from wtproxy.gateway.dial import Dial
from wtproxy.transports.connection import HttpConnection

#: More handshakes at once would only make each of them slower.
_MAX_DIALS = 64
#: How long a limit that a server showed only by refusing is obeyed.
_LEARNED_LIMIT_SECONDS = 60.0

Done = Callable[[Dial, HttpConnection | Failure], None]


class Waiter(Protocol):
    def on_connection(self, pool: "Pool", connection: HttpConnection) -> None:
        """Open the request now."""

    def on_dial_failure(self, pool: "Pool", failure: Failure) -> None: ...


class Pool:
    """`all_connections` has the open connections of all pools."""

    def __init__(
        self, context: Context, dial: Callable[[Done], Dial], all_connections: set[HttpConnection]
    ) -> None:
        self.timeout = context.timeouts.connect
        self._dial = dial
        self._all_connections = all_connections
        self._connections: set[HttpConnection] = set()
        self._usable: dict[HttpConnection, None] = {}
        self._waiters: dict[Waiter, None] = {}
        self._dials = 0
        #: The requests that the last connection could take; None before there was one.
        self._capacity: int | None = None
        self._learned_limit, self._learned_limit_timer = math.inf, context.timer()
        self._retired = False

    def enter(self, waiter: Waiter) -> None:
        self._waiters[waiter] = None
        self._serve()

    def leave(self, waiter: Waiter) -> None:
        self._waiters.pop(waiter, None)

    def on_refusal(self, ahead: int) -> None:
        """A connection that had `ahead` requests refused one more, so that is its limit."""
        if 0 < ahead < self._learned_limit:
            self._learned_limit = ahead
            self._learned_limit_timer.start(_LEARNED_LIMIT_SECONDS, self._forget_learned_limit)

    def _forget_learned_limit(self) -> None:
        self._learned_limit = math.inf

    def _has_room(self, connection: HttpConnection) -> bool:
        return connection.can_open and len(connection.requests) < self._learned_limit

    def close_idle(self) -> None:
        for connection in self._connections:
            if not connection.requests:
                connection.go_away()

    def retire(self) -> None:
        """Serve the waiting requests, and close each connection when its requests have ended."""
        self._retired = True
        self._serve()

    def _serve(self) -> None:
        while self._waiters and self._usable:
            connection = next(iter(self._usable))
            if self._has_room(connection):
                self._next_waiter().on_connection(self, connection)
            else:
                del self._usable[connection]
        while self._dials < _MAX_DIALS and len(self._waiters) > self._covered_by_dials():
            self._dials += 1
            self._dial(self._on_dialled)
        if self._retired:
            for connection in self._connections:
                connection.go_away()

    def _covered_by_dials(self) -> int:
        """The waiters that the dials under way will serve."""
        return int(self._dials * min(self._capacity or len(self._waiters), self._learned_limit))

    def _next_waiter(self) -> Waiter:
        del self._waiters[waiter := next(iter(self._waiters))]
        return waiter

    def _on_dialled(self, dial: Dial, result: HttpConnection | Failure) -> None:
        self._dials -= 1
        if isinstance(result, Failure):
            for waiter in list(self._waiters)[self._covered_by_dials() :]:
                self.leave(waiter)
                waiter.on_dial_failure(self, result)
            return
        self._capacity = result.capacity
        self._connections.add(result)
        self._all_connections.add(result)
        result.on_change.append(partial(self._on_change, result))
        self._on_change(result)

    def _on_change(self, connection: HttpConnection) -> None:
        if self._has_room(connection):
            self._usable[connection] = None
            self._serve()
        elif connection.failure:
            self._usable.pop(connection, None)
            self._connections.discard(connection)
            self._all_connections.discard(connection)
