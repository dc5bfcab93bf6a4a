"""What the gateway changes in a request and in a response."""

from collections.abc import Iterable
from dataclasses import replace

from wtproxy.config import HeaderEdits, Route
from wtproxy.gateway.routing import strip_prefix
from wtproxy.net.acceptor import Client
from wtproxy.wire.dialects import Carriage, Version
from wtproxy.wire.fields import Field, Fields, combined, tokens, values, without
from wtproxy.wire.messages import HttpRequest, Request, Response

AnyRequest = Request | HttpRequest

#: Only a trusted proxy may bring these, or any field that begins with the prefix.
_FORWARDING, _FORWARDING_PREFIX = {b"forwarded", b"via", b"x-real-ip"}, b"x-forwarded-"
#: RFC 8586. Unlike `Via` it is kept from anyone, so a loop shows whoever is trusted.
_LOOP = b"cdn-loop"
_VIA_VERSIONS = {Version.H3: b"3", Version.H2: b"2", Version.HTTP1: b"1.1"}


def has_looped(fields: Fields, instance: bytes) -> bool:
    hops = tokens(fields, _LOOP) + tokens(fields, b"via")
    return any(instance in hop.split() for hop in hops)


def upstream_request(
    request: AnyRequest, route: Route, client: Client, instance: bytes
) -> AnyRequest:
    fields: tuple[Field, ...] = request.fields
    edits = route.request_headers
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
        fields=(*_without_alike(fields, _edited(edits)), *_set_by(edits)),
    )


def request_trailers(trailers: Fields, route: Route) -> Fields:
    """Some servers add a request's trailers to its head, past all that was done to that."""
    return _without_alike(_without_forwarding(trailers), _edited(route.request_headers))


def without_browser_credentials(request: AnyRequest, route: Route) -> AnyRequest:
    """For a WebSocket, on which a browser sends them unasked, even for another site's page."""
    if route.origins and values(request.fields, b"origin"):  # `authorize` has checked it
        return request
    return replace(request, fields=without(request.fields, {b"cookie", b"authorization"}))


def client_response(response: Response, route: Route, ours: Fields) -> Response:
    """`ours` are fields that the gateway adds, unless the route says otherwise."""
    edits = route.response_headers
    kept = response_extras(response.fields, route)
    return replace(response, fields=(*kept, *without(ours, _edited(edits)), *_set_by(edits)))


def response_extras(fields: Fields, route: Route) -> Fields:
    """What is left of any block from upstream: also of an interim response, and of trailers."""
    return without(fields, _edited(route.response_headers) | {b"alt-svc"})


def alt_svc(client: Client, authority: bytes) -> Fields:
    """The port is the one that the client asked for, as a balancer may map it."""
    if Carriage.H3 not in client.listener.protocols:
        return ()
    port = authority.rpartition(b"]")[2].partition(b":")[2] or b"443"
    return ((b"alt-svc", b'h3=":%s"; ma=86400' % port),)


def _without_forwarding(fields: Fields) -> tuple[Field, ...]:
    kept = _without_alike(fields, _FORWARDING)
    return tuple(each for each in kept if not _hyphenated(each[0]).startswith(_FORWARDING_PREFIX))


def _without_alike(fields: Fields, names: Iterable[bytes]) -> tuple[Field, ...]:
    unwanted = set(map(_hyphenated, names))
    return tuple(field for field in fields if _hyphenated(field[0]) not in unwanted)


def _hyphenated(name: bytes) -> bytes:
    """CGI and the frameworks that follow it read an underscore as a hyphen."""
    return name.replace(b"_", b"-")


def _append(fields: Fields, name: bytes, value: bytes) -> tuple[Field, ...]:
    """On one line, since many servers read only the first."""
    earlier = combined(fields, name)
    return (*without(fields, {name}), (name, earlier + b", " + value if earlier else value))


def _set_by(edits: HeaderEdits) -> list[Field]:
    return [(name.encode(), value.encode()) for name, value in edits.set.items()]


def _edited(edits: HeaderEdits) -> set[bytes]:
    return {name.encode() for name in (*edits.remove, *edits.set)}
