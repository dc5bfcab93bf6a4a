"""Streams, and their bytes, from one hop to the next."""

import pytest

from tests.support import sim_raw as raw
from tests.support.sim_apps import FIN
from tests.translation.rig import Rig, both_versions, other_hop, raw_h2, raw_h3
from wtproxy.session.events import Aborted


def test_streams_of_both_kinds_arrive_byte_for_byte_and_in_order(session):
    rig = session()
    sent = [(number % 3 == 0, rig.world.random.randbytes(3000 * number)) for number in range(9)]
    for unidirectional, data in sent:
        rig.near.open(data, unidirectional=unidirectional).finish()
    rig.settle()

    arrived = [(each.stream.unidirectional, each.data) for each in rig.far.accepted]
    assert sorted(arrived, key=lambda item: item[0]) == sorted(sent, key=lambda item: item[0])
    assert {each.end for each in rig.far.accepted} == {FIN}


def test_a_stream_without_data_is_opened_onward_so_that_its_peer_can_speak_first(session):
    rig = session()
    rig.far.on_stream = lambda stream: stream.write(b"welcome")
    stream = rig.near.open()
    rig.settle()
    assert stream.data == b"welcome"


def test_a_fin_ends_one_direction_only(session):
    rig = session()
    stream = rig.near.open(b"question").finish()
    rig.settle()
    [other] = rig.far.accepted
    other.write(b"answer")
    rig.settle()
    assert (other.end, stream.data, stream.end) == (FIN, b"answer", None)

    other.finish()
    rig.settle()
    assert (stream.end, stream.closed, other.closed) == (FIN, True, True)


def test_capsules_become_native_streams_with_a_header(between):
    rig = between(raw_h2(), raw_h3())
    rig.near.open(b"bidi")
    rig.near.write(rig.near.open(unidirectional=True), b"uni", fin=True)
    rig.settle()

    bidi, uni = (1, 7) if rig.far.is_client else (4, 6)
    assert (rig.far.data[bidi], rig.far.data[uni]) == (b"\x40\x41\x00bidi", b"\x40\x54\x00uni")
    assert rig.far.finished == {uni}


def test_native_streams_become_capsules_with_ids_of_their_own(between):
    rig = between(raw_h3(), raw_h2())
    rig.near.write(rig.near.open(b"bidi"), b"", fin=True)
    rig.near.open(b"uni", unidirectional=True)
    rig.settle()

    bidi, uni = (1, 3) if rig.far.is_client else (0, 2)
    assert rig.far.streams == {bidi: b"bidi", uni: b"uni"}
    assert rig.far.sent(0x190B4D3C) == [(bidi,)]


@other_hop
def test_a_huge_capsule_is_forwarded_before_it_ends(between, other):
    rig = between(raw_h2(), other)
    rig.near.send(raw.varints(raw.STREAM_FIN, 1 << 40, not rig.near.is_client) + b"the start")
    rig.settle()
    assert (rig.far.accepted[0].data, rig.far.accepted[0].end) == (b"the start", None)


@pytest.mark.parametrize("size", [1, 2, 3, 7])
@other_hop
def test_data_frames_may_cut_capsules_at_any_byte(between, other, size):
    rig = between(raw_h2(), other)
    long_id = b"\xc0" + bytes(6) + bytes([not rig.near.is_client])
    script = (
        raw.capsule(raw.STREAM, data=long_id + b"one ")
        + raw.capsule(raw.DATAGRAM, data=b"between")
        + raw.capsule(0x1234567890, data=b"unknown")
        + raw.capsule(raw.STREAM_FIN, data=long_id + b"two")
        + raw.close(9, b"cut")
    )
    rig.near.send(script, size=size, fin=True)
    rig.settle()

    assert (rig.far.accepted[0].data, rig.far.accepted[0].end) == (b"one two", FIN)
    assert (rig.far.datagrams, rig.far.capsules) == ([b"between"], [(0x1234567890, b"unknown")])
    assert (rig.far.ending.code, rig.far.ending.message) == (9, "cut")


@other_hop
def test_stream_ids_may_be_used_out_of_order(between, other):
    rig = between(raw_h2(), other)
    for index in (2, 0, 1):
        rig.near.write(4 * index + (not rig.near.is_client), b"%d" % index)
    rig.settle()
    assert [stream.data for stream in rig.far.accepted] == [b"2", b"0", b"1"]


@other_hop
def test_a_stream_header_may_arrive_a_byte_at_a_time(between, other):
    rig = between(raw_h3(), other)
    stream_id = rig.near.open(header=b"")
    for byte in b"\x80\x00\x00\x41\x40\x00!":
        rig.near.write(stream_id, bytes([byte]))
        rig.settle()
    assert [stream.data for stream in rig.far.accepted] == [b"!"]


def _ours(peer, unidirectional=False):
    return 2 * unidirectional + (not peer.is_client)


_MISFITS = {
    "data after FIN": lambda i: raw.capsule(raw.STREAM_FIN, i) + raw.capsule(raw.STREAM, i, 1),
    "data after reset": lambda i: raw.capsule(raw.RESET, i, 1, 0) + raw.capsule(raw.STREAM, i, 1),
    "reset after FIN": lambda i: raw.capsule(raw.STREAM_FIN, i) + raw.capsule(raw.RESET, i, 1, 0),
    "second reset": lambda i: 2 * raw.capsule(raw.RESET, i + 2, 1, 0),
    "second stop": lambda i: 2 * raw.capsule(raw.STOP, i, 1),
    "second stop once closed": lambda i: (
        raw.capsule(raw.STREAM_FIN, i) + 2 * raw.capsule(raw.STOP, i, 1)
    ),
    "credit after stop": lambda i: (
        raw.capsule(raw.STOP, i, 1) + raw.capsule(raw.MAX_STREAM_DATA, i, 1 << 30)
    ),
    "blocked after FIN": lambda i: (
        raw.capsule(raw.STREAM_FIN, i) + raw.capsule(raw.STREAM_BLOCKED, i, 0)
    ),
    "stop by the writer": lambda i: raw.capsule(raw.STOP, i + 2, 1),
    "data on a stream not opened": lambda i: raw.capsule(raw.STREAM, i ^ 1, 1),
    "no stream id": lambda i: raw.capsule(raw.STREAM),
    "a field too many": lambda i: raw.capsule(raw.STOP, i, 1, 1),
    "a drain with a body": lambda i: raw.capsule(raw.DRAIN, 0),
}


@pytest.mark.parametrize("misfit", _MISFITS)
def test_a_capsule_that_does_not_fit_its_stream_is_a_session_error(between, misfit):
    rig = between(raw_h2(), "h2")
    rig.near.send(_MISFITS[misfit](_ours(rig.near)))
    rig.settle()

    assert (rig.near.reset_code, rig.near.goaway) == (0x1, None)
    assert isinstance(rig.far.ending, Aborted)


@pytest.mark.parametrize(
    ("act", "code"),
    [
        (lambda peer: peer.open(header=b"\x40\x41\x02"), 0x108),
        (lambda peer: peer.open(header=b"\x40\x54\x01", unidirectional=True), 0x108),
        (lambda peer: peer.write(peer.session, b"\x40\x41\x00"), 0x106),
        (lambda peer: peer.write(peer.control, b"\x40\x41\x00"), 0x106),
    ],
    ids=["session id 2", "session id 1", "WT_STREAM in a request", "WT_STREAM in control"],
)
def test_a_misplaced_stream_header_is_a_connection_error(between, act, code):
    rig = between(raw_h3(), "h2")
    act(rig.near)
    assert rig.world.until(lambda: rig.near.failure) == code
    assert isinstance(rig.far.ending, Aborted)


@both_versions
def test_streams_stay_with_their_sessions_on_a_shared_connection(script):
    rig = Rig(script(), "h3")
    for number in range(3):
        rig.ask()
        rig.client.write(rig.client.open(), b"%d" % number)
    rig.settle()
    assert [app.accepted[-1].data for app in rig.backends] == [b"0", b"1", b"2"]
