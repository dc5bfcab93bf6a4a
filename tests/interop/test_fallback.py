"""How a page gets in over a WebSocket, and the manual's lines that decide when it does."""

import json

import pytest

from tests.interop import runtimes
from tests.interop.catalogue import (
    AIOQUIC_SERVER,
    BROWSERS,
    CHROMIUM_PONYFILL,
    PONYFILLS,
    Peer,
    echo_checks,
)
from tests.interop.drivers import hops, start_gateway, start_server, url
from tests.interop.pages import CHECK_TIMEOUT
from tests.support.real import Deployment, Gateway

WEBSOCKET_TO_H3 = (("websocket", "fails-components"), ("h3", "draft-02"))


def connections(gateway: Gateway, protocol: str) -> float:
    return gateway.metric("wtproxy_connections_total", side="client", protocol=protocol)


def test_chromium_upgrades_http1_when_it_has_no_connection(
    deployment: Deployment, run_client
) -> None:
    gateway = start_gateway(deployment, start_server(deployment, AIOQUIC_SERVER), "h3")

    assert run_client(CHROMIUM_PONYFILL, url(gateway), ["bidi"]).errors == {}

    assert (connections(gateway, "http1"), connections(gateway, "h2")) == (1, 0)


@pytest.mark.parametrize("ponyfill", PONYFILLS, ids=str)
def test_a_browser_with_an_http2_connection_uses_rfc_8441(
    deployment: Deployment, open_page, ponyfill: Peer
) -> None:
    gateway = start_gateway(deployment, start_server(deployment, AIOQUIC_SERVER), "h3")
    page = open_page(ponyfill, url(gateway))
    # The gateway itself refuses this path, so the backend sees no ordinary request.
    refused = json.dumps(url(gateway, "/..%2f"))
    page.evaluate(f"fetch({refused}, {{mode: 'no-cors', credentials: 'include'}})")

    result = page.run("ready", *echo_checks(ponyfill), "uni_reset", "stop", "close")

    assert result.errors == {}
    session = gateway.event("session")
    assert (hops(session), session["code"]) == (WEBSOCKET_TO_H3, "42")
    assert connections(gateway, "http1") == 0 < connections(gateway, "h2")


@pytest.mark.parametrize("browser", BROWSERS, ids=str)
def test_the_manuals_lines_stay_native_where_udp_works(
    deployment: Deployment, open_page, browser: Peer
) -> None:
    gateway = start_gateway(deployment, start_server(deployment, AIOQUIC_SERVER), "h3")
    page = open_page(browser, url(gateway), "documented", timeout=1000 * CHECK_TIMEOUT)

    assert page.run("ready", "bidi", "close").errors == {}

    assert gateway.event("session")["client_carriage"] == "h3"


@pytest.mark.parametrize("browser", BROWSERS, ids=str)
@pytest.mark.parametrize("obstacle", ["no answer on UDP", "no native WebTransport"])
def test_the_manuals_lines_fall_back(
    deployment: Deployment, open_page, browser: Peer, obstacle: str
) -> None:
    gateway = start_gateway(
        deployment, start_server(deployment, AIOQUIC_SERVER), "h3", deaf_to_udp=True
    )
    page = open_page(browser, url(gateway))
    if obstacle == "no native WebTransport":
        page.evaluate("delete globalThis.WebTransport")
    page.aim(url(gateway), "documented")

    assert page.run("ready", "bidi", "uni", "datagram", "close").errors == {}

    assert hops(gateway.event("session")) == WEBSOCKET_TO_H3


def test_the_manuals_lines_wait_one_second_and_dial_only_the_given_url(open_page) -> None:
    """A native session that never opens, on a clock that the test reads instead of waiting."""
    runtimes.ponyfill()  # the manual's lines import it
    page = open_page(CHROMIUM_PONYFILL, "https://127.0.0.1:1/", "native")
    seen = page.evaluate("""(async () => {
      const seen = []
      globalThis.setTimeout = (action, delay) => seen.push(delay) == 2 && queueMicrotask(action)
      globalThis.WebTransport = class {
        constructor(url) {
          seen.push(url)
          this.ready = this.closed = new Promise((_, reject) => (this.close = reject))
        }
      }
      const { connect } = await import('./documented.mjs')
      await new Promise((resolve) => {
        globalThis.WebSocket = class extends EventTarget {
          constructor(url) { super(); resolve(seen.push(url)) }
        }
        connect('https://127.0.0.1:1/room')
      })
      return seen.slice(0, 3)
    })()""")

    assert seen == ["https://127.0.0.1:1/room", 1000, "wss://127.0.0.1:1//room"]
