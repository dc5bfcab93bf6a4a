"""What Pebble cannot show, with a scripted authority: its advice, its faults, and the lock."""

import json
import ssl
import threading
import time
from contextlib import asynccontextmanager
from dataclasses import replace
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import trio

from tests.acme.pebble import DOMAIN, ENV, store, write_without_certificates
from tests.support.real import eventually, upstream
from wtproxy import config
from wtproxy.config.devcert import make_certificate
from wtproxy.config.pem import Role
from wtproxy.ops.acme import manager
from wtproxy.ops.acme.serving import with_stored
from wtproxy.ops.acme.storage import Storage
from wtproxy.ops.logs import LogHandler
from wtproxy.ops.reloading import Reloader

LIMITED = {"type": "urn:ietf:params:acme:error:rateLimited", "detail": "too many"}


class Handler(BaseHTTPRequestHandler):
    def answer(self):
        self.rfile.read(int(self.headers.get("content-length", 0)))
        self.server.asked.append(route := self.path.split("/")[1])
        status, fields, body = self.server.answers[route]
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for field in {"replay-nonce": "AAAA", "content-length": len(body), **fields}.items():
            self.send_header(*field)
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_HEAD = do_POST = answer


@pytest.fixture
def authority(deployment, monkeypatch):
    """`answers` has the status, fields and body for each first segment of a path."""
    for variable in ENV.items():
        monkeypatch.setenv(*variable)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(deployment.cert, deployment.key)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        base = f"https://127.0.0.1:{server.server_port}"
        directory = {each: f"{base}/{each}" for each in ("newNonce", "newAccount", "renewalInfo")}
        server.asked = []
        server.answers = {
            "dir": (200, {}, directory),
            "newNonce": (200, {}, b""),
            "newAccount": (429, {}, LIMITED),
        }
        acme = {"domains": [DOMAIN], "agree_to_terms": True, "storage": "state", "ca": "ca.pem"}
        (deployment.directory / "ca.pem").write_bytes(deployment.cert.read_bytes())
        path = write_without_certificates(
            deployment, upstreams={"app": upstream(1)}, acme=acme | {"directory": f"{base}/dir"}
        )
        server.load = lambda: with_stored(config.load(path), path)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


class Workers:
    async def configure(self, _):
        pass


@asynccontextmanager
async def watching(authority):
    reloader = Reloader(authority.load().config, authority.load, Workers(), LogHandler())
    async with trio.open_nursery() as nursery:
        nursery.start_soon(reloader.watch_certificates)
        yield reloader
        nursery.cancel_scope.cancel()


async def failures(logged, count=1):
    def found():
        return [fields for event, fields in logged if event == "acme_failed"]

    await eventually(lambda: len(found()) >= count)
    return found()


@pytest.mark.parametrize("form", [str, lambda wait: formatdate(time.time() + wait, usegmt=True)])
async def test_retry_after_is_honoured_even_across_a_reload(authority, logged, form):
    authority.answers["newAccount"] = 429, {"retry-after": form(7200)}, LIMITED
    async with watching(authority) as reloader:
        (failure,) = await failures(logged)
        await reloader.reload()
        await trio.sleep(0.3)
    assert 7100 < int(failure["retry"].removesuffix("s")) <= 7200
    assert "rate limits" in failure["check"]
    assert authority.asked == ["dir", "newNonce", "newAccount"]


async def test_a_reload_tries_again_at_once_and_the_wait_doubles(authority, logged):
    async with watching(authority) as reloader:
        await failures(logged)
        await reloader.reload()
        assert 120 <= int((await failures(logged, 2))[1]["retry"].removesuffix("s")) <= 150


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        ((400, {}, {"detail": "a\nforged \x1b[0m" + "x" * 9999}), "a\nforged \x1b[0mxx"),
        ((200, {}, b"<html>"), "Unexpected response Content-Type"),
        ((200, {}, [1]), "TypeError"),
        ((200, {}, b" " * (2 << 20)), "larger than 1 MiB"),
        ((302, {"location": "http://127.0.0.1:1/"}, b""), "No connection adapters"),
    ],
    ids=["text", "html", "list", "large", "plain"],
)
async def test_a_strange_answer_is_a_failure_of_bounded_length(authority, logged, answer, expected):
    authority.answers["dir"] = answer
    async with watching(authority):
        (failure,) = await failures(logged)
    assert expected in str(failure["error"])
    assert len(str(failure["error"])) <= 600
    assert "is an ACME directory" in failure["check"]


async def test_only_ca_is_trusted(authority, deployment, logged, monkeypatch):
    for name in "REQUESTS_CA_BUNDLE", "SSL_CERT_FILE":
        monkeypatch.setenv(name, str(deployment.cert))
    (deployment.directory / "ca.pem").write_bytes(make_certificate().chain_pem)
    async with watching(authority):
        (failure,) = await failures(logged)
    assert ("acme.ca" in failure["check"], authority.asked) == (True, [])


@pytest.mark.parametrize(("year", "orders"), [(2001, True), (2999, False)])
async def test_the_authority_can_bring_a_renewal_forward(authority, logged, year, orders):
    window = {"start": f"{year}-01-01T00:00:00Z", "end": f"{year}-01-02T00:00:00Z"}
    authority.answers["renewalInfo"] = 200, {}, {"suggestedWindow": window}
    store(authority.load().config.acme, make_certificate([DOMAIN]))
    async with watching(authority):
        await eventually(lambda: "renewalInfo" in authority.asked)
        await failures(logged, int(orders))
        await trio.sleep(0.3)
    assert ("newAccount" in authority.asked) == orders


async def test_it_waits_for_another_s_order_and_serves_that(authority, monkeypatch):
    tries, lock = [], Storage.lock
    other, certificate = Storage(authority.load().config.acme), make_certificate([DOMAIN])
    held = other.lock()
    monkeypatch.setattr(manager.Storage, "lock", lambda self: tries.append(1) or lock(self))
    async with watching(authority) as reloader:
        with held:
            await eventually(lambda: len(tries) >= 2)
            other.account_key()
            other.save(certificate)
        await eventually(lambda: reloader.config.certificates[0].chain == certificate.chain)
    assert "newAccount" not in authority.asked


async def test_cancelling_an_order_frees_the_lock_and_is_no_failure(authority, logged):
    storage, asked, go_on = Storage(authority.load().config.acme), trio.Event(), threading.Event()
    token = trio.lowlevel.current_trio_token()

    class Stalling(list):
        def append(self, route):
            super().append(route)
            token.run_sync_soon(asked.set)
            go_on.wait(30)

    authority.asked = Stalling()
    async with watching(authority):
        await asked.wait()
        assert storage.lock() is None
    storage.lock().close()
    go_on.set()
    await trio.sleep(0.3)
    assert (authority.asked, logged) == (["dir"], [])


async def test_a_certificate_that_cannot_be_stored_is_still_renewed(authority, logged, monkeypatch):
    issued = []

    async def order(*_):
        issued.append(replace(make_certificate([DOMAIN]), role=Role.ISSUED))
        return issued[-1]

    # Without the order's `account_key`, the directory to save it in is missing.
    monkeypatch.setattr(manager.Manager, "_order", order)
    async with watching(authority) as reloader:
        await failures(logged)
        await reloader.reload()
        await failures(logged, 2)
        assert len(issued) == 1
        monkeypatch.setattr(manager.schedule, "renewal_time", lambda _: time.time() - 1)
        await reloader.reload()
        await failures(logged, 3)
        assert len(issued) == 2
        assert reloader.config.certificates[0].chain == issued[1].chain
