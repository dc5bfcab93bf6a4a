"""Datagrams, and capsules that the gateway does not know."""

import pytest

from tests.support import sim_raw as raw
from tests.translation.rig import Rig, both_versions, other_hop, raw_h2, raw_h3
from wtproxy.core.counters import Drop
from wtproxy.core.limits import KIB, MIB, Limits

#: The most that Chromium offers to send.
CHROMIUM = 1211


def test_datagrams_arrive_unchanged_up_to_the_size_that_browsers_offer(session):
    rig = session()
    payloads = [rig.world.random.randbytes(size) for size in (0, 1, 1024, 1200, CHROMIUM, 1400)]
    for payload in payloads:
        assert rig.near.session.send_datagram(payload)
    rig.settle()
    assert rig.far.datagrams == payloads


@pytest.mark.parametrize("payload", [b"", b"payload"])
def test_datagram_capsules_become_native_datagrams_and_back(between, payload):
    rig = between(raw_h2(), raw_h3())
    rig.near.send_datagram(payload)
    rig.far.send_datagram(payload)
    rig.settle()
    assert (rig.far.datagrams, rig.near.capsules()) == ([b"\x00" + payload], [(0x00, payload)])


def test_a_datagram_names_its_session_by_a_quarter_of_the_stream_id():
    rig = Rig(raw_h3(), "h2").ask().ask()
    rig.backend.session.send_datagram(b"second")
    rig.client.send_datagram(b"to the second")
    rig.settle()
    assert rig.client.datagrams == [b"\x01second"]
    assert [app.datagrams for app in rig.backends] == [[], [b"to the second"]]


@other_hop
def test_a_datagram_capsule_on_an_http3_connect_stream_is_accepted(between, other):
    rig = between(raw_h3(), other)
    rig.near.send(raw.capsule(raw.DATAGRAM, data=b"as a capsule"))
    rig.settle()
    assert rig.far.datagrams == [b"as a capsule"]


@pytest.mark.parametrize("size", [1453, 60_000, 100_000])
def test_one_too_large_for_the_next_hop_is_dropped_and_counted_and_blocks_nothing(between, size):
    rig = between(raw_h2(), "h3")
    rig.near.send_datagram(bytes(size))
    rig.near.send_datagram(b"small")
    rig.settle()
    assert (rig.far.datagrams, rig.counters.dropped_datagrams) == ([b"small"], {Drop.TOO_LARGE: 1})


def test_a_peers_own_size_limit_is_kept(between):
    rig = between("h2", raw_h3(max_datagram_frame_size=100))
    for size in (100, 90):
        rig.near.session.send_datagram(bytes(size))
    rig.settle()
    assert (rig.far.datagrams, rig.far.failure) == ([bytes(1 + 90)], None)


@other_hop
def test_a_full_queue_drops_the_oldest(between, other):
    rig = between(raw_h2(), other, limits=Limits(datagram_queue=10 * KIB))
    for number in range(200):
        rig.near.send_datagram(bytes([number]) * 1000)
    rig.settle()

    arrived = [payload[0] for payload in rig.far.datagrams]
    assert (arrived[-9:], sorted(arrived)) == (list(range(191, 200)), arrived)
    assert rig.counters.dropped_datagrams[Drop.QUEUE_FULL] == 200 - len(arrived) > 50


def slow_far_hop(between, other):
    roomy = Limits(stream_window=4 * MIB)
    rig = between("h2", other, limits=roomy, ends=roomy)
    rig.far_weather.latency = 0.05
    return rig


@other_hop
def test_a_datagram_does_not_wait_behind_a_backlog_of_stream_data(between, other):
    rig = slow_far_hop(between, other)
    rig.near.open(bytes(4 * MIB))
    rig.world.until(lambda: rig.far.accepted and rig.counters.buffered > 2 * MIB)
    before = len(rig.far.accepted[0].data)
    rig.near.session.send_datagram(b"urgent")
    rig.world.until(lambda: rig.far.datagrams)
    assert len(rig.far.accepted[0].data) - before < MIB


@other_hop
def test_a_flood_of_datagrams_does_not_starve_a_stream(between, other):
    rig = slow_far_hop(between, other)
    for tick in range(60):
        if tick == 10:
            rig.near.open(bytes(50 * KIB)).finish()
        for _ in range(80):
            rig.near.session.send_datagram(bytes(1000))
        rig.world.run(0.01)
    assert rig.counters.dropped_datagrams[Drop.QUEUE_FULL] > 0
    assert len(rig.far.accepted[0].data) == 50 * KIB


def test_unknown_capsules_and_padding_pass_unchanged_and_in_order(session):
    rig = session()
    large = rig.world.random.randbytes(256 * KIB)
    capsules = [(0x17, b""), (raw.PADDING, bytes(40)), ((1 << 62) - 1, large), (0x40, b"last")]
    for capsule in capsules:
        rig.near.session.send_capsule(*capsule)
    rig.settle()
    assert rig.far.capsules == capsules


@both_versions
def test_half_an_unknown_capsule_does_not_block_the_next_hop(between, script):
    rig = between(script(), raw_h2())
    whole = raw.capsule(0x17, data=b"two halves")
    rig.near.send(whole[:6])
    rig.settle()
    assert rig.far.data[rig.far.session] == b""

    rig.near.send(whole[6:])
    rig.settle()
    assert rig.far.data[rig.far.session] == whole


@both_versions
def test_one_over_256_kib_is_skipped_and_counted(between, script):
    rig = between(script(), "h2")
    rig.near.send(raw.capsule(0x17, data=bytes(256 * KIB + 1)) + raw.capsule(0x40, data=b"next"))
    rig.settle()
    assert (rig.far.capsules, rig.counters.dropped_capsules) == (
        [(0x40, b"next")],
        {"too_large": 1},
    )


def test_those_past_a_bounded_queue_are_skipped_and_counted(between):
    rig = between(raw_h2(), raw_h2())
    rig.far.acknowledging = False
    rig.near.send(10 * raw.capsule(0x17, data=bytes(100 * KIB)))
    rig.settle()
    assert (rig.counters.dropped_capsules, rig.far.reset_code) == ({Drop.QUEUE_FULL: 5}, None)


@pytest.mark.parametrize("other", ["h2", "websocket"])
def test_a_type_that_the_next_hop_would_interpret_is_never_passed_on(between, other):
    rig = between(raw_h3(), other)
    stream = rig.far.open()
    rig.settle()
    for kind in (raw.STREAM, raw.STREAM_FIN, raw.RESET, raw.STOP):
        rig.near.send(raw.capsule(kind, stream.stream.id, 7))
    rig.settle()

    assert (stream.data, stream.end, stream.stopped, rig.far.ending) == (b"", None, None, None)
    assert rig.counters.dropped_capsules == {Drop.RESERVED_TYPE: 4}
