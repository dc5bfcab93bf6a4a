"""The request that opens a session and its response, apart from any hop's way of writing them."""

from dataclasses import dataclass

from wtproxy.wire import subprotocols
from wtproxy.wire.dialects import H3_DIALECTS, Dialect
from wtproxy.wire.errors import Code, Violation
from wtproxy.wire.fields import Field, Fields, split, without
from wtproxy.wire.structured import INIT_FIELD
from wtproxy.wire.subprotocols import Spelling

_REQUEST_PSEUDO = frozenset({b":method", b":scheme", b":authority", b":path", b":protocol"})
_TOKENS = frozenset(dialect.token for dialect in H3_DIALECTS)

#: What each hop writes for itself. A session has no content, so no length describes it.
_HOP_FIELDS = frozenset(
    {INIT_FIELD, b"content-length", b"te", *subprotocols.FIELD_NAMES}
    | {name for d in H3_DIALECTS for name, _ in d.request_markers + d.response_markers}
)


@dataclass(frozen=True, slots=True)
class Request:
    authority: bytes
    #: With its query.
    path: bytes = b"/"
    #: The end-to-end fields.
    fields: tuple[Field, ...] = ()
    #: In order of preference.
    subprotocols: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Response:
    status: int = 200
    fields: tuple[Field, ...] = ()
    subprotocol: str | None = None

    @property
    def accepts(self) -> bool:
        return 200 <= self.status < 300


def read_request(block: Fields) -> Request | None:
    """Return the session that a header block asks for, or None if it is some other request."""
    pseudo, fields = split(block, _REQUEST_PSEUDO)
    method, protocol = pseudo.get(b":method"), pseudo.get(b":protocol")
    if method is None or (protocol is not None and method != b"CONNECT"):
        raise Violation(Code.MALFORMED, "a request needs :method, and :protocol needs CONNECT")
    if protocol not in _TOKENS:
        return None
    authority, path = pseudo.get(b":authority"), pseudo.get(b":path", b"")
    if pseudo.get(b":scheme") != b"https" or not authority or not path.startswith(b"/"):
        raise Violation(Code.MALFORMED, "a session needs :scheme https, :authority and :path")
    offers = subprotocols.read_offer(fields).values()
    offered = tuple(dict.fromkeys(name for names in offers for name in names))
    return Request(authority, path, without(fields, _HOP_FIELDS), offered)


def write_request(request: Request, dialect: Dialect) -> list[Field]:
    block = [
        (b":method", b"CONNECT"),
        (b":protocol", dialect.token),
        (b":scheme", b"https"),
        (b":authority", request.authority),
        (b":path", request.path),
        *request.fields,
        *dialect.request_markers,
    ]
    for spelling in dialect.offers:
        block += subprotocols.write_offer(request.subprotocols, spelling)
    return block


def read_response(block: Fields, offered: tuple[str, ...] = ()) -> Response:
    pseudo, fields = split(block, {b":status"})
    status = pseudo.get(b":status", b"")
    if not (len(status) == 3 and status.isdigit() and 100 <= int(status) < 600) or status == b"101":
        raise Violation(Code.MALFORMED, "a response needs a valid :status")
    choice = subprotocols.read_choice(fields, offered)
    return Response(int(status), without(fields, _HOP_FIELDS), choice)


def write_response(
    response: Response, dialect: Dialect | None, offers: dict[Spelling, tuple[str, ...]]
) -> list[Field]:
    """`offers` is what the client offered, so that it is answered in the spelling that it used."""
    block = [(b":status", b"%d" % response.status), *response.fields]
    if dialect and response.accepts:
        block += dialect.response_markers
        for spelling, names in offers.items():
            if response.subprotocol in names:
                block.append(subprotocols.write_choice(response.subprotocol, spelling))
    return block
