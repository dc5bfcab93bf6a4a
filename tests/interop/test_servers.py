"""`wtproxy probe` on each carriage, through the gateway, to every foreign server."""

import pytest

from tests.interop.catalogue import SERVERS, Peer
from tests.interop.testbed import OWN_DIALECTS, Testbed, hops, url
from tests.support.processes import run_probe


@pytest.mark.parametrize("carriage", ["h2", "h3"])
@pytest.mark.parametrize("server", SERVERS, ids=str)
def test_the_probe_reaches_a_server(testbed: Testbed, server: Peer, carriage: str) -> None:
    backend = testbed.server(server)
    gateway = testbed.gateway(backend, server.carriage, upstream_h2_dialect=server.h2_dialect)
    options = ["--via", carriage, "--h2-dialect", OWN_DIALECTS["h2"]]
    # An echo ends with FIN. test_pairs.py checks the echo of a server that sends none.
    if "fin" not in server.limits:
        options.append("--echo")

    status, report = run_probe(url(gateway), "--ca", testbed.certificates.ca, *options)

    assert (status, report["ok"]) == (0, True), report
    own_hop = (carriage, OWN_DIALECTS[carriage])
    assert (report["carriage"], report["dialect"]) == own_hop
    session = gateway.event("session")
    assert hops(session) == (own_hop, (server.carriage, server.dialect))
    assert (session["status"], session["outcome"], session["by"]) == ("200", "closed", "client")
