"""Finds the port to which the redirect port sends its clients."""

from wtproxy.config import Config
from wtproxy.gateway.gateway import Gateway
from wtproxy.ops.workers import Workers

HTTPS_PORT = 443


async def find(config: Config, workers: Workers) -> int | None:
    """443 if a TCP listener has it, or else the first one's. None while no worker can tell."""
    listeners = [each for each in config.listeners if each.has_tcp] or config.listeners
    ports = [each.address.port for each in listeners]
    if HTTPS_PORT in ports:
        return HTTPS_PORT
    return ports[0] or next(iter((await workers.ask(_bound_port)).values()), None)


async def _bound_port(gateway: Gateway) -> int | None:
    return next(iter(gateway.acceptor.tcp_ports), None)
