"""A peer whose dialect SETTINGS do not reveal fails under `auto`, and the log says what to set."""

import pytest

from tests.interop import catalogue as peers
from tests.interop.catalogue import Peer
from tests.interop.testbed import Testbed, url
from tests.support.live import eventually
from tests.support.processes import run_probe


@pytest.mark.parametrize("client", [peers.NODE_CLIENT, peers.WEBTRANSPORT_PY_CLIENT], ids=str)
async def test_the_log_names_a_clients_dialect(testbed: Testbed, client: Peer) -> None:
    gateway = testbed.gateway(testbed.echo("h2"), "h2")

    # The session fails or stalls, and the hint comes with its end.
    with testbed.start_client(client, url(gateway), ["bidi"]):
        await eventually(
            lambda: (
                gateway.metric("wtproxy_sessions_total")
                or any(session["bytes_up"] for session in gateway.sessions())
            )
        )

    assert gateway.event("session")["hint"] == f"try h2_dialect: {client.dialect} on the listener"


@pytest.mark.parametrize("server", [peers.NODE_SERVER, peers.WEBTRANSPORT_PY_SERVER], ids=str)
def test_the_log_names_a_servers_dialect(testbed: Testbed, server: Peer) -> None:
    gateway = testbed.gateway(testbed.server(server), "h2")

    status, _ = run_probe(url(gateway), "--ca", testbed.certificates.ca, "--echo")

    assert status == 1
    gateway.wait_for(f"try h2_dialect: {server.dialect}")
