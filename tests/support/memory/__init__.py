"""The harness in memory: whole gateways on a simulated network, with a fake clock.

    sim = Simulation("h2", "h3/draft-02").ask()
    sim.client.open(b"hello").finish()
    sim.conditions[sim.server.address].loss = 0.1
    sim.settle()
    assert sim.backend.accepted[0].data == b"hello"

A hop is named `h3`, `h3/DRAFT`, `h2`, `h2/DIALECT`, `websocket`, `websocket/h2` (RFC 8441),
`websocket/qmux-NN` or `http1`, and a backend's may be `auto`. In place of a hop, `raw_h2()` or
`raw_h3()` gives a scripted peer. `Simulation()` starts nothing, and leaves that to the methods that
it has from `Hosts`.

Tests of QUIC alone use the same network through `quic.QuicSimulation`.
"""

from tests.support.memory.apps import FIN, App
from tests.support.memory.http import HttpPeer
from tests.support.memory.network import BAD_LINK, LinkConditions
from tests.support.memory.scripted import raw_h2, raw_h3
from tests.support.memory.server import Server
from tests.support.memory.simulation import Simulation

__all__ = [
    "BAD_LINK",
    "FIN",
    "App",
    "HttpPeer",
    "LinkConditions",
    "Server",
    "Simulation",
    "raw_h2",
    "raw_h3",
]
