"""Ordinary requests between every pair of HTTP versions, on a fake clock."""

import random

import pytest

from tests.http.parties import VERSIONS, Route
from wtproxy.core.limits import KIB, MIB
from wtproxy.wire.errors import Code

BLOB = random.Random(1).randbytes(3 * MIB)


def length(count):
    return [(b"content-length", b"%d" % count)]


def test_bodies_stream_both_ways_before_either_has_ended(route):
    client, origin = route.begin(b"POST", [(b"x-a", b"1")], path=b"/a?b")
    assert (origin.request.method, origin.request.path) == (b"POST", b"/a?b")
    assert (b"x-a", b"1") in origin.request.fields
    client.write(b"ping")
    origin.answer(201, b"pong", [(b"x-b", b"2")], end=False)
    route.world.settle()
    assert (origin.body, client.body, client.blocks[0][b"x-b"]) == (b"ping", b"pong", b"2")
    assert (origin.ended, client.ended) == (False, False)
    client.write(end=True)
    route.world.settle()
    origin.write(end=True)
    route.world.settle()
    assert (client.statuses, origin.ended, client.ended) == ([201], True, True)


def test_trailers_pass_both_ways(route):
    client, origin = route.begin(b"POST", [(b"te", b"trailers")])
    assert (b"te", b"trailers") in origin.request.fields
    client.write(b"up")
    client.stream.send_trailers([(b"x-sum", b"1")])
    route.world.settle()
    origin.answer(200, b"down", end=False)
    origin.stream.send_trailers([(b"grpc-status", b"0")])
    route.world.settle()
    assert (origin.blocks, origin.ended) == ([{b"x-sum": b"1"}], True)
    assert (client.blocks[1:], client.ended) == ([{b"grpc-status": b"0"}], True)


def test_interim_responses_come_ahead_of_the_final_one(route):
    client, origin = route.begin(b"PUT", [(b"expect", b"100-continue"), *length(2)])
    origin.answer(100, end=False)
    origin.answer(103, fields=[(b"link", b"</a>")], end=False)
    route.world.settle()
    assert (client.statuses, client.blocks[1][b"link"]) == ([100, 103], b"</a>")
    client.write(b"ok", end=True)
    route.world.settle()
    origin.answer(204)
    route.world.settle()
    assert (client.statuses, client.ended, origin.body) == ([100, 103, 204], True, b"ok")


def test_responses_without_a_body_keep_their_length_and_both_connections(route):
    for method, status in (b"HEAD", 200), (b"GET", 304), (b"HEAD", 404):
        client, origin = route.begin(method)
        origin.answer(status, fields=length(5000))
        route.world.settle()
        assert (client.blocks[0][b"content-length"], client.ended) == (b"5000", True)
    assert route.origin.accepted.total() == route.gateway.acceptor.accepted.total() == 1


@pytest.mark.parametrize("direction", ["download", "upload"])
def test_a_reader_that_pauses_holds_up_its_writer(route, direction):
    client, origin = route.begin(b"POST")
    origin.answer(end=False)
    writer, reader = (origin, client) if direction == "download" else (client, origin)
    reader.reading = False
    for start in range(0, len(BLOB), 128 * KIB):
        writer.write(BLOB[start : start + 128 * KIB])
        route.world.settle(0.05)
        if writer.stream.backlog:
            break
    else:
        pytest.fail("the writer was never held up")
    assert route.gateway.context.counters.buffered <= MIB
    route.world.run(20)
    reader.resume()
    route.world.settle()
    assert reader.body == BLOB[: start + 128 * KIB]
    client.write(end=True), origin.write(end=True)


def test_a_client_may_pause_near_the_end_of_a_response(route):
    client, origin = route.begin()
    client.reading = False
    origin.answer(200, BLOB[: 700 * KIB])
    route.world.run(20)
    client.resume()
    route.world.settle()
    assert (len(client.body), client.ended) == (700 * KIB, True)


@pytest.mark.parametrize("fields", [[], length(10)], ids=["open-ended", "with-length"])
def test_a_response_that_is_cut_short_never_looks_whole(route, fields, logged):
    client, origin = route.begin()
    origin.answer(200, b"half", fields, end=False)
    route.world.settle()
    origin.stream.abort(Code.CANCELLED)
    route.world.settle()
    assert (client.body, client.ended, bool(client.failure)) == (b"half", False, True)
    line = dict(logged)["request"]
    assert (line["outcome"], line["by"], line["bytes_down"]) == ("aborted", "upstream", 4)


def test_an_upload_that_is_cut_short_never_looks_whole(route, logged):
    client, origin = route.begin(b"POST")
    client.write(b"half")
    route.world.settle()
    client.stream.abort(Code.CANCELLED)
    route.world.settle()
    assert (origin.body, origin.ended, bool(origin.failure)) == (b"half", False, True)
    assert dict(logged)["request"]["outcome"] == "cancelled"


@pytest.mark.parametrize("origin_version", ["h2", "h3"])
@pytest.mark.parametrize("body", [b"four", b"more than ten"])
def test_a_response_that_belies_its_length_never_looks_whole(origin_version, body):
    route = Route("h2", origin_version)
    client, origin = route.begin()
    origin.answer(200, body, length(10))
    route.assert_clean()
    assert (client.ended, bool(client.failure)) == (False, True)


@pytest.mark.parametrize("origin_version", ["h2", "h3"])
def test_a_body_after_only_an_interim_response_is_a_502(origin_version):
    route = Route("h2", origin_version)
    client, origin = route.begin()
    origin.answer(103, b"stray", end=False)
    route.assert_clean()
    assert client.statuses[-1] == 502
    assert b"stray" not in client.body


def test_an_early_response_arrives_whole_and_the_upload_does_not_look_so(route):
    client, origin = route.begin(b"POST")
    origin.reading = False
    client.write(BLOB[: 700 * KIB])
    route.world.settle()
    origin.answer(413, b"too large")
    route.world.settle()
    assert (client.statuses, client.body, client.ended) == ([413], b"too large", True)
    origin.resume()
    route.world.settle()
    assert not origin.ended


def test_a_quiet_response_may_be_a_feed(route):
    client, origin = route.begin()
    origin.answer(end=False)
    route.world.run(300)
    origin.write(b"news", end=True)
    route.world.settle()
    assert (client.body, client.ended) == (b"news", True)


def test_no_response_is_a_504_after_timeouts_response(route):
    client, origin = route.begin()
    route.world.run(59)
    assert not client.statuses
    route.world.run(2)
    assert client.blocks[0][b"proxy-status"] == b"wtproxy; error=http_response_timeout"
    assert (client.statuses, bool(origin.failure)) == ([504], True)


@pytest.mark.parametrize("stalls", ["client", "upstream"])
@pytest.mark.parametrize("version", VERSIONS)
def test_a_body_that_stands_still_ends_and_names_the_side(version, stalls, logged):
    route = Route(version, version)
    client, origin = route.begin(b"POST")
    origin.answer(end=False)
    writer, reader = (origin, client) if stalls == "client" else (client, origin)
    reader.reading = False
    for start in range(0, len(BLOB), 256 * KIB):
        writer.write(BLOB[start : start + 256 * KIB])
        route.world.settle(0.05)
    route.world.run(62)
    route.assert_clean()
    line = dict(logged)["request"]
    assert (line["by"], line["cause"]) == (stalls, "connection_write_timeout")


@pytest.mark.parametrize("origin_version", ["h2", "h3"])
def test_a_request_is_repeated_only_if_refused_and_still_whole(origin_version):
    route = Route("h2", origin_version)
    client, origin = route.begin(b"POST")
    origin.stream.abort(Code.REFUSED)
    route.world.settle()
    client.write(b"once")
    route.world.settle()
    assert route.served[1].body == b"once"
    route.served[1].stream.abort(Code.REFUSED)
    route.assert_clean()
    assert (client.statuses, len(route.served)) == ([503], 2)


@pytest.mark.parametrize("origin_version", ["h2", "h3"])
def test_requests_that_a_server_resets_do_not_eject_it(origin_version):
    route = Route("h2", origin_version)
    for _ in range(3):
        client, origin = route.begin()
        origin.stream.abort(Code.CANCELLED)
        route.world.settle()
        assert client.statuses == [502]
    assert not next(route.gateway.upstreams["app"].servers).ejected


@pytest.mark.parametrize(("path", "value"), [(b"/caf\xc3\xa9", b"a"), (b"/", b"a\x0bb")])
def test_what_http1_cannot_carry_is_the_client_s_fault(path, value):
    route = Route("h2", "http1")
    client = route.send(fields=[(b"x-a", value)], path=path)
    route.assert_clean()
    assert (client.statuses, route.served) == ([400], [])
    assert not route.gateway.stats.upstream_failures
