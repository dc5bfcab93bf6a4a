"""A gateway before two echo backends, all in this process, and the proof that each path works."""

from collections.abc import Iterator
from dataclasses import dataclass

from wtproxy.apps.echo import EchoService
from wtproxy.apps.probe import Plan
from wtproxy.config import Address, Certificate, Config, Listener, Route, Upstream, UpstreamTls, Way
from wtproxy.net.listening import Listening
from wtproxy.net.loop import Loop
from wtproxy.net.reception import Reception
from wtproxy.net.sockets import bind
from wtproxy.session.context import Context
from wtproxy.wire.dialects import Carriage
from wtproxy.wire.messages import Request

_BACKENDS = (Carriage.H3, Carriage.H2)
_ANY_PORT = Address("127.0.0.1", 0)


def start_backends(loop: Loop, certificate: Certificate, listen: Address) -> Config:
    """Start an echo backend on each carriage, and return a gateway's configuration for them."""
    reception = Reception(Context(loop.scheduler), [certificate], EchoService)
    upstreams = {}
    for carriage in _BACKENDS:
        bound = bind(Listener(_ANY_PORT, (carriage,)))
        Listening(loop, reception, bound)
        upstreams[carriage.value] = Upstream(
            (bound.address,), Way(carriage), tls=_trusting(certificate)
        )
    routes = [Route(name, path=f"/{name}", name=name, strip_prefix=True) for name in upstreams]
    return Config((Listener(listen),), (certificate,), tuple(routes), upstreams)


@dataclass(frozen=True, slots=True)
class Path:
    client: Carriage
    upstream: Carriage
    plan: Plan


def paths(gateway: Address, certificate: Certificate) -> Iterator[Path]:
    for client in Carriage:
        for upstream in _BACKENDS:
            request = Request(str(gateway).encode(), f"/{upstream}".encode())
            plan = Plan(gateway, request, _trusting(certificate), [Way(client)], echo=True)
            yield Path(client, upstream, plan)


def _trusting(certificate: Certificate) -> UpstreamTls:
    return UpstreamTls(certificate.chain_pem.decode(), "localhost")
