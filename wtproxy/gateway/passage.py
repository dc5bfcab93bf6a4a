"""What a session and an ordinary request have in common on their way through the gateway."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from wtproxy.config import Route
from wtproxy.core.failure import Failure
from wtproxy.gateway import admission, rewriting
from wtproxy.gateway.attempt import Attempt
from wtproxy.gateway.outcomes import Outcome, Refusal
from wtproxy.gateway.upstream import Upstream
from wtproxy.net.acceptor import Client
from wtproxy.transports.connection import HttpConnection
from wtproxy.transports.h1.heads import can_carry
from wtproxy.wire import fields
from wtproxy.wire.dialects import Version
from wtproxy.wire.messages import HttpRequest, Request

if TYPE_CHECKING:
    from wtproxy.gateway.gateway import Gateway

#: Of a path or a host in a log line.
_LONGEST_TEXT = 512
#: For the fields that a hop adds of its own.
_SPARE = 256


class Passage(ABC):
    #: The request as it goes upstream.
    _onward: Request | HttpRequest
    #: The route's upstream, which a reload may remove before it is dialled.
    _destination: Upstream

    def __init__(self, gateway: Gateway, client: Client, request: Request | HttpRequest) -> None:
        self.id = gateway.new_id()
        self._gateway = gateway
        self._context = gateway.context
        self._client = client
        self._asked = request
        self._began = self._context.scheduler.now()
        self._route: Route | None = None
        self._attempt: Attempt | None = None
        self._status: int | None = None

    @property
    @abstractmethod
    def held(self) -> int:
        """The bytes that wait in the gateway."""

    @abstractmethod
    def abort(self, why: str) -> None:
        """End both hops abruptly, by the gateway's own decision."""

    def _find_route(self, no_route: int) -> Route:
        """Raises `Refusal`."""
        request = self._asked
        if rewriting.has_looped(request.fields, self._gateway.instance):
            raise Refusal(Outcome.LOOP, "the request has been through this gateway before")
        self._route = self._gateway.router.find(request.authority, request.path)
        if self._route is None:
            raise Refusal(Outcome.NO_ROUTE, "no route has this host and path", no_route)
        admission.check_origin(self._route, request.fields)
        self._destination = self._gateway.upstreams[self._route.upstream]
        return self._route

    def _dial(self) -> None:
        self._attempt = Attempt(
            self._context,
            self._destination,
            self._destination.key(self._asked),
            self._on_connection,
            self._on_unreachable,
            sessions=isinstance(self._asked, Request),
        )

    def _on_connection(self, connection: HttpConnection) -> None:
        """Many servers end the connection for too large a request, and others share it."""
        onward = self._onward
        if fields.size(self._head(connection)) + _SPARE > connection.peer_header_size:
            self._refuse(Refusal(Outcome.BAD_REQUEST, "too large for the upstream's limit", 431))
        elif connection.version is Version.HTTP1 and not can_carry(onward.path, onward.fields):
            self._refuse(Refusal(Outcome.BAD_REQUEST, "it has bytes that HTTP/1.1 cannot carry"))
        else:
            self._send(connection)

    @abstractmethod
    def _head(self, connection: HttpConnection) -> fields.Fields:
        """The request's header block on this connection."""

    @abstractmethod
    def _send(self, connection: HttpConnection) -> None: ...

    @abstractmethod
    def _refuse(self, refusal: Refusal) -> None: ...

    def _on_unreachable(self, failure: Failure) -> None:
        self._refuse(Refusal.of(failure))

    def _describe(self) -> dict[str, object]:
        """The fields that a log line begins with. None stands for what is not known."""
        path = self._asked.path
        if not self._gateway.config.log.queries:
            path = path.partition(b"?")[0]
        server = self._attempt and self._attempt.server
        return {
            "id": self.id,
            "client": str(self._client.address),
            "host": self._asked.authority[:_LONGEST_TEXT].decode(),
            "path": path[:_LONGEST_TEXT].decode(errors="backslashreplace"),
            "route": self._route and self._route.name,
            "server": server and str(server.address),
            "status": self._status,
            "duration": round(self._context.scheduler.now() - self._began, 3),
        }
