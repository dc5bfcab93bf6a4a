"""An application's own WebSocket between every pair of HTTP versions, on a fake clock."""

import random

import pytest

from tests.http.parties import VERSIONS, Route
from wtproxy.wire.errors import Code

LAST = random.Random(2).randbytes(400_000)


def ask(route):
    fields = [(b"sec-websocket-version", b"13"), (b"sec-websocket-protocol", b"chat")]
    return route.begin(b"CONNECT", fields, protocol=b"websocket")


def open_tunnel(route, fields=()):
    client, origin = ask(route)
    origin.answer(fields=fields, end=False)
    route.world.settle()
    assert client.statuses == [200]
    return client, origin


def test_bytes_pass_both_ways_however_long_it_was_quiet(route):
    fields = [(b"sec-websocket-protocol", b"chat"), (b"content-length", b"0")]
    client, origin = open_tunnel(route, fields)
    assert client.blocks[0][b"sec-websocket-protocol"] == b"chat"
    route.world.run(200)
    client.write(b"up"), origin.write(b"down")
    route.world.settle()
    assert (origin.body, client.body) == (b"up", b"down")
    origin.write(end=True)


@pytest.mark.parametrize("closer", ["client", "origin"])
def test_the_last_bytes_before_a_close_arrive(route, closer, logged):
    client, origin = open_tunnel(route)
    writer, reader = (client, origin) if closer == "client" else (origin, client)
    writer.write(LAST, end=True)
    route.world.until(lambda: reader.ended or reader.failure)
    assert (reader.body == LAST, reader.ended) == (True, True)
    reader.write(end=True)
    route.world.settle()
    assert dict(logged)["request"]["outcome"] == "closed"


@pytest.mark.parametrize("version", VERSIONS)
def test_a_client_that_has_ended_its_side_still_hears_the_origin_s_goodbye(version):
    route = Route("h2", version)
    client, origin = open_tunnel(route)
    client.write(b"bye", end=True)
    route.world.run(1)
    origin.write(b"goodbye", end=True)
    route.assert_clean()
    assert (origin.body, client.body, client.ended) == (b"bye", b"goodbye", True)


@pytest.mark.parametrize("loser", ["client", "origin"])
def test_an_abrupt_end_is_abrupt_on_the_other_hop(route, loser):
    client, origin = open_tunnel(route)
    lost, other = (client, origin) if loser == "client" else (origin, client)
    lost.stream.abort(Code.CANCELLED)
    route.world.settle()
    assert (other.ended, bool(other.failure)) == (False, True)


def test_a_refusal_reaches_the_client_with_its_body(route):
    client, origin = ask(route)
    origin.answer(403, b"members only")
    route.world.settle()
    assert (client.statuses, client.body, client.ended) == ([403], b"members only", True)


def test_early_bytes_wait_for_the_answer():
    route = Route("h2", "http1")
    client, origin = ask(route)
    client.write(b"early")
    route.world.settle()
    origin.answer(end=False)
    route.world.settle()
    assert origin.body == b"early"


@pytest.mark.parametrize("version", ["h2", "h3"])
def test_no_other_tunnel_is_offered(version):
    route = Route(version, version)
    client = route.send(b"CONNECT", protocol=b"connect-udp")
    route.assert_clean()
    assert (client.statuses, route.served) == ([501], [])
