"""A session's request and response, as those of a WebSocket (RFC 8441).

The WebSocket's subprotocol names the framing, and after an underscore the session's subprotocol.
"""

import re

from wtproxy.wire import messages
from wtproxy.wire.dialects import WEBSOCKET_DIALECT
from wtproxy.wire.errors import Code, Violation
from wtproxy.wire.fields import Fields, is_token, tokens, values, without
from wtproxy.wire.messages import HttpRequest, Request, Response
from wtproxy.wire.negotiation import Negotiated
from wtproxy.wire.structured import StreamLimits

_PROTOCOL = b"sec-websocket-protocol"
_VERSION = (b"sec-websocket-version", b"13")
_HOP_FIELDS = messages.HOP_FIELDS | {_PROTOCOL, _VERSION[0], b"sec-websocket-extensions"}
_NAME = re.compile(rb"webtransport_kDraft[12](?:_([!-~]+))?")
_OUR_NAME = b"webtransport_kDraft2"


def negotiated(sessions: int) -> Negotiated:
    """There are no SETTINGS, so all credit starts at 0."""
    return Negotiated(WEBSOCKET_DIALECT, sessions, True, 0, (0, 0), StreamLimits())


def read_request(request: HttpRequest) -> Request | None:
    """Return the session that a request asks for; None if it is an application's own."""
    offers = _offers(request.fields)
    if request.protocol != b"websocket" or not offers:
        return None
    if values(request.fields, _VERSION[0]) != [_VERSION[1]]:
        raise Violation(Code.MALFORMED, "Sec-WebSocket-Version is not 13")
    # The ponyfill doubles the first slash.
    path = request.path[1:] if request.path.startswith(b"//") else request.path
    names = tuple(name for name in offers if name is not None)
    return Request(request.authority, path, without(request.fields, _HOP_FIELDS), names)


def write_request(request: Request) -> Fields:
    names = [_OUR_NAME + b"_" + name.encode() for name in request.subprotocols]
    offer = b", ".join([*filter(is_token, names), _OUR_NAME])
    fields = (*request.fields, _VERSION, (_PROTOCOL, offer))
    return messages.write_http_request(
        HttpRequest(request.authority, b"/" + request.path, fields, b"CONNECT", b"websocket")
    )


def read_response(block: Fields, offered: tuple[str, ...]) -> Response:
    response = messages.read_http_response(block)
    chosen = list(_offers(response.fields))
    if response.accepts and len(chosen) != 1:
        raise Violation(Code.MALFORMED, "its WebSocket is not one for WebTransport")
    choice = chosen[0] if chosen and chosen[0] in offered else None
    return Response(response.status, without(response.fields, _HOP_FIELDS), choice)


def write_response(response: Response, request_fields: Fields) -> Fields:
    block = messages.write_http_response(response)
    if not response.accepts:
        return block
    offers = _offers(request_fields)
    name = offers.get(response.subprotocol) or offers.get(None) or _OUR_NAME
    return [*without(block, _HOP_FIELDS), (_PROTOCOL, name)]


def _offers(fields: Fields) -> dict[str | None, bytes]:
    """Return the WebSocket subprotocols that are ours, by the session's subprotocol in each."""
    matches = filter(None, map(_NAME.fullmatch, tokens(fields, _PROTOCOL)))
    return {match[1].decode() if match[1] else None: match[0] for match in matches}
