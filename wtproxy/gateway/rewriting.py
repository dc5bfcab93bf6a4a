"""What the gateway changes in a request and in a response."""

from dataclasses import replace
from typing import TypeVar

from wtproxy.config import HeaderEdits, Route
from wtproxy.gateway.routing import strip_prefix
from wtproxy.net.acceptor import Client
from wtproxy.wire.dialects import Carriage, Version
from wtproxy.wire.fields import Field, Fields, combined, tokens, values, without
from wtproxy.wire.messages import HttpRequest, Request, Response

AnyRequest = TypeVar("AnyRequest", Request, HttpRequest)

#: Only a trusted proxy may bring these.
_FORWARDING = frozenset(
    {
        b"forwarded",
        b"via",
        b"x-forwarded-for",
        b"x-forwarded-host",
        b"x-forwarded-port",
        b"x-forwarded-proto",
        b"x-real-ip",
    }
)
#: RFC 8586. Unlike `Via` it is kept from anyone, so a loop shows whoever is trusted.
_LOOP = b"cdn-loop"
_VIA_VERSIONS = {Version.H3: b"3", Version.H2: b"2", Version.HTTP1: b"1.1"}


def has_looped(fields: Fields, instance: bytes) -> bool:
    hops = tokens(fields, _LOOP) + tokens(fields, b"via")
    return any(instance in hop.split() for hop in hops)


def onward(request: AnyRequest, route: Route, client: Client, instance: bytes) -> AnyRequest:
    fields: tuple[Field, ...] = request.fields
    if not client.trusted:
        fields = _without_forwarding(fields)
    host = client.address.host.partition("%")[0].encode()
    node = b'"[%s]"' % host if b":" in host else host
    ours: tuple[Field, ...] = (
        (b"forwarded", b'for=%s;host="%s";proto=https' % (node, request.authority)),
        (b"x-forwarded-for", host),
        (b"via", b"%s %s" % (_VIA_VERSIONS[client.version], instance)),
        (_LOOP, instance),
    )
    for name, value in ours:
        fields = _append(fields, name, value)
    for field in (b"x-forwarded-proto", b"https"), (b"x-forwarded-host", request.authority):
        if not values(fields, field[0]):
            fields += (field,)
    return replace(
        request,
        authority=route.authority.encode() if route.authority else request.authority,
        path=strip_prefix(route, request.path) if route.strip_prefix else request.path,
        fields=_edit(fields, route.request_headers),
    )


def trailing(trailers: Fields, route: Route) -> Fields:
    """Some servers add a request's trailers to its head, past all that `onward` has done."""
    return without(_without_forwarding(trailers), _edited(route.request_headers))


def without_ambient_credentials(request: Request, route: Route) -> Request:
    """For a WebSocket, on which a browser sends them unasked, even for another site's page."""
    if route.origins and values(request.fields, b"origin"):  # admission has checked it
        return request
    return replace(request, fields=without(request.fields, {b"cookie", b"authorization"}))


def returning(response: Response, route: Route) -> Response:
    return replace(response, fields=_edit(response.fields, route.response_headers))


def announcing(response: Response, client: Client, authority: bytes) -> Response:
    """Set `Alt-Svc`. The port is the one that the client asked for, as a balancer may map it."""
    fields = without(response.fields, {b"alt-svc"})
    if Carriage.H3 in client.listener.protocols:
        port = authority.rpartition(b"]")[2].partition(b":")[2] or b"443"
        fields += ((b"alt-svc", b'h3=":%s"; ma=86400' % port),)
    return replace(response, fields=fields)


def _without_forwarding(fields: Fields) -> tuple[Field, ...]:
    """CGI and its heirs read an underscore as a hyphen."""
    return tuple(field for field in fields if field[0].replace(b"_", b"-") not in _FORWARDING)


def _append(fields: Fields, name: bytes, value: bytes) -> tuple[Field, ...]:
    """On one line, since many servers read only the first."""
    earlier = combined(fields, name)
    return (*without(fields, {name}), (name, earlier + b", " + value if earlier else value))


def _edit(fields: Fields, edits: HeaderEdits) -> tuple[Field, ...]:
    added = tuple((name.encode(), value.encode()) for name, value in edits.set.items())
    return without(fields, _edited(edits)) + added


def _edited(edits: HeaderEdits) -> set[bytes]:
    return {name.encode() for name in (*edits.remove, *edits.set)}
