"""The peers with no gateway between them.

The pairs that work are the control: if one fails, the fault is in a driver or a peer.
"""

import pytest

from tests.interop import catalogue as peers
from tests.interop.catalogue import Peer, echo_checks
from tests.interop.drivers import start_server, url
from tests.support.real import Deployment


@pytest.mark.parametrize(
    ("client", "server"),
    [
        (peers.CHROMIUM, peers.AIOQUIC_SERVER),
        (peers.FIREFOX, peers.AIOQUIC_SERVER),
        (peers.AIOQUIC_CLIENT, peers.AIOQUIC_SERVER),
        (peers.PYWEBTRANSPORT_CLIENT, peers.PYWEBTRANSPORT_SERVER),
        (peers.DENO_CLIENT, peers.DENO_SERVER),
        (peers.NODE_CLIENT, peers.NODE_SERVER),
        (peers.WEBTRANSPORT_PY_CLIENT, peers.WEBTRANSPORT_PY_SERVER),
    ],
    ids=str,
)
def test_a_pair_of_one_dialect_echoes(
    deployment: Deployment, run_client, client: Peer, server: Peer
) -> None:
    backend = start_server(deployment, server)

    result = run_client(client, url(backend), [*echo_checks(client, server), "close"])

    assert result.errors == {}
    if "close_code" not in {*client.limits, *server.limits}:
        assert backend.event("closed") == {"code": 42, "reason": "bye"}


@pytest.mark.parametrize(
    ("client", "server", "failing_check"),
    [
        (peers.CHROMIUM, peers.PYWEBTRANSPORT_SERVER, "ready"),  # no draft in common
        (peers.CHROMIUM, peers.NODE_SERVER, "ready"),  # no carriage in common
        (peers.NODE_CLIENT, peers.AIOQUIC_SERVER, "ready"),  # likewise
        (peers.WEBTRANSPORT_PY_CLIENT, peers.NODE_SERVER, "bidi"),  # stream 0 crashes the server
    ],
    ids=str,
)
def test_a_mixed_pair_fails(
    deployment: Deployment, run_client, client: Peer, server: Peer, failing_check: str
) -> None:
    result = run_client(client, url(start_server(deployment, server)), ["bidi"])

    assert list(result.errors) == [failing_check]
