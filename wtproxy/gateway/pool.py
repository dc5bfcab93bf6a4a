"""The connections to one server, and the requests that wait for a place on one."""

import math
from collections.abc import Callable
from functools import partial
from typing import Protocol

from wtproxy.core.context import Context
from wtproxy.core.failure import Failure
from wtproxy.gateway.dial import Dial
from wtproxy.transports.connection import HttpConnection

#: More handshakes at once would only make each of them slower.
_MOST_DIALS = 64
#: How long a limit that a server showed only by refusing is kept to.
_CEILING_LIFE = 60.0

Done = Callable[[Dial, HttpConnection | Failure], None]


class Waiter(Protocol):
    def on_connection(self, pool: "Pool", connection: HttpConnection) -> None:
        """Open the request now."""

    def on_dial_failure(self, pool: "Pool", failure: Failure) -> None: ...


class Pool:
    """`everyone` has the open connections of all pools."""

    def __init__(
        self, context: Context, dial: Callable[[Done], Dial], everyone: set[HttpConnection]
    ) -> None:
        self.timeout = context.timeouts.connect
        self._dial = dial
        self._everyone = everyone
        self._connections: set[HttpConnection] = set()
        self._usable: dict[HttpConnection, None] = {}
        self._waiters: dict[Waiter, None] = {}
        self._dials = 0
        #: The requests that the last connection could take; None before there was one.
        self._capacity: int | None = None
        self._ceiling, self._ceiling_timer = math.inf, context.timer()
        self._retired = False

    def enter(self, waiter: Waiter) -> None:
        self._waiters[waiter] = None
        self._serve()

    def leave(self, waiter: Waiter) -> None:
        self._waiters.pop(waiter, None)

    def on_refusal(self, ahead: int) -> None:
        """A connection that had `ahead` requests refused one more: a limit, unannounced."""
        if 0 < ahead < self._ceiling:
            self._ceiling = ahead
            self._ceiling_timer.start(_CEILING_LIFE, self._lift_ceiling)

    def _lift_ceiling(self) -> None:
        self._ceiling = math.inf

    def _has_room(self, connection: HttpConnection) -> bool:
        return connection.can_open and len(connection.requests) < self._ceiling

    def close_idle(self) -> None:
        for connection in self._connections:
            if not connection.requests:
                connection.go_away()

    def retire(self) -> None:
        """Serve those who wait, and let each connection close when its requests have ended."""
        self._retired = True
        self._serve()

    def _serve(self) -> None:
        while self._waiters and self._usable:
            connection = next(iter(self._usable))
            if self._has_room(connection):
                self._next_waiter().on_connection(self, connection)
            else:
                del self._usable[connection]
        while self._dials < _MOST_DIALS and len(self._waiters) > self._promised():
            self._dials += 1
            self._dial(self._on_dialled)
        if self._retired:
            for connection in self._connections:
                connection.go_away()

    def _promised(self) -> int:
        """The waiters that the dials under way will serve."""
        return int(self._dials * min(self._capacity or len(self._waiters), self._ceiling))

    def _next_waiter(self) -> Waiter:
        del self._waiters[waiter := next(iter(self._waiters))]
        return waiter

    def _on_dialled(self, dial: Dial, result: HttpConnection | Failure) -> None:
        self._dials -= 1
        if isinstance(result, Failure):
            for waiter in list(self._waiters)[self._promised() :]:
                self.leave(waiter)
                waiter.on_dial_failure(self, result)
            return
        self._capacity = result.capacity
        self._connections.add(result)
        self._everyone.add(result)
        result.on_change.append(partial(self._on_change, result))
        self._on_change(result)

    def _on_change(self, connection: HttpConnection) -> None:
        if self._has_room(connection):
            self._usable[connection] = None
            self._serve()
        elif connection.failure:
            self._usable.pop(connection, None)
            self._connections.discard(connection)
            self._everyone.discard(connection)
