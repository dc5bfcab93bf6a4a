"""Kinds of fault that users of other WebTransport, QUIC and HTTP/2 implementations have met."""

import pytest

from tests.support import sim_raw as raw
from tests.support import sim_raw_h3 as h3
from tests.support.sim_apps import FIN
from tests.translation.leftovers import assert_nothing_is_left
from tests.translation.rig import SMALL, Rig, both_versions, other_hop, raw_h2, raw_h3
from wtproxy.core.counters import Drop
from wtproxy.core.limits import KIB, Timeouts
from wtproxy.session.events import Closed
from wtproxy.wire.messages import Response


@pytest.mark.parametrize(
    "hops", [("h3/draft-02", "h2"), ("h2", "h3/draft-02"), ("websocket", "h3")]
)
def test_300_streams_one_after_another_all_get_credit(hops):
    rig = Rig(*hops).ask()
    rig.backend.on_stream = lambda stream: stream.write(b"pong").finish()
    for _ in range(300):
        stream = rig.client.open(b"ping").finish()
        rig.world.until(lambda: stream.end, patience=1)  # noqa: B023
        assert (stream.data, stream.end) == (b"pong", FIN)


def test_a_reset_whose_packet_is_lost_is_sent_again(between):
    rig = between("h2", raw_h3(reset_at=None))
    stream = rig.near.open(b"data")
    rig.settle()
    rig.far_weather.loss = 1
    stream.reset(42)
    rig.world.run(0.2)
    rig.far_weather.loss = 0
    assert [*rig.world.until(lambda: rig.far.resets).values()] == [h3.h3_code(42)]


@other_hop
@both_versions
def test_a_close_keeps_its_code_when_the_connection_is_dropped_at_once(between, script, other):
    rig = between(script(), other)
    rig.near.send(raw.close(42))
    rig.near.disconnect()
    rig.settle()
    assert rig.far.ending == Closed(42)


def test_after_its_last_session_a_connection_is_freed_and_idles_out(pair):
    rig = Rig(*pair).ask()
    [upstream] = rig.gateway.upstream_connections
    rig.client.session.close()
    rig.settle()
    assert (upstream.sessions, upstream.requests, upstream.failure) == ({}, {}, None)
    assert_nothing_is_left(rig.world, rig.gateway, seconds=31)


def test_a_60000_byte_datagram_from_http2_does_not_take_the_next_with_it():
    rig = Rig("h2", raw_h3(settings=h3.DRAFT_02)).ask()
    rig.client.session.send_datagram(bytes(60_000))
    rig.client.session.send_datagram(b"next")
    rig.settle()
    assert (rig.backend.datagrams, rig.counters.dropped_datagrams) == (
        [b"\0next"],
        {Drop.TOO_LARGE: 1},
    )


@pytest.mark.parametrize("size", [1211, 1024], ids=["Chromium", "Firefox"])
def test_a_datagram_of_exactly_the_size_that_a_browser_reports_arrives_upstream(size):
    browser = raw_h3(settings=h3.DRAFT_02)
    rig = Rig(browser, browser).ask()
    rig.client.send_datagram(bytes(size))
    rig.settle()
    assert rig.backend.datagrams == [bytes(1 + size)]


@pytest.mark.parametrize(("ours", "theirs"), [(30, 2), (3, 60)])
def test_a_session_outlives_the_idle_timeout_of_either_end(between, ours, theirs):
    rig = between(raw_h3(idle_timeout=theirs), raw_h2(), timeouts=Timeouts(idle=ours))
    rig.world.run(100)
    rig.near.open(b"awake")
    rig.settle()
    assert list(rig.far.streams.values()) == [b"awake"]


@pytest.mark.parametrize("unidirectional", [False, True])
def test_streams_that_are_reset_before_their_header_leak_nothing(between, unidirectional):
    rig = between(raw_h3(settings=h3.DRAFT_02), "h2", limits=SMALL)
    for number in range(100):  # several times QUIC's limit on streams
        stream_id = rig.near.open(header=b"\x40"[: number % 2], unidirectional=unidirectional)
        rig.world.run(0.03)
        rig.near.reset(stream_id, h3.h3_code(1))
        rig.world.run(0.03)
    rig.near.open(b"whole", unidirectional=unidirectional)
    rig.settle()

    assert [stream.data for stream in rig.far.accepted] == [b"whole"]
    connections = *rig.gateway.acceptor.connections, *rig.gateway.upstream_connections
    [quic] = [each.quic for each in connections if hasattr(each, "quic")]
    assert len(quic._streams.streams) == 4  # with the two control streams and the CONNECT stream


def test_data_flows_again_each_time_a_reader_resumes(session):
    rig = session(limits=SMALL, ends=SMALL)
    stream = rig.near.open()
    rig.settle()
    [reader] = rig.far.accepted
    for round_ in range(1, 4):
        reader.pause()
        stream.write(bytes(100 * KIB))
        rig.world.run(20)
        assert stream.unsent
        reader.resume()
        rig.settle()
        assert len(reader.data) == round_ * 100 * KIB


def test_the_siblings_of_a_stream_that_is_never_read_go_on(session):
    rig = session(limits=SMALL, ends=SMALL)
    rig.far.on_stream = lambda stream: stream is rig.far.accepted[0] and stream.pause()
    for _ in range(20):
        rig.near.open(bytes(30 * KIB), unidirectional=True).finish()
    rig.settle()
    assert [stream.end for stream in rig.far.accepted] == [None] + 19 * [FIN]


@pytest.mark.parametrize("client", ["h3", "h2", "websocket"])
def test_a_backend_may_start_with_limits_of_0_and_raise_them_much_later(client):
    rig = Rig(client, raw_h2(settings={8: 1, 0x2B60: 1})).ask()
    rig.client.open(b"patient")
    rig.world.run(60)
    rig.backend.send(raw.capsule(raw.MAX_DATA, 99) + raw.capsule(raw.MAX_BIDI, 1))
    rig.settle()
    rig.backend.send(raw.capsule(raw.MAX_STREAM_DATA, 0, 99))
    rig.settle()
    assert rig.backend.streams == {0: b"patient"}


def test_the_backend_may_open_a_bidirectional_stream_and_speak_first(pair):
    rig = Rig(*pair).ask()
    rig.client.on_stream = lambda stream: stream.write(b"and you?").finish()
    stream = rig.backend.open(b"hello").finish()
    rig.settle()
    assert (rig.client.accepted[0].data, stream.data, stream.closed) == (
        b"hello",
        b"and you?",
        True,
    )


@pytest.mark.parametrize("choice", ["second", None])
def test_the_client_learns_the_backends_choice_of_subprotocol(pair, choice):
    rig = Rig(*pair)
    rig.server.response = Response(subprotocol=choice)
    rig.ask(offer=["first", "second"])
    assert rig.backend.session.request.subprotocols == ("first", "second")
    assert rig.client.response.subprotocol == choice


@pytest.mark.parametrize("backend", ["h3", "h2", "h2/wtheaders"])
def test_sessions_go_on_after_goaway_on_either_hop(backend):
    rig = Rig("h2", backend).ask()
    rig.server.acceptor.drain()
    rig.gateway.drain()
    rig.world.run(20)
    rig.client.open(b"up")
    rig.backend.open(b"down")
    rig.settle()
    assert (rig.backend.accepted[0].data, rig.client.accepted[0].data) == (b"up", b"down")


def test_all_16_bits_of_a_settings_id_reach_the_wire(between):
    [(kind, _, _, payload), *_] = between(raw_h2(), "h3").near.frames
    assert (kind, b"\x2b\x60\x00\x00\x00\x64" in payload) == (4, True)
