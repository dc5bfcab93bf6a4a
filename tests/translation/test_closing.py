"""Clean closes, and the bytes ahead of them."""

import pytest

from tests.support import sim_raw as raw
from tests.support import sim_raw_h3 as h3
from tests.support.sim_apps import FIN
from tests.support.sim_network import STORM
from tests.translation.leftovers import assert_nothing_is_left
from tests.translation.rig import Rig, both_versions, other_hop, raw_h2, raw_h3
from wtproxy.core.counters import Drop
from wtproxy.core.limits import KIB, Limits
from wtproxy.session.events import Aborted, Closed

NARROW = Limits(stream_window=4 * KIB, streams=2)


def test_a_close_keeps_its_code_and_message_and_frees_everything(session):
    rig = session()
    stream = rig.far.open(b"unfinished")
    rig.settle()
    rig.near.session.close(0xFFFF_FFFF, "é" * 512)
    rig.settle()

    assert (rig.far.ending, stream.end, stream.stopped) == (
        Closed(0xFFFF_FFFF, "é" * 512),
        None,
        None,
    )
    assert_nothing_is_left(rig.world, rig.gateway)


@pytest.mark.parametrize("far", [raw_h2, raw_h3])
@both_versions
def test_a_close_is_the_capsule_and_then_fin_on_both_hops(between, script, far):
    rig = between(script(), far())
    rig.near.send(b"\x68\x43\x07\x00\x00\x00\x2a\xffye")
    rig.settle()

    assert rig.far.body(rig.far.session).endswith(b"\x68\x43\x07\x00\x00\x00\x2a\xffye")
    assert rig.far.session in rig.far.finished
    assert rig.near.session in rig.near.finished


@other_hop
@both_versions
def test_a_bare_fin_is_a_close_with_0_and_no_message(between, script, other):
    rig = between(script(), other)
    rig.near.send(b"", fin=True)
    rig.settle()
    assert rig.far.ending == Closed(0, "")


@pytest.mark.parametrize(
    "body",
    [raw.close(1, bytes(1025)), raw.capsule(raw.CLOSE, data=b"abc"), raw.close(1, b"cut")[:-1]],
    ids=["too long", "no code", "cut short"],
)
@both_versions
def test_a_malformed_close_is_an_abrupt_end(between, script, body):
    rig = between(script(), "h2")
    rig.near.send(body, fin=True)
    rig.settle()
    assert rig.near.reset_code == rig.near.malformed
    assert isinstance(rig.far.ending, Aborted)


@pytest.mark.parametrize("more", [raw.capsule(raw.DRAIN), b"\x80"])
def test_data_after_a_close_resets_the_stream_and_the_close_stands(between, more):
    rig = between(raw_h3(), "h2")
    rig.near.send(raw.close(42) + more)
    rig.settle()
    assert (rig.near.reset_code, rig.far.ending) == (h3.MESSAGE_ERROR, Closed(42))


@pytest.mark.parametrize("closer", ["near", "far"])
def test_on_http3_open_streams_are_then_reset_and_stopped_as_gone(between, closer):
    rig = between(raw_h3(), raw_h2())
    rig.near.open(b"theirs")
    rig.far.open(b"ours")
    rig.settle()
    getattr(rig, closer).send(raw.close(1), fin=True)
    rig.settle()
    assert list(rig.near.resets.values()) == list(rig.near.stops.values()) == 2 * [0x170D7B68]

    late = rig.near.open(b"too late")
    rig.settle()
    assert rig.near.stops[late] == 0x170D7B68


def test_those_resets_never_overtake_our_own_close(between):
    rig = between(raw_h3(), "h2")
    peer, weather = rig.near, rig.near_weather
    peer.open(b"open before")
    rig.settle()
    weather.loss = 1
    rig.far.session.close(42)
    rig.world.run(0.005)
    weather.loss = 0
    peer.open(b"crosses the close")

    rig.world.until(lambda: peer.resets or peer.stops)
    assert peer.capsules()[-1] == (raw.CLOSE, (42).to_bytes(4))
    rig.settle()
    assert list(peer.resets.values()) == list(peer.stops.values()) == 2 * [h3.SESSION_GONE]


def test_a_connection_of_one_session_outlives_its_abort_though_packets_are_lost():
    rig = Rig("h2", "h3/draft-02").ask()
    rig.world.weather[rig.backend_address].loss = 1
    rig.client.session.abort()
    rig.world.run(0.1)
    rig.world.weather[rig.backend_address].loss = 0

    assert isinstance(rig.world.until(lambda: rig.backend.ending, patience=1), Aborted)
    rig.world.until(lambda: not rig.gateway.upstream_connections, patience=1)


def test_a_connection_of_one_session_outlives_its_close_though_packets_are_lost():
    rig = Rig("h2", "h3/draft-02").ask()
    rig.world.weather[rig.backend_address].loss = 1
    rig.client.session.close(42, "bye")
    rig.world.run(1)
    rig.world.weather[rig.backend_address].loss = 0

    assert rig.world.until(lambda: rig.backend.ending) == Closed(42, "bye")
    rig.world.until(lambda: not rig.gateway.upstream_connections, patience=3)


def write_finish_close(rig, sizes, **kind):
    streams = [rig.near.open(bytes(size), **kind).finish() for size in sizes]
    rig.world.until(lambda: not any(stream.unsent for stream in streams))
    rig.near.session.close(7, "done")


def test_write_finish_close_loses_nothing_on_a_bad_network_with_little_credit(session):
    rig = session(ends=NARROW)
    for weather in rig.world.weather.values():
        vars(weather).update(vars(STORM))
    sizes = [30_000, 0, 30_000, 5, 0]
    write_finish_close(rig, sizes, unidirectional=True)

    assert rig.world.until(lambda: rig.far.ending) == Closed(7, "done")
    assert sorted((len(s.data), s.end) for s in rig.far.accepted) == sorted((n, FIN) for n in sizes)


def test_a_reader_that_must_write_before_it_reads_on_still_gets_everything(session):
    rig = session(ends=NARROW, limits=Limits(stream_window=64 * KIB))
    rig.far.reading = False
    write_finish_close(rig, [60_000])
    rig.settle()
    [stream] = rig.far.accepted
    stream.write(bytes(200_000))
    rig.world.until(lambda: not stream.unsent, patience=2)
    stream.resume()
    rig.settle()
    assert (len(stream.data), stream.end, rig.far.ending) == (60_000, FIN, Closed(7, "done"))


def test_the_wait_for_a_reader_has_a_deadline_and_a_cut_stream_gets_no_fin(session):
    rig = session(ends=NARROW)
    rig.far.reading = False
    write_finish_close(rig, [30_000])

    assert rig.world.until(lambda: rig.far.ending, patience=11) == Closed(7, "done")
    [stream] = rig.far.accepted
    assert (stream.end, rig.counters.dropped_bytes) == (
        None,
        {Drop.DEADLINE: 30_000 - len(stream.data)},
    )
    assert_nothing_is_left(rig.world, rig.gateway)


def test_so_has_the_wait_for_streams_that_cannot_open(session):
    rig = session(ends=NARROW)
    write_finish_close(rig, 5 * [0])

    assert rig.world.until(lambda: rig.far.ending, patience=11) == Closed(7, "done")
    assert (len(rig.far.accepted), rig.counters.dropped_streams) == (2, {Drop.NO_SESSION: 3})


@other_hop
def test_session_gone_resets_that_overtake_the_close_are_not_the_applications(between, other):
    rig = between(raw_h3(), other)
    peer, stream_id = rig.near, rig.near.open(b"data")
    rig.settle()
    peer.reset(stream_id, h3.SESSION_GONE)
    peer.stop(stream_id, h3.SESSION_GONE)
    peer.stop(peer.session, h3.SESSION_GONE)
    rig.settle()
    peer.send(raw.close(42, b"bye"), fin=True)
    rig.settle()

    [stream] = rig.far.accepted
    assert (stream.end, stream.stopped, rig.far.ending) == (None, None, Closed(42, "bye"))


def test_if_no_close_follows_they_are_resets_without_a_code(between):
    rig = between(raw_h3(), "h2")
    stream_id = rig.near.open(b"data")
    rig.settle()
    rig.near.reset(stream_id, h3.SESSION_GONE)
    rig.world.run(6)
    assert (rig.far.accepted[0].end, rig.far.ending) == (0, None)
