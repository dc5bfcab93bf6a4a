"""The demo page in Chromium, which has no flag that bears on WebTransport or certificates."""

import signal
from functools import partial
from urllib.parse import urlsplit

import pytest
import trio

from tests.apps.demo_browser import DemoBrowser
from wtproxy.apps import page_server
from wtproxy.config import Address
from wtproxy.net.sockets import bind_tcp
from wtproxy.wire.messages import Response

NATIVE = ["HTTP/3 over UDP", "draft-02"]
WEBSOCKET = ["WebSocket over TCP", "fails-components"]
TO_H2, TO_H3 = ["HTTP/2 over TCP", "draft-09"], ["HTTP/3 over UDP", "draft-15"]
MARKUP = '<img src=x onerror="alert(1)"><b>bold</b>'


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with DemoBrowser(tmp_path_factory.mktemp("browser")) as browser:
        yield browser


def test_it_connects_by_hash_and_shows_the_path_echoes_and_plots(browser, start_demo):
    demo, url = start_demo()
    browser.command("Network.enable")
    browser.command("Log.enable")
    browser.open(url)

    assert browser.path() == NATIVE + TO_H2
    browser.try_everything()
    browser.click("[name=upstream][value=h3]")
    assert browser.path() == NATIVE + TO_H3
    browser.try_everything()
    assert float(browser.do("load").removesuffix(" MB there and back")) > 0
    for plot in ("#round-trip", "#throughput"):
        browser.until(f"Number(document.querySelector('{plot} b').textContent) > 0")
        browser.until(f"document.querySelector('{plot} .line')?.getBBox().height > 0")

    reported = [event["params"] for event in browser.events]
    urls = {each.get("request", each).get("url") for each in reported} - {None}
    assert {urlsplit(each).hostname for each in urls} == {"127.0.0.1"}
    assert any(each.startswith("https://") for each in urls), "sessions are reported too"
    assert [each for each in reported if each.get("entry", {}).get("source") == "security"] == []

    demo.send_signal(signal.SIGINT)
    assert browser.problem()[0] == "The session ended"
    assert demo.wait() == 0
    browser.click("#retry")
    assert browser.problem()[:2] == [
        "The demo is not running",
        "Start it with “wtproxy demo”, then connect again.",
    ]


def test_following_its_advice_makes_the_websocket_work(browser, start_demo):
    browser.open(start_demo()[1])
    browser.path()

    browser.click("[name=client][value=websocket]")
    title, advice, _ = browser.problem()
    assert (title, "trust the certificate" in advice) == ("The WebSocket did not open", True)

    browser.open(browser.evaluate("document.querySelector('#trust[open] a').href"))
    browser.until("document.querySelector('#proceed-link') !== null")  # Chromium's warning
    browser.navigate(lambda: browser.click("#proceed-link"))

    browser.path()
    browser.click("[name=client][value=native]")
    assert browser.path() == NATIVE + TO_H2
    browser.click("[name=client][value=websocket]")
    assert browser.path() == WEBSOCKET + TO_H2
    browser.try_everything()


class ClosesWithMarkup:
    def __init__(self, client):
        pass

    def on_session(self, session):
        session.handler = lambda event: session.close(9, MARKUP)
        session.answer(Response())


async def test_a_peers_text_stays_text(browser, local):
    port, _ = local.serve(ClosesWithMarkup)
    service = page_server.PageService(Address("127.0.0.1", port), local.certificate, list)
    listening = bind_tcp(Address("127.0.0.1", 0))
    local.loop.spawn(partial(page_server.serve, local.loop, listening, service))

    def visit():
        browser.open(f"http://127.0.0.1:{listening.getsockname()[1]}/")
        return browser.problem()[2], browser.texts("main img, #problem b")

    assert await trio.to_thread.run_sync(visit) == (f"Closed with code 9: {MARKUP}", [])
