"""A quiet session outlasts a path that is down for less than the idle timeout allows."""

import pytest

from tests.support.memory import Simulation
from tests.support.memory.quic_peers import SERVER


@pytest.mark.parametrize("side", ["client", "server"])
@pytest.mark.parametrize("latency", [0.001, 0.045, 0.15])
@pytest.mark.parametrize("end", [23.9, 26, 28.5])
def test_a_probe_reaches_a_silent_peer_before_its_idle_timeout(sim, side, latency, end):
    sim.conditions[SERVER].latency = latency
    if side == "client":
        ours, stock = sim.pair(client="ours", server="stock")
    else:
        stock, ours = sim.pair()
    start = ours.connection.heard_at
    sim.run(start + 14.9 - sim.now)
    sim.conditions[SERVER].loss = 1
    sim.later(0.1, ours.connection.ping)
    sim.run(end - 14.9)
    sim.conditions[SERVER].loss = 0
    sim.run(32 - end)
    assert ours.connection.heard_at > start + end
    assert ours.failure is None
    assert stock.engine._close_event is None


@pytest.mark.parametrize(("start", "end"), [(14.9, 23.9), (14.9, 40), (1, 28), (29, 54)])
def test_a_session_survives_an_outage_of_both_hops(start, end):
    sim = Simulation("h3", "h3").ask()
    for link in sim.conditions.values():
        link.latency = 0.045
    for loss, seconds in (0, start), (1, end - start), (0, 40):
        for link in sim.conditions.values():
            link.loss = loss
        sim.run(seconds)
    sim.client.open(b"still there?")
    sim.settle()
    assert sim.backend.accepted[0].data == b"still there?"
