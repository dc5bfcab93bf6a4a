"""The page of docs/recipes/reconnect.md in Chromium, through a gateway that is replaced."""

import json
import signal
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.applications.recipes import CONFIG, start_recipe
from tests.apps.demo_browser import DemoBrowser
from tests.interop.pages import certificate_hash
from tests.support.real import free_port

RECIPES = CONFIG / "recipes"

# Chromium takes a private certificate over QUIC only by its hash. This also lists the sessions.
PIN = """
globalThis.sessions = []
globalThis.WebTransport = class extends WebTransport {
  constructor(url, options) {
    const serverCertificateHashes = [{ algorithm: 'sha-256', value: new Uint8Array(%s) }]
    super(url, { ...options, serverCertificateHashes })
    this.ready.catch(() => (this.failed = true))
    sessions.push(this)
  }
}"""

ECHO = """(async () => {
  const { readable, writable } = await sessions.at(-1).createBidirectionalStream()
  await new Response('hello').body.pipeTo(writable)
  return new Response(readable).text()
})()"""

# Each of `fates` is what becomes of one try. Returns the waits, and the close that ended the loop.
WAITS = """(async (fates, random) => {
  const { stayConnected } = await import('./reconnect.js')
  const waits = []
  let [now, opening] = [0, null]
  Date.now = () => now
  Math.random = () => random
  globalThis.setTimeout = (callback, delay) => {
    if (!opening) waits.push(delay)
    if (!opening || opening === 'silent') queueMicrotask(callback)
    opening = null
  }
  globalThis.WebTransport = class {
    constructor() {
      const fate = (this.fate = opening = fates.shift())
      this.ready = new Promise((resolve, reject) => {
        this.close = reject
        if (fate !== 'silent') fate === 'refused' ? reject() : resolve()
      })
      this.closed = this.ready.then(() => fate.close ?? Promise.reject())
    }
  }
  const close = await stayConnected('/', {}, ({ fate }) => (now += fate.lasts))
  return { waits, close }
})(%s, %s)"""


@pytest.fixture(scope="module")
def browser(interop_certificates, tmp_path_factory):
    with DemoBrowser(tmp_path_factory.mktemp("browser"), interop_certificates.ca) as browser:
        yield browser


@pytest.fixture(scope="module")
def site():
    """The address of a web server with the recipes' files."""
    handler = partial(SimpleHTTPRequestHandler, directory=RECIPES)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


def test_the_page_comes_back_to_the_gateway_that_replaces_a_drained_one(browser, deployment, site):
    echo = deployment.echo()
    addresses = {
        "0.0.0.0:443": (public := f"127.0.0.1:{free_port()}"),
        "127.0.0.1:5433": f"127.0.0.1:{echo.port}",
        "127.0.0.1:3000": site,
    }
    old = start_recipe(deployment, "recipes/reconnect.yaml", addresses)
    with browser.new_tab() as tab:
        pin = PIN % certificate_hash(deployment.cert)
        tab.command("Page.addScriptToEvaluateOnNewDocument", source=pin)
        tab.open(f"https://{public}/reconnect.html")
        tab.until_text("p", "Connected")
        assert tab.evaluate(ECHO) == "hello"

        old.send_signal(signal.SIGTERM)
        tab.until_text("p", "Reconnecting: restarting")
        assert old.wait() == 0
        assert echo.event("session", outcome="closed", code="4001")["reason"] == "restarting"
        tab.until("sessions.at(-1).failed")

        new = start_recipe(deployment, "recipes/reconnect.yaml", addresses)
        tab.until_text("p", "Connected")
        assert tab.evaluate(ECHO) == "hello"

        tab.evaluate("sessions.at(-1).close({ closeCode: 7, reason: 'goodbye' })")
        tab.until_text("p", "Closed: goodbye")
        assert new.event("session", outcome="closed")["code"] == "7"


@pytest.mark.parametrize("random", [1, 0.25])
def test_the_waits_are_random_and_grow_until_a_session_lasts(browser, site, random):
    restart, goodbye = {"closeCode": 4001}, {"closeCode": 0}
    fates_and_waits = [
        ("refused", 500),
        ("silent", 1000),
        ({"lasts": 100, "close": restart}, 2000),
        ({"lasts": 100}, 4000),  # lost
        ("refused", 8000),
        ("refused", 15000),
        ("refused", 15000),
        ({"lasts": 60000, "close": restart}, 500),
        ("refused", 1000),
    ]
    fates = [*(fate for fate, _ in fates_and_waits), {"lasts": 0, "close": goodbye}]
    browser.open(f"http://{site}/")

    result = browser.evaluate(WAITS % (json.dumps(fates), random))

    assert result == {"waits": [random * wait for _, wait in fates_and_waits], "close": goodbye}


def test_chromium_has_no_way_to_tell_a_page_of_a_drain(browser, site):
    browser.open(f"http://{site}/")

    assert not browser.evaluate("'draining' in WebTransport.prototype"), "see docs/browsers.md"


@pytest.mark.parametrize("kind", ["yaml", "js", "html"])
def test_the_recipe_shows_its_file(kind):
    page = (CONFIG.parent / "docs/recipes/reconnect.md").read_text()

    assert f"```{kind}\n{(RECIPES / f'reconnect.{kind}').read_text()}```" in page
