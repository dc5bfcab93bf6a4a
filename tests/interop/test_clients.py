"""Every foreign client, through the gateway, to `wtproxy echo` on each carriage."""

import pytest

from tests.interop.catalogue import CLIENTS, Peer, echo_checks
from tests.interop.drivers import (
    OWN_DIALECTS,
    hops,
    start_echo,
    start_gateway,
    url,
)
from tests.support.real import Deployment


@pytest.mark.parametrize("carriage", ["h2", "h3"])
@pytest.mark.parametrize("client", CLIENTS, ids=str)
def test_a_client_reaches_the_echo_backend(
    deployment: Deployment, run_client, client: Peer, carriage: str
) -> None:
    backend = start_echo(deployment, carriage)
    gateway = start_gateway(deployment, backend, carriage, client_h2_dialect=client.h2_dialect)

    result = run_client(client, url(gateway), [*echo_checks(client), "close"])

    assert result.errors == {}
    session = gateway.event("session")
    assert hops(session) == ((client.carriage, client.dialect), (carriage, OWN_DIALECTS[carriage]))
    at_backend = backend.event("session")
    if "clean_close" not in client.limits:
        assert (session["outcome"], session["by"]) == ("closed", "client")
        assert at_backend["outcome"] == "closed"
    if "close_code" not in client.limits:
        assert (session["code"], session["reason"]) == ("42", "bye")
        assert (at_backend["code"], at_backend["reason"]) == ("42", "bye")
