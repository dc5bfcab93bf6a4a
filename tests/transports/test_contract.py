"""The session contract, on every carriage and dialect, with no gateway in between."""

import pytest

from tests.support.sim import World
from tests.support.sim_apps import FIN
from tests.support.sim_network import STORM
from tests.translation.hops import EVERY_HOP
from wtproxy.core.counters import Drop
from wtproxy.core.limits import KIB, Limits
from wtproxy.session.events import Aborted, Closed
from wtproxy.session.states import Misuse
from wtproxy.wire.messages import Response

NARROW = Limits(stream_window=8 * KIB, session_window=32 * KIB, streams=4)
#: It has only bidirectional streams.
BARE = "h2/wtheaders"


@pytest.fixture(params=EVERY_HOP)
def hop(request):
    return request.param


@pytest.fixture
def world():
    return World()


@pytest.fixture(params=["client", "server"])
def ends(request, world, hop):
    link = world.direct(hop, ends=NARROW)
    return (link.client, link.backend) if request.param == "client" else (link.backend, link.client)


def test_a_request_and_its_answer_arrive_whole(world, hop):
    server, fields = world.backend(hop), ((b"x-a", b"1"),)
    server.response = Response(200, ((b"x-b", b"2"),), "two")
    client = world.ask(world.connect(server.address, hop), b"/a?b", fields, ["one", "two"])

    request, offered = server.apps[0].session.request, () if hop == BARE else ("one", "two")
    assert (request.path, request.fields, request.subprotocols) == (b"/a?b", fields, offered)
    assert client.response == Response(200, ((b"x-b", b"2"),), "two" if offered else None)
    assert client.session.dialect.name == server.apps[0].session.dialect.name


def test_a_refusal_is_the_last_event(world, hop):
    server = world.backend(hop)
    server.response = Response(403)
    client = world.ask(connection := world.connect(server.address, hop))
    world.settle()
    assert [event.response.status for event in client.events] == [403]
    assert (connection.requests, client.session.live) == ({}, False)


def test_a_server_may_not_send_before_it_answers_nor_answer_twice(world, hop):
    server = world.backend(hop)
    server.response = None
    world.ask(world.connect(server.address, hop), wait=False)
    session = world.until(lambda: server.apps)[0].session
    with pytest.raises(Misuse):
        session.open_stream()
    session.answer(Response())
    with pytest.raises(Misuse):
        session.answer(Response())


def test_more_bytes_and_streams_than_the_limits_pass_both_ways_in_a_storm(world, ends):
    near, far = ends
    for weather in world.weather.values():
        vars(weather).update(vars(STORM))
    content = world.random.randbytes(20 * KIB)
    far.on_stream = lambda stream: stream.write(content[::-1]).finish()
    streams = [near.open(content).finish() for _ in range(7)]
    world.until(lambda: all(stream.closed for stream in streams + far.accepted))

    assert [(stream.data, stream.end) for stream in far.accepted] == 7 * [(content, FIN)]
    assert [(stream.data, stream.end) for stream in streams] == 7 * [(content[::-1], FIN)]
    assert near.session.streams == far.session.streams == {}


def test_a_unidirectional_stream_arrives_or_is_visibly_stopped(world, hop, ends):
    near, far = ends
    stream = near.open(b"one way", unidirectional=True).finish()
    world.settle()

    assert stream.closed
    if hop == BARE:
        assert (stream.stopped, far.accepted) == (0, [])
        assert near.session.context.counters.dropped_streams == {Drop.UNSUPPORTED: 1}
    else:
        assert [(each.data, each.end) for each in far.accepted] == [(b"one way", FIN)]
        with pytest.raises(Misuse):
            far.accepted[0].stream.write(b"back")


def test_a_writer_gets_no_further_than_its_reader_allows(world, ends):
    near, far = ends
    far.reading = False
    stream = near.open(bytes(200 * KIB))
    world.settle()
    assert (stream.stream.capacity, stream.stream.write(b"x")) == (0, 0)
    assert 0 < far.session.context.counters.buffered <= 64 * KIB
    assert stream.unsent

    far.accepted[0].resume()
    world.settle()
    assert (len(far.accepted[0].data), far.session.context.counters.buffered) == (200 * KIB, 0)


def test_a_reset_brings_its_code_after_its_reliable_bytes(world, ends):
    near, far = ends
    stream = near.open(bytes(20 * KIB)).reset(0xFFFF_FFFF, 12 * KIB)
    world.settle()
    assert (len(far.accepted[0].data) >= 12 * KIB, far.accepted[0].end) == (True, 0xFFFF_FFFF)
    with pytest.raises(Misuse):
        stream.stream.reset(1, stream.stream.written + 1)


def test_a_stop_brings_its_code_and_both_ends_close(world, ends):
    near, far = ends
    far.on_stream = lambda stream: (stream.finish(), stream.stop(77))
    stream = near.open(bytes(400 * KIB))
    world.settle()
    assert (stream.stopped, stream.closed, far.accepted[0].closed) == (77, True, True)
    assert (far.accepted[0].end, far.session.context.counters.buffered) == (None, 0)


def test_datagrams_and_unknown_capsules_arrive_or_are_counted(world, hop, ends):
    near, far = ends
    sent = [near.session.send_datagram(payload) for payload in (b"", bytes(1200), bytes(70_000))]
    near.session.send_capsule(0x17, b"unknown")
    world.settle()

    counters = near.session.context.counters
    if hop == BARE:
        assert (sent, counters.dropped_datagrams) == (3 * [False], {Drop.UNSUPPORTED: 3})
        assert counters.dropped_capsules == {Drop.UNSUPPORTED: 1}
    else:
        assert (sent, counters.dropped_datagrams) == ([True, True, False], {Drop.TOO_LARGE: 1})
        assert (far.datagrams, far.capsules) == ([b"", bytes(1200)], [(0x17, b"unknown")])


def test_a_drain_arrives_once_or_is_counted(world, hop, ends):
    near, far = ends
    near.session.drain()
    near.session.drain()
    world.settle()

    carried = hop not in (BARE, "h2/fails-components", "websocket", "websocket/h2")
    dropped = near.session.context.counters.dropped_capsules[Drop.UNSUPPORTED]
    assert (far.draining, dropped) == (carried, not carried)


def test_a_close_follows_what_was_written_and_leaves_nothing(world, hop, ends):
    near, far = ends
    finished, reset = near.open(b"last words").finish(), near.open(b"never mind")
    world.until(lambda: not finished.unsent and not reset.unsent)
    reset.reset(9)
    near.session.close(42, "bye")
    world.settle()

    assert [stream.end for stream in far.accepted] == [FIN, 9]
    assert (far.ending, near.ending) == (Closed() if hop == BARE else Closed(42, "bye"), None)
    assert not near.session.send_datagram(b"late")
    world.run(40)
    assert world.timers == []


def test_an_abort_is_abrupt_and_ends_no_stream(world, ends):
    near, far = ends
    near.open(b"unfinished")
    world.settle()
    near.session.abort()
    world.settle()

    assert isinstance(far.ending, Aborted)
    assert (far.accepted[0].end, far.accepted[0].stopped, near.ending) == (None, None, None)
    world.run(40)
    assert world.timers == []
