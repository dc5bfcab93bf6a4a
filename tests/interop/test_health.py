"""The default health check, and stray requests, before servers that others wrote."""

import http.client
import ssl

import pytest

from tests.interop.catalogue import SERVERS
from tests.interop.drivers import start_server
from tests.support.real import events, run_probe, upstream, wait_until


@pytest.mark.parametrize("server", SERVERS, ids=str)
def test_a_healthy_server_passes_its_checks_whatever_is_asked_of_it(deployment, server):
    app = upstream(
        start_server(deployment, server).port,
        protocol=server.carriage,
        h2_dialect=server.h2_dialect,
        tls={"ca": str(deployment.ca), "server_name": "localhost"},
        health={"active": True, "failures": 1, "interval": "50ms"},
    )
    timeouts = {"response": "200ms", "connect": "2s"}
    gateway = deployment.gateway(upstreams={"app": app}, timeouts=timeouts)
    trust = ssl.create_default_context(cafile=deployment.ca)
    for _ in range(3):
        connection = http.client.HTTPSConnection("127.0.0.1", gateway.port, context=trust)
        connection.request("GET", "/")
        connection.getresponse()
        connection.close()
    wait_until(lambda: len(events(gateway, "request")) == 3, gateway)
    assert run_probe(f"https://127.0.0.1:{gateway.port}/", "--ca", deployment.ca)[0] == 0
    assert events(gateway, "server_ejected") == []
