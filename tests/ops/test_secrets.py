"""Values from the environment in a running gateway."""

import pytest

from tests.support.real import events, eventually, upstream

NAME = "a-name-that-is-secret"


@pytest.mark.parametrize("workers", [1, 2])
async def test_no_log_line_or_admin_route_shows_one(deployment, local, workers):
    backend = deployment.backend()
    server = f"127.0.0.1:{backend.port}"
    gateway = deployment.gateway(
        env={"NAME": NAME, "SERVER": server},
        workers=workers,
        routes=[{"upstream": "app", "name": "${env:NAME}"}],
        upstreams={"app": upstream(servers=["${env:SERVER}"])},
    )
    probe = await local.session(gateway.port, "h3")
    await probe.echo(1)
    shown = [gateway.get(path)[1] for path in ("/sessions", "/upstreams")]
    probe.session.close(0, "")
    await eventually(lambda: events(gateway, "session"))
    for text in *shown, gateway.get("/metrics")[1], gateway.output:
        assert "${env:SERVER}" in text
        assert server not in text
        assert NAME not in text
