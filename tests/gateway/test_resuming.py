"""What the gateway keeps of a backend from one QUIC connection to the next."""

from dataclasses import replace

from tests.gateway.farm import Farm
from wtproxy.config.devcert import make_certificate
from wtproxy.ops.snapshot import take_snapshot


def handshakes(farm):
    """The kinds of handshake that the gateway has had with its backends, after one more."""
    for connection in list(farm.gateway.upstream_connections):
        connection.close()
    farm.world.settle()
    status = farm.ask().response.status
    farm.world.settle()
    counts = take_snapshot(farm.gateway)["wtproxy_quic_handshakes_total"]
    return status, counts["upstream", "full"], counts["upstream", "resumed"]


def test_each_backend_is_resumed_with_its_own_tickets():
    farm = Farm(2, "h3")
    assert [handshakes(farm)[1:] for _ in range(4)] == [(1, 0), (2, 0), (2, 1), (2, 2)]


def test_a_reload_forgets_tickets_and_verdicts():
    farm = Farm(1, "h3")
    handshakes(farm)
    farm.reconfigure()
    assert [handshakes(farm), handshakes(farm)] == [(200, 2, 0), (200, 2, 1)]
    farm.reconfigure(tls=replace(farm.world.tls, ca=make_certificate().chain_pem.decode()))
    assert handshakes(farm) == (502, 2, 1)
