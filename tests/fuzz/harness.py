"""What fuzz targets share: their registry, and a gateway in memory that must come to no harm."""

import logging
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass

from tests.support.sim import World
from wtproxy.log import logger

#: Divides an input into pieces that arrive one after another.
CUT = b"\xfe\xfe"
_MOST_PIECES = 16


@dataclass(frozen=True)
class Target:
    run: Callable[[bytes], None]
    #: Inputs that reach deep, for the fuzzer to start from.
    seeds: tuple[bytes, ...]


TARGETS = {}


def target(*seeds):
    def register(run):
        TARGETS[run.__name__] = Target(run, seeds)
        return run

    return register


def choose(data, options):
    """Return the option that the first byte picks, and the rest."""
    return options[(data[0] if data else 0) % len(options)], data[1:]


def pieces(data):
    return [piece for piece in data.split(CUT, _MOST_PIECES) if piece]


@contextmanager
def gateway_under_attack(client_hop, backend_hop):
    """Yield a world, a gateway and a backend. Afterwards they must work, and hold nothing."""
    bugs = []

    class Collector(logging.Handler):
        def emit(self, record):
            bugs.extend(record.exc_info[1:2] if record.exc_info else ())

    logger.addHandler(collector := Collector())
    try:
        world = World()
        backend = world.backend(backend_hop)
        gateway = world.gateway(world.upstream(backend.address, backend_hop), client_hop)
        yield world, gateway, backend
        world.settle()
        if not bugs:
            _check_recovery(world, gateway, backend)
    finally:
        logger.removeHandler(collector)
        if bugs:
            raise bugs[0]


def _check_recovery(world, gateway, backend):
    for connection in (*gateway.acceptor.connections, *gateway.upstream_connections):
        connection.close()
    world.settle()
    assert (gateway.visits, gateway.fetches) == (set(), set())
    assert gateway.context.counters.buffered == 0
    link = world.join(backend, gateway.address, "websocket")
    link.client.open(b"still there?")
    world.settle()
    assert link.backend.accepted[0].data == b"still there?"
