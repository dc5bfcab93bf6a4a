"""A running gateway between a client and a backend, on every pair of carriages."""

import pytest

from tests.support.live import eventually
from tests.support.site import upstream

CARRIAGES = ["h3", "h2", "websocket"]


@pytest.mark.parametrize("backend", CARRIAGES)
@pytest.mark.parametrize("client", CARRIAGES)
async def test_a_session_echoes_and_each_byte_is_counted_once(site, live, client, backend):
    port, _ = live.serve()
    gateway = site.gateway(upstreams={"app": upstream(port, protocol=backend)})

    talk = await live.session(gateway.port, client)
    await talk.echo(300_000)
    await talk.echo(50_000, unidirectional=True)
    await talk.echo_datagram(1200)
    talk.session.close(42, "bye")

    labels = {"route": "/", "client": client, "upstream": backend, "outcome": "closed"}
    assert await eventually(lambda: gateway.metric("wtproxy_sessions_total", **labels)) == 1
    for direction in ("to_upstream", "to_client"):
        assert gateway.metric("wtproxy_stream_bytes_total", direction=direction) == 350_000
    assert gateway.metric("wtproxy_sessions_active") == 0
    assert gateway.metric("wtproxy_buffered_bytes") == 0
    line = gateway.event("session")
    assert (line["by"], line["code"], line["reason"]) == ("client", "42", "bye")
