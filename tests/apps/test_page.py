"""The demo page in Chromium, which has no flag that bears on WebTransport or certificates."""

import signal
from functools import partial
from urllib.parse import urlsplit

import pytest
import trio

from tests.apps.visitor import Visitor
from wtproxy.apps import page_server
from wtproxy.config import Address
from wtproxy.net.sockets import bind_tcp
from wtproxy.wire.messages import Response

NATIVE = ["HTTP/3 over UDP", "draft-02"]
WEBSOCKET = ["WebSocket over TCP", "fails-components"]
TO_H2, TO_H3 = ["HTTP/2 over TCP", "draft-09"], ["HTTP/3 over UDP", "draft-15"]
MARKUP = '<img src=x onerror="alert(1)"><b>bold</b>'


@pytest.fixture(scope="module")
def visitor(tmp_path_factory):
    with Visitor(tmp_path_factory.mktemp("browser")) as visitor:
        yield visitor


def test_it_connects_by_hash_and_shows_the_path_echoes_and_plots(visitor, start_demo):
    demo, url = start_demo()
    visitor.command("Network.enable")
    visitor.command("Log.enable")
    visitor.open(url)

    assert visitor.path() == NATIVE + TO_H2
    visitor.try_everything()
    visitor.click("[name=upstream][value=h3]")
    assert visitor.path() == NATIVE + TO_H3
    visitor.try_everything()
    assert float(visitor.do("load").removesuffix(" MB there and back")) > 0
    for plot in ("#round-trip", "#throughput"):
        visitor.until(f"Number(document.querySelector('{plot} b').textContent) > 0")
        visitor.until(f"document.querySelector('{plot} .line')?.getBBox().height > 0")

    reported = [event["params"] for event in visitor.events]
    urls = {each.get("request", each).get("url") for each in reported} - {None}
    assert {urlsplit(each).hostname for each in urls} == {"127.0.0.1"}
    assert any(each.startswith("https://") for each in urls), "sessions are reported too"
    assert [each for each in reported if each.get("entry", {}).get("source") == "security"] == []

    demo.send_signal(signal.SIGINT)
    assert visitor.problem()[0] == "The session ended"
    assert demo.wait() == 0
    visitor.click("#retry")
    assert visitor.problem()[:2] == [
        "The demo is not running",
        "Start it with “wtproxy demo”, then connect again.",
    ]


def test_following_its_advice_makes_the_websocket_work(visitor, start_demo):
    visitor.open(start_demo()[1])
    visitor.path()

    visitor.click("[name=client][value=websocket]")
    title, advice, _ = visitor.problem()
    assert (title, "trust the certificate" in advice) == ("The WebSocket did not open", True)

    visitor.open(visitor.evaluate("document.querySelector('#trust[open] a').href"))
    visitor.until("document.querySelector('#proceed-link') !== null")  # Chromium's warning
    visitor.navigate(lambda: visitor.click("#proceed-link"))

    visitor.path()
    visitor.click("[name=client][value=native]")
    assert visitor.path() == NATIVE + TO_H2
    visitor.click("[name=client][value=websocket]")
    assert visitor.path() == WEBSOCKET + TO_H2
    visitor.try_everything()


class ClosesWithMarkup:
    def __init__(self, client):
        pass

    def on_session(self, session):
        session.handler = lambda event: session.close(9, MARKUP)
        session.answer(Response())


async def test_a_peers_text_stays_text(visitor, live):
    port, _ = live.serve(ClosesWithMarkup)
    service = page_server.PageService(Address("127.0.0.1", port), live.certificate, list)
    listening = bind_tcp(Address("127.0.0.1", 0))
    live.loop.spawn(partial(page_server.serve, live.loop, listening, service))

    def visit():
        visitor.open(f"http://127.0.0.1:{listening.getsockname()[1]}/")
        return visitor.problem()[2], visitor.texts("main img, #problem b")

    assert await trio.to_thread.run_sync(visit) == (f"Closed with code 9: {MARKUP}", [])
