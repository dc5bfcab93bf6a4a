"""A page cannot tell the gateway from a direct connection, which runs here as the control."""

import pytest

from tests.interop.catalogue import AIOQUIC_SERVER, BROWSERS, Peer
from tests.interop.testbed import Driver, Testbed, url
from tests.support.processes import Wtproxy

pytestmark = pytest.mark.parametrize("browser", BROWSERS, ids=str)

# The codes that peers/checks.mjs sends, and what H3 §4.4 makes of them on the wire.
RESET_CODE, RESET_ON_THE_WIRE = 200, 0x52E4A40FA9A9
STOP_CODE, STOP_ON_THE_WIRE = 100, 0x52E4A40FA942


@pytest.fixture(params=["direct", "to-aioquic", "to-echo-h2", "to-echo-h3"])
def server(request: pytest.FixtureRequest, testbed: Testbed) -> Driver | Wtproxy:
    """What the browser dials: stock aioquic itself, or a gateway before a backend."""
    if request.param == "direct":
        return testbed.server(AIOQUIC_SERVER)
    if request.param == "to-aioquic":
        return testbed.gateway(testbed.server(AIOQUIC_SERVER), "h3")
    carriage = request.param.removeprefix("to-echo-")
    return testbed.gateway(testbed.echo(carriage), carriage)


@pytest.mark.parametrize("route", ["direct", "gateway"])
def test_resets_and_stops_reach_aioquic_with_their_codes(
    testbed: Testbed, browser: Peer, route: str
) -> None:
    backend = testbed.server(AIOQUIC_SERVER)
    server = backend if route == "direct" else testbed.gateway(backend, "h3")
    expected = {"reset": RESET_ON_THE_WIRE}
    if "stop" not in browser.limits:
        expected["stop"] = STOP_ON_THE_WIRE

    result = testbed.run_client(browser, url(server), list(expected))

    assert result.errors == {}
    assert {signal: backend.event(signal)["code"] for signal in expected} == expected


def test_the_subprotocol_the_largest_datagram_and_stream_codes_come_back(
    testbed: Testbed, browser: Peer, server: Driver | Wtproxy
) -> None:
    values = {"protocol": "first", "reset": RESET_CODE, "stop": STOP_CODE}
    expected = {check: value for check, value in values.items() if check not in browser.limits}
    offer = ("--protocol", "first", "--protocol", "second")

    result = testbed.run_client(browser, url(server), ["largest_datagram", *expected], *offer)

    assert result.errors == {}
    assert result.values["largest_datagram"] >= 1024
    assert {check: result.values[check] for check in expected} == expected


def test_the_servers_close_arrives_with_its_code_and_message(
    testbed: Testbed, browser: Peer, server: Driver | Wtproxy
) -> None:
    result = testbed.run_client(browser, url(server, "/close"), ["ending"])

    assert result.errors == {}
    assert result.values["ending"] == {"code": 7, "reason": "server bye"}


def test_an_abrupt_end_rejects_closed(
    testbed: Testbed, browser: Peer, server: Driver | Wtproxy
) -> None:
    result = testbed.run_client(browser, url(server, "/abort"), ["ending"])

    assert result.errors == {}
    assert result.values["ending"] == "rejected"
