"""No stream holds up another, and no session another."""

import pytest

from tests.support import sim_raw as raw
from tests.support import sim_raw_h3 as h3
from tests.support.sim import World
from tests.translation.rig import SMALL, Rig, raw_h2, raw_h3
from wtproxy.core.limits import KIB, MIB, Limits
from wtproxy.session.events import Closed


def test_an_unread_stream_stalls_neither_its_siblings_nor_datagrams_nor_closing(session):
    rig = session(limits=SMALL, ends=SMALL)
    rig.far.reading = False
    rig.near.open(bytes(100 * KIB))
    rig.settle()
    rig.far.reading = True
    rig.near.open(bytes(200 * KIB)).finish()
    rig.near.session.send_datagram(b"alive")
    rig.settle()
    assert (len(rig.far.accepted[1].data), rig.far.datagrams) == (200 * KIB, [b"alive"])

    rig.near.session.close(3, "bye")
    assert rig.world.until(lambda: rig.far.ending, patience=11) == Closed(3, "bye")


def test_streams_that_wait_for_the_next_hops_limit_do_not_stall_the_open_ones(session):
    rig = session(limits=SMALL, ends=Limits(streams=1))
    streams = [rig.near.open(bytes(40 * KIB), unidirectional=True).finish() for _ in range(8)]
    rig.settle()

    assert [len(stream.data) for stream in rig.far.accepted] == len(streams) * [40 * KIB]
    [visit] = rig.gateway.visits
    assert [session.extra_credit for session in visit.relay._sessions] == [0, 0]


def test_nothing_is_lent_for_a_reader_that_has_stopped(session):
    rig = session(limits=SMALL, ends=Limits(streams=1, stream_window=KIB))
    rig.far.reading = False
    for _ in range(8):
        rig.near.open(bytes(40 * KIB), unidirectional=True)
        rig.settle()
    rig.settle()
    assert rig.counters.buffered <= SMALL.session_window


@pytest.mark.parametrize("backend", ["h3", "h2", "h2/webtransport-py"])
def test_a_stalled_session_does_not_stall_another_on_the_same_upstream_connection(backend, side):
    limits = Limits(stream_window=64 * KIB, session_window=128 * KIB)
    rig = Rig("h2", backend, limits=limits, ends=limits).ask().facing(side == "client")
    rig.far.reading = False
    stalled = [rig.near.open(bytes(200 * KIB)) for _ in range(8)]
    rig.settle()
    assert sum(len(stream.unsent) for stream in stalled) > MIB

    rig.ask().facing(side == "client").near.open(bytes(600 * KIB))
    rig.settle()
    assert len(rig.far.accepted[0].data) == 600 * KIB
    assert len(rig.gateway.upstream_connections) == 1


@pytest.mark.parametrize("backend", ["h3", "h2"])
@pytest.mark.parametrize(("priorities", "share"), [(("u=3", "u=3"), 1), (("u=0", "u=6"), 4)])
def test_sessions_share_a_connection_by_their_priority(backend, priorities, share):
    roomy = Limits(stream_window=8 * MIB, session_window=16 * MIB)
    rig = Rig("h2", backend, limits=roomy, ends=roomy)
    clients = [rig.ask(("priority", priority)).client for priority in priorities]
    rig.world.weather[rig.backend_address].latency = 0.05
    for client in clients:
        client.open(bytes(4 * MIB))

    def received():
        return [sum(len(stream.data) for stream in app.accepted) for app in rig.backends]

    rig.world.until(lambda: sum(received()) > 2 * MIB)
    assert received()[0] / received()[1] == pytest.approx(share, rel=0.3)


def test_sessions_take_turns_at_the_streams_that_a_shared_connection_allows():
    rig = Rig("h2", raw_h3(settings={**h3.DRAFT_14, 0x2B64: 1000}), limits=Limits(streams=1000))
    clients = [rig.ask().client for _ in range(2)]
    for number, client in enumerate(clients):
        for _ in range(400):  # aioquic allows 128 at a time
            client.open(b"%d" % number, unidirectional=True).finish()
    rig.settle()

    owners = [rig.backend.data[stream_id][-1:] for stream_id in sorted(rig.backend.finished)]
    assert len(owners) == 800
    assert b"1" in owners[:380]


def test_endless_padding_does_not_keep_a_shared_connection_from_another_session():
    rig = Rig("h2", raw_h2())
    padder, other = rig.ask().client, rig.ask().client
    rig.world.weather[rig.backend_address].latency = 0.05
    for round_ in range(40):
        padder.session.send_capsule(raw.PADDING, bytes(100 * KIB))
        if round_ == 10:
            other.session.send_datagram(b"my turn")
        rig.world.run(0.02)
    assert (raw.DATAGRAM, b"my turn") in rig.backend.capsules()


@pytest.mark.parametrize("hop", ["h3", "h2", "h2/wtheaders"])
def test_a_busy_streams_window_grows_so_that_a_long_round_trip_does_not_cap_it(hop):
    limits, round_trip = Limits(stream_window=64 * KIB), 0.1
    world = World()
    link = world.link(hop, "h2", limits=limits)
    world.weather[link.gateway.address].latency = round_trip / 2
    began = world.now
    link.client.open(bytes(3 * MIB)).finish()
    world.until(lambda: link.backend.accepted and link.backend.accepted[0].end)

    assert world.now - began < 0.5 * round_trip * 3 * MIB / limits.stream_window
