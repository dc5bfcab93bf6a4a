"""A checked configuration. Fields are named after their keys, and hold the keys' defaults."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from wtproxy.config.address import Address
from wtproxy.config.pem import Certificate
from wtproxy.session.limits import Limits, Timeouts
from wtproxy.wire.dialects import AUTO, Carriage


@dataclass(frozen=True, slots=True)
class Listener:
    #: TCP and UDP share the port.
    address: Address
    protocols: tuple[Carriage, ...] = (Carriage.H3, Carriage.H2)
    h2_dialect: str = AUTO


@dataclass(frozen=True, slots=True)
class Route:
    #: A key of `Config.upstreams`.
    upstream: str
    #: In the form of `Address.host`, or `*.` and a DNS name. None matches every host.
    host: str | None = None
    #: A prefix of whole segments. Only the root ends in a slash.
    path: str = "/"
    #: Spelt as a browser sends them. None leaves the judgement to the upstream.
    origins: tuple[str, ...] | None = None
    #: The `route` label of metrics. The loader defaults it to host and path.
    name: str = ""


@dataclass(frozen=True, slots=True)
class UpstreamTls:
    #: PEM text. None trusts the system's roots.
    ca: str | None = field(default=None, repr=False)
    #: The name to ask for and to verify. None uses each server's host.
    server_name: str | None = None


@dataclass(frozen=True, slots=True)
class Upstream:
    servers: tuple[Address, ...]
    #: None is `auto`: HTTP/3 first, and HTTP/2 when UDP gets nowhere.
    protocol: Carriage | None = None
    h2_dialect: str = AUTO
    tls: UpstreamTls = field(default_factory=UpstreamTls)


@dataclass(frozen=True, slots=True)
class Admin:
    address: Address


@dataclass(frozen=True, slots=True)
class Config:
    listeners: tuple[Listener, ...]
    #: Chosen by SNI. The first is the default.
    certificates: tuple[Certificate, ...]
    routes: tuple[Route, ...]
    upstreams: Mapping[str, Upstream]
    #: Off unless set, because it has no authentication.
    admin: Admin | None = None
    workers: int = 1
    timeouts: Timeouts = field(default_factory=Timeouts)
    limits: Limits = field(default_factory=Limits)
