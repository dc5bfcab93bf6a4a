"""A running gateway between a client and a backend, on every pair of carriages."""

import pytest

from tests.support.real import eventually, upstream

CARRIAGES = ["h3", "h2", "websocket"]


@pytest.mark.parametrize("backend", CARRIAGES)
@pytest.mark.parametrize("client", CARRIAGES)
async def test_a_session_echoes_and_each_byte_is_counted_once(deployment, local, client, backend):
    port, _ = local.serve()
    gateway = deployment.gateway(upstreams={"app": upstream(port, protocol=backend)})

    probe = await local.session(gateway.port, client)
    await probe.echo(300_000)
    await probe.echo(50_000, unidirectional=True)
    await probe.echo_datagram(1200)
    probe.session.close(42, "bye")

    labels = {"route": "/", "client": client, "upstream": backend, "outcome": "closed"}
    assert await eventually(lambda: gateway.metric("wtproxy_sessions_total", **labels)) == 1
    for direction in ("to_upstream", "to_client"):
        assert gateway.metric("wtproxy_stream_bytes_total", direction=direction) == 350_000
    assert gateway.metric("wtproxy_sessions_active") == 0
    assert gateway.metric("wtproxy_buffered_bytes") == 0
    line = gateway.event("session")
    assert (line["by"], line["code"], line["reason"]) == ("client", "42", "bye")
