"""A gateway between two ends, each an `App` on a named hop or a scripted peer."""

from dataclasses import dataclass, field

import pytest

from tests.support import sim_raw as raw
from tests.support.sim import World
from tests.support.sim_raw_h2 import RawH2
from tests.support.sim_raw_h3 import RawH3
from wtproxy.core.limits import KIB, Limits
from wtproxy.wire.messages import Response

SMALL = Limits(stream_window=8 * KIB, session_window=32 * KIB, streams=8)


@dataclass
class Script:
    """`hop` is how the gateway is configured for this peer."""

    kind: type
    hop: str
    options: dict = field(default_factory=dict)


def raw_h2(dialect="auto", **options):
    return Script(RawH2, f"h2/{dialect}", options)


def raw_h3(**options):
    return Script(RawH3, "h3", options)


both_versions = pytest.mark.parametrize("script", [raw_h2, raw_h3])
other_hop = pytest.mark.parametrize("other", ["h3", "h2"])


def _hop(end):
    return end.hop if isinstance(end, Script) else end


class Rig:
    """The client is connected, and has asked for nothing. `keys` are those of `Config`."""

    def __init__(self, client, backend, *, ends=None, **keys):
        self.world = world = World()
        self._ends = ends
        if isinstance(backend, Script):
            self.backend_address, self.backends = world.address(), []
            backend.kind.listen(world, self.backend_address, self.backends, **backend.options)
        else:
            self.server = world.backend(backend, limits=ends)
            self.backend_address, self.backends = self.server.address, self.server.apps
        upstream = world.upstream(self.backend_address, _hop(backend))
        self.gateway = world.gateway(upstream, _hop(client), **keys)
        self.counters = self.gateway.context.counters
        if isinstance(client, Script):
            self.client = client.kind(world, True, **client.options)
            self.client.dial(self.gateway.address)
            self.connection = None
            world.settle()
        else:
            self.connection = world.connect(self.gateway.address, client, limits=ends)

    @property
    def backend(self):
        return self.backends[-1]

    def ask(self, *fields, offer=(), **pseudo):
        """Ask for a session, and let everything settle."""
        if self.connection:
            encoded = [(name.encode(), value.encode()) for name, value in fields]
            path = pseudo.get("path", "/").encode()
            self.client = self.world.ask(self.connection, path, encoded, offer, wait=False)
        else:
            self.client.request(raw.connect(*fields, **pseudo))
        self.settle()
        return self

    def answer(self, response=None):
        """For an `App` backend whose server gives no response by itself."""
        self.backend.session.answer(response or Response())
        self.settle()

    def settle(self):
        self.world.settle()

    def facing(self, near_is_client):
        """Name the ends `near` and `far`, for a rule that holds from either."""
        pair = self.client, self.backend
        self.near, self.far = pair if near_is_client else reversed(pair)
        hops = [self.world.weather[each] for each in (self.gateway.address, self.backend_address)]
        self.near_weather, self.far_weather = hops if near_is_client else reversed(hops)
        return self


def undecided(client, backend, **keys):
    """Its backend answers only when told to."""
    rig = Rig(client, backend, **keys)
    rig.server.response = None
    return rig
