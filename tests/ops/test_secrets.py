"""Values from the environment in a running gateway."""

import pytest

from tests.support.real import events, eventually, run_wtproxy, upstream
from wtproxy.config.references import Redactor
from wtproxy.ops import metrics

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


def test_an_address_that_cannot_be_bound_is_not_shown(deployment):
    (deployment.directory / "address").write_text("192.0.2.77:4433")
    path = deployment.write(
        listeners=[{"address": "${file:address}"}], upstreams={"app": upstream(1)}
    )
    status, command = run_wtproxy("run", path)
    assert status == 1
    assert "${file:address}" in command.output
    assert "192.0.2.77" not in command.output


def test_series_that_hiding_makes_alike_are_added_up():
    redact = Redactor(dict.fromkeys(("before-a-reload", "after-a-reload"), "${file:name}"))
    counts = {
        ("before-a-reload", "h3", "h3", "closed"): 2,
        ("after-a-reload", "h3", "h3", "closed"): 1,
    }
    text = metrics.render({"wtproxy_sessions_total": counts}, redact).decode()
    assert 'route="${file:name}",upstream="h3"} 3.0' in text
