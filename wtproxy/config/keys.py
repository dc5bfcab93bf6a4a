"""Every key of the file.

A new key takes a line here, a field with its default, and a row in docs/configuration.md.
"""

from dataclasses import replace
from typing import Any

from wtproxy.config import pem
from wtproxy.config.address import Address, parse_host
from wtproxy.config.model import Admin, Config, Listener, Route, Upstream, UpstreamTls
from wtproxy.config.patterns import parse_host_pattern, parse_origin, parse_path
from wtproxy.config.quantities import parse_count, parse_duration, parse_size
from wtproxy.config.schema import Choice, File, ListOf, Named, Scalar, Section
from wtproxy.session.limits import Limits, Timeouts
from wtproxy.wire.dialects import AUTO, H2_DIALECT_NAMES, Carriage


def _parse_workers(text: str) -> int:
    if text != "1":
        raise ValueError("this version does not have multiple workers; use 1")
    return 1


def _named_route(**values: Any) -> Route:
    route = Route(**values)
    return replace(route, name=route.name or f"{route.host or ''}{route.path}")


_CARRIAGES = {carriage.value: carriage for carriage in Carriage}
_ABSENT_CARRIAGES = {"websocket": "this version does not have websocket; use h3 or h2"}

_COUNT = Scalar(parse_count)
_DURATION = Scalar(parse_duration)
_H2_DIALECT = Choice({name: name for name in H2_DIALECT_NAMES})
_LOCAL_ADDRESS = Scalar(Address.parse_local)
_NAME = Scalar(str)
_SIZE = Scalar(parse_size)

_LISTENER = Section(
    Listener,
    address=_LOCAL_ADDRESS,
    protocols=ListOf(Choice(_CARRIAGES, _ABSENT_CARRIAGES), unique=True),
    h2_dialect=_H2_DIALECT,
)

_CERTIFICATE = Section(
    pem.Certificate,
    pem.pair,
    cert=File(pem.load_chain),
    key=File(pem.load_key),
)

_ROUTE = Section(
    Route,
    _named_route,
    upstream=_NAME,
    host=Scalar(parse_host_pattern),
    path=Scalar(parse_path),
    origins=ListOf(Scalar(parse_origin), unique=True),
    name=_NAME,
)

_UPSTREAM = Section(
    Upstream,
    servers=ListOf(Scalar(Address.parse), unique=True),
    protocol=Choice({**_CARRIAGES, AUTO: None}, _ABSENT_CARRIAGES),
    h2_dialect=_H2_DIALECT,
    tls=Section(
        UpstreamTls,
        ca=File(pem.load_authorities),
        server_name=Scalar(parse_host),
    ),
)

_TIMEOUTS = Section(
    Timeouts,
    connect=_DURATION,
    handshake=_DURATION,
    idle=_DURATION,
    linger=_DURATION,
    drain=_DURATION,
)

_LIMITS = Section(
    Limits,
    stream_window=_SIZE,
    session_window=_SIZE,
    streams=_COUNT,
    sessions_per_connection=_COUNT,
    early_streams=_COUNT,
    datagram_queue=_SIZE,
    header_size=_SIZE,
)

CONFIG = Section(
    Config,
    listeners=ListOf(_LISTENER),
    certificates=ListOf(_CERTIFICATE),
    routes=ListOf(_ROUTE),
    upstreams=Named(_UPSTREAM),
    admin=Section(Admin, address=_LOCAL_ADDRESS),
    workers=Scalar(_parse_workers),
    timeouts=_TIMEOUTS,
    limits=_LIMITS,
)
