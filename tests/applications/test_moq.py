"""Media over QUIC through config/recipes/live-media.yaml, with only UDP and with only TCP.

The relay and the publisher are moq-rs. The viewer is @moq/net in Chromium, and it publishes what it
sees, so that the publisher can compare. Neither client is told which transport to use.
"""

import json
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from tests.applications.recipes import CONFIG, start_recipe
from tests.apps.test_udp_blocked import nft
from tests.interop import runtimes
from tests.interop.browsers import Chromium
from tests.interop.drivers import drive, url

__all__ = ["nft"]

PROGRAMS = Path(__file__).parent / "moq"
#: They add up to more than the viewer's initial credit for its session.
GROUPS = 40


class WebServer(ThreadingHTTPServer):
    request_queue_size = 256  # the page asks for all its modules at once


def serve_site(deployment):
    """Return the port of a web server with the viewer's page and its packages."""
    (site := deployment.directory / "site").mkdir()
    (site / "index.html").symlink_to(PROGRAMS / "viewer.html")
    (site / "node_modules").symlink_to(runtimes.node_package("@moq/net").parents[1])
    handler = partial(SimpleHTTPRequestHandler, directory=site)
    server = deployment.enter_context(WebServer(("127.0.0.1", 0), handler))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    deployment.callback(server.shutdown)
    return server.server_port


@pytest.mark.parametrize(("blocked", "carriage"), [("tcp", "h3"), ("udp", "websocket")])
def test_a_broadcast_reaches_a_page_and_comes_back(nft, deployment, tmp_path, blocked, carriage):
    relay = drive(
        deployment, runtimes.peers_python(PROGRAMS / "relay.py"), deployment.cert, deployment.key
    )
    addresses = {
        "127.0.0.1:4443": f"127.0.0.1:{relay.port}",
        "127.0.0.1:3000": f"127.0.0.1:{serve_site(deployment)}",
    }
    gateway = start_recipe(deployment, "recipes/live-media.yaml", addresses)
    (home := tmp_path / "home").mkdir()
    browser = deployment.enter_context(Chromium(home, deployment.ca))
    browser.open(url(gateway))
    nft("add table inet wall; add chain inet wall in { type filter hook input priority 0; }")
    nft(f"add rule inet wall in {blocked} dport {gateway.port} drop")

    command = runtimes.peers_python(PROGRAMS / "studio.py")
    studio = drive(deployment, command, url(gateway, "/live"), deployment.ca, str(GROUPS))
    seen = browser.evaluate(f"watch({json.dumps(deployment.cert.read_text())}, {GROUPS})")

    assert seen == {"frames": 4 * GROUPS, "version": "moq-lite-05"}
    assert studio.event("result") == {"intact": GROUPS}
    browser.evaluate("leave()")
    session = gateway.event("session")
    assert (session["client_carriage"], session["upstream_carriage"]) == (carriage, "h3")
    assert (session["outcome"], session["by"]) == ("closed", "client")
    assert session["client_dialect"] == ("draft-02" if carriage == "h3" else "qmux-02")


def test_the_recipe_shows_its_file():
    page = (CONFIG.parent / "docs/recipes/live-media.md").read_text()

    assert f"```yaml\n{(CONFIG / 'recipes/live-media.yaml').read_text()}```" in page
