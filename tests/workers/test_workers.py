"""Several workers on one port."""

import os
import signal
import socket

import pytest
import trio

from tests.support.live import PATIENCE, eventually
from tests.support.nat import Nat
from tests.support.processes import log_fields
from tests.support.site import upstream
from wtproxy.apps.checks import CheckFailed
from wtproxy.session import events

WORKERS = 3


@pytest.fixture
async def backend(live):
    return live.serve()[0]


@pytest.fixture
async def gateway(site, backend):
    return site.gateway(upstreams={"app": upstream(backend)}, workers=WORKERS)


async def one_on_each(live, gateway, carriage):
    """Return an open session for each worker, by its number."""
    found = {}
    for count in range(200):
        talk = await live.session(gateway.port, carriage, path := f"/{carriage}/{count}")
        worker = next(s["worker"] for s in gateway.sessions() if s["path"] == path)
        if found.setdefault(worker, talk) is not talk:
            talk.session.close()
        if len(found) == WORKERS:
            await eventually(
                lambda: sum(carriage in s["path"] for s in gateway.sessions()) == WORKERS
            )
            return found
    raise AssertionError(f"only workers {set(found)} got a session")


def pids(gateway, worker):
    starts = filter(None, (log_fields(line, "worker_started") for line in gateway.lines))
    return [int(start["pid"]) for start in starts if start["worker"] == str(worker)]


@pytest.mark.parametrize("carriage", ["h3", "h2"])
async def test_every_worker_serves_and_the_metrics_cover_them_all(live, gateway, carriage):
    for talk in (await one_on_each(live, gateway, carriage)).values():
        await talk.echo(1000)

    assert gateway.metric("wtproxy_workers") == WORKERS
    assert gateway.metric("wtproxy_sessions_active") == WORKERS
    assert gateway.metric("wtproxy_stream_bytes_total", direction="to_client") == WORKERS * 1000
    assert gateway.metric("wtproxy_upstream_healthy") == 1


async def test_a_connection_stays_with_its_worker_when_its_address_changes(live, gateway):
    nat = Nat(live.loop, gateway.port)
    talk = await live.session(await nat.start(), "h3")
    # If the address chose the worker, all ten would match once in 59,049 runs.
    with trio.fail_after(2 * PATIENCE):
        for _ in range(10):
            await nat.rebind()
            await talk.echo(5000)
    assert len(gateway.sessions()) == 1


async def test_a_killed_worker_is_replaced_and_the_others_do_not_notice(live, gateway):
    talks = [await one_on_each(live, gateway, carriage) for carriage in ("h3", "h2")]
    for by_worker in talks:
        for talk in by_worker.values():
            await talk.echo(1000)
    counted = gateway.metric("wtproxy_stream_bytes_total")

    os.kill(pids(gateway, 0)[0], signal.SIGKILL)

    await eventually(lambda: gateway.event("worker_died", worker="0"))
    assert gateway.metric("wtproxy_stream_bytes_total") == counted
    await eventually(lambda: len(pids(gateway, 0)) == 2)
    for by_worker in talks:
        # Its clients are told, by a stateless reset on QUIC, and need not wait for a timeout.
        with pytest.raises(CheckFailed, match=r"stateless reset|closed|reset by peer"):
            await by_worker.pop(0).echo(1000)
        for talk in by_worker.values():
            await talk.echo(1000)
            talk.session.close()
    await eventually(lambda: not gateway.sessions())
    assert gateway.metric("wtproxy_stream_bytes_total") == counted + 2 * 2 * 2 * 1000
    assert gateway.metric("wtproxy_worker_restarts_total") == 1
    await (await one_on_each(live, gateway, "h3"))[0].echo(1000)


async def test_a_reload_reaches_every_worker_and_a_later_replacement(site, live, backend, gateway):
    before = await one_on_each(live, gateway, "h2")
    keys = {"upstreams": {"app": upstream(backend)}, "workers": WORKERS}
    path = site.write(routes=[{"upstream": "app", "name": "new"}], **keys)
    gateway.send_signal(signal.SIGHUP)
    await eventually(lambda: gateway.event("reloaded"))
    for talk in before.values():
        await talk.echo(1000)
        talk.session.close()

    path.write_text("a file that no worker may read")
    os.kill(pids(gateway, 1)[0], signal.SIGKILL)
    await eventually(lambda: len(pids(gateway, 1)) == 2 and not gateway.sessions())

    await one_on_each(live, gateway, "h3")
    assert [session["route"] for session in gateway.sessions()] == ["new"] * WORKERS


async def test_a_drain_waits_for_the_last_session_of_any_worker(live, gateway):
    talks = list((await one_on_each(live, gateway, "h3")).values())

    os.killpg(gateway.pid, signal.SIGTERM)  # as systemd does by default

    for talk in talks:
        while await talk.next() != events.Draining():
            pass
    await eventually(lambda: refuses_tcp(gateway.port))
    for talk in talks:
        assert gateway.get("/readyz")[0] == 503
        await talk.echo(1000)
        talk.session.close()
    assert await trio.to_thread.run_sync(gateway.wait) == 0
    assert "worker_died" not in gateway.output


async def test_a_second_signal_ends_every_worker(live, gateway):
    talks = await one_on_each(live, gateway, "h3")
    gateway.send_signal(signal.SIGTERM)
    await eventually(lambda: gateway.event("draining"))
    gateway.send_signal(signal.SIGTERM)

    assert await trio.to_thread.run_sync(gateway.wait, 20) == 0
    for talk in talks.values():
        with pytest.raises(CheckFailed):
            await talk.echo(1)
    assert gateway.output.count('outcome=aborted by=gateway error="the gateway stopped"') == WORKERS


async def test_workers_free_the_port_when_the_supervisor_is_killed(gateway):
    gateway.send_signal(signal.SIGKILL)
    assert await eventually(lambda: refuses_tcp(gateway.port))


def test_auto_is_one_worker_for_each_cpu(site):
    gateway = site.gateway(upstreams={"app": upstream(1)}, workers="auto")
    assert gateway.metric("wtproxy_workers") == len(os.sched_getaffinity(0))


def refuses_tcp(port):
    with socket.socket() as sock:
        return sock.connect_ex(("127.0.0.1", port)) != 0
