"""SIGHUP and renewed certificates, in a running gateway."""

import signal

import pytest

from tests.support import pki
from tests.support.live import eventually
from tests.support.site import upstream
from tests.support.stage import events
from wtproxy.config import UpstreamTls

WAYS = ["h3", "h2", "websocket"]
EXPIRY = "wtproxy_certificate_expiry_timestamp_seconds"


async def logs_another(gateway, event, action):
    count = len(events(gateway, event))
    action()
    return (await eventually(lambda: events(gateway, event)[count:]))[0]


async def reload(gateway, event="reloaded"):
    return await logs_another(gateway, event, lambda: gateway.send_signal(signal.SIGHUP))


async def test_a_reload_changes_routes_upstreams_limits_and_certificates_and_drops_nothing(
    site, stage, live
):
    old, new, authority = stage.witness(), stage.witness(), pki.Authority()
    gateway = site.gateway(upstreams={"app": upstream(old.port)})
    talks = [await live.session(gateway.port, way) for way in WAYS]
    kept = await live.connect(gateway.port, "h2")

    site.write(
        routes=[{"path": "/new", "upstream": "other"}],
        upstreams={"other": upstream(new.port, protocol="h2")},
        certificates=[pki.save(authority.issue("localhost", "rsa"), site.directory, "new")],
        limits={"sessions": 6},
        log={"format": "json"},
    )
    await reload(gateway)

    assert (await live.ask(kept, "/"))[1].status == 406
    assert (await live.ask(kept, "/new"))[1].status == 200
    live.tls = UpstreamTls(authority.root.decode(), "localhost")
    talks += [await live.session(gateway.port, way, "/new") for way in ("h3", "h2")]
    assert (len(old.requests), len(new.requests)) == (3, 3)
    assert (await live.ask(kept, "/new"))[1].status == 503
    for talk in talks:
        await talk.echo(100_000)
    assert gateway.metric("wtproxy_reloads_total", result="success") == 1
    assert gateway.lines[-1].startswith("{")


async def test_a_bad_file_changes_nothing_and_a_fixed_key_is_named(site, stage, live):
    upstreams = {"app": upstream(stage.witness().port)}
    gateway = site.gateway(upstreams=upstreams)
    talk = await live.session(gateway.port, "h3")

    path = site.write(upstreams=upstreams, routes=[{"path": "/only", "upstream": "ap"}])
    error = (await reload(gateway, "reload_failed"))["error"]
    assert 'routes[0].upstream: unknown upstream "ap"' in error
    path.unlink()
    assert "wtproxy.yaml" in (await reload(gateway, "reload_failed"))["error"]
    await (await live.session(gateway.port, "h2")).echo(10)
    assert gateway.metric("wtproxy_reloads_total", result="failure") == 2
    assert gateway.metric("wtproxy_last_reload_successful") == 0

    routes, listeners = [{"path": "/only", "upstream": "app"}], [{"address": "127.0.0.2:0"}]
    site.write(upstreams=upstreams, routes=routes, listeners=listeners, workers=2)
    await reload(gateway)
    assert gateway.event("restart_needed")["keys"] == "listeners,workers"
    assert (await live.ask(await live.connect(gateway.port, "h2")))[1].status == 406
    assert gateway.metric("wtproxy_last_reload_successful") == 1
    await talk.echo(10)


@pytest.mark.parametrize("how", ["rewritten", "relinked"])
async def test_renewed_files_are_picked_up_but_never_half_of_a_pair(site, stage, live, how):
    first, second = pki.Authority(), pki.Authority()
    for name, authority, days in ("first", first, 5), ("second", second, 90):
        (site.directory / name).mkdir()
        pki.save(authority.issue("localhost", days=days), site.directory / name, "own")
    (link := site.directory / "live").symlink_to("first")
    gateway = site.gateway(
        upstreams={"app": upstream(stage.witness().port)},
        certificates=[{"cert": "live/own.pem", "key": "live/own.key"}],
    )
    live.tls = UpstreamTls(first.root.decode(), "localhost")
    talk, expiry = await live.session(gateway.port, "h3"), gateway.metric(EXPIRY)

    def copy(name):
        (link / name).write_bytes((site.directory / "second" / name).read_bytes())

    def relink():  # as Kubernetes and certbot do
        (site.directory / "next").symlink_to("second")
        (site.directory / "next").replace(link)

    if how == "rewritten":
        await logs_another(gateway, "reload_failed", lambda: copy("own.pem"))
        await live.session(gateway.port, "h2")
    finish = relink if how == "relinked" else lambda: copy("own.key")
    await logs_another(gateway, "certificates_renewed", finish)

    live.tls = UpstreamTls(second.root.decode(), "localhost")
    for way in "h3", "h2":
        await live.session(gateway.port, way)
    await talk.echo(10)
    assert round((gateway.metric(EXPIRY) - expiry) / 86400) == 85
    assert gateway.metric("wtproxy_last_reload_successful") == 1
