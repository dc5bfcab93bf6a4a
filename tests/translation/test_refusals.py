"""The answers that the gateway gives itself."""

from dataclasses import replace

import pytest

from tests.support import sim_raw as raw
from tests.support import sim_raw_h2 as h2
from tests.support import sim_raw_h3 as h3
from tests.translation.rig import Rig, both_versions, raw_h2, raw_h3, undecided
from wtproxy.config import Health, Route, UpstreamTls
from wtproxy.config.devcert import make_certificate
from wtproxy.core.limits import Limits


def answer_of(rig):
    response = rig.world.until(lambda: rig.client.response)
    return response.status, dict(response.fields)[b"proxy-status"].decode().partition("=")[2]


@pytest.mark.parametrize(
    ("client", "status"),
    [
        ("h3/draft-02", 404),
        ("h3/draft-14", 404),
        ("h3/draft-15", 405),
        ("h2", 406),
        ("h2/draft-15", 405),
        ("websocket", 404),
    ],
)
def test_no_route_gets_the_status_of_the_clients_draft(client, status):
    rig = Rig(client, "h3", routes=(Route("app", path="/chat"),)).ask(path="/other")
    assert answer_of(rig) == (status, "destination_not_found")


def test_a_refused_origin_gets_403_and_a_request_without_one_is_admitted(pair):
    routes = (Route("app", origins=("https://a.example",)),)
    refused = Rig(*pair, routes=routes).ask(("origin", "https://b.example"))

    assert answer_of(refused) == (403, "http_request_denied")
    assert Rig(*pair, routes=routes).ask().client.response.accepts


def test_sessions_past_the_rate_get_429(pair):
    rig = Rig(*pair, limits=Limits(session_rate=1)).ask()
    rig.client = rig.world.ask(rig.world.connect(rig.gateway.address, pair[0]))
    assert answer_of(rig) == (429, "http_request_denied")


def test_a_silent_backend_gets_504_at_the_connect_timeout(pair):
    rig = undecided(*pair).ask()
    assert answer_of(rig) == (504, "http_response_timeout")
    assert 5 <= rig.world.now < 5.5


@pytest.mark.parametrize("backend", [raw_h2(settings={8: 1}), raw_h3(settings=h3.BASE)])
def test_a_backend_without_webtransport_gets_502(backend):
    assert answer_of(Rig("h3", backend).ask()) == (502, "http_upgrade_failed")


def reconfigure(rig, **keys):
    config = rig.gateway.config
    rig.gateway.configure(
        replace(config, upstreams={"app": replace(config.upstreams["app"], **keys)})
    )


def test_an_absent_backend_gets_502_and_none_available_gets_503():
    rig = Rig("h3", "h2")
    rig.world.tcp.clear()
    assert answer_of(rig.ask()) == (502, "connection_refused")

    reconfigure(rig, health=Health(active=True))
    rig.world.run(5)
    assert answer_of(rig.ask()) == (503, "destination_unavailable")


@pytest.mark.parametrize("fault", ["untrusted", "misnamed"])
def test_a_backend_with_the_wrong_certificate_gets_502(fault):
    rig = Rig("h2", "h3")
    stranger = UpstreamTls(make_certificate().chain_pem.decode(), "localhost")
    misnamed = replace(rig.world.tls, server_name="other.example")
    reconfigure(rig, tls=stranger if fault == "untrusted" else misnamed)
    assert answer_of(rig.ask()) == (502, "tls_certificate_error")


@both_versions
def test_a_session_past_the_limit_is_refused_and_the_connection_lives(script):
    rig = Rig(script(), "h3", limits=Limits(sessions_per_connection=2)).ask()
    peer, first = rig.client, rig.client.session
    rig.ask().ask()
    assert peer.reset_code == peer.refused

    peer.send(b"", fin=True, session=first)
    rig.settle()
    assert rig.ask().client.fields[":status"] == "200"


@pytest.mark.parametrize(
    "client",
    [
        raw_h2("draft-09", settings={8: 1}),
        raw_h3(settings=h3.BASE),
        raw_h3(settings={0x14E9CD29: 1}),
    ],
    ids=["h2", "h3", "h3-without-datagrams"],
)
def test_a_request_is_malformed_if_the_settings_did_not_negotiate_it(client):
    peer = Rig(client, "h2").ask().client
    assert peer.reset_code == peer.malformed


@pytest.mark.parametrize("missing", [":scheme", ":authority", ":path"])
@both_versions
def test_a_request_without_a_required_field_is_malformed(script, missing):
    rig = Rig(script(), "h2")
    rig.client.request([field for field in raw.connect() if field[0] != missing])
    rig.settle()

    assert rig.client.reset_code == rig.client.malformed
    assert rig.ask().client.fields[":status"] == "200"


def test_the_gateway_opens_no_more_sessions_than_a_backend_allows():
    rig = Rig("h3", raw_h2(settings={**h2.DRAFT_09, 0x2B60: 2})).ask().ask().ask()
    assert [len(peer.headers) for peer in rig.backends] == [2, 1]
