"""Resets and stops: their codes, and the bytes that they promise."""

import pytest

from tests.support import sim_raw as raw
from tests.support import sim_raw_h2 as h2
from tests.support import sim_raw_h3 as h3
from tests.support.sim_apps import FIN
from tests.support.sim_network import STORM
from tests.support.sim_raw_h3 import h3_code
from tests.translation.rig import Rig, other_hop, raw_h2, raw_h3
from wtproxy.core.counters import Drop
from wtproxy.core.limits import Limits
from wtproxy.session.events import Aborted

CODES = [0, 0x1D, 0x1E, 0xFF, 0x100, 0xFFFF_FFFF]


def resets_of(peer):
    """(stream id, reliable size or None) of each reset that a scripted HTTP/3 peer received."""
    frames = peer.frames("reset_stream", "reset_stream_at")
    return {(frame["stream_id"], frame.get("reliable_size")) for frame in frames}


def test_a_reset_keeps_its_code_and_never_becomes_a_fin(session):
    rig = session()
    for code in CODES:
        rig.near.open(b"some").reset(code)
    rig.near.open(b"all").finish()
    rig.settle()
    assert [stream.end for stream in rig.far.accepted] == [*CODES, FIN]


def test_a_stop_travels_against_the_data_with_its_code(session):
    rig = session()
    streams = [rig.near.open(b"some") for _ in CODES]
    rig.settle()
    for stream, code in zip(rig.far.accepted, CODES, strict=True):
        stream.stop(code)
        stream.write(b"the other way is open")
    rig.settle()
    assert [stream.stopped for stream in streams] == CODES
    assert {bytes(stream.data) for stream in streams} == {b"the other way is open"}


@pytest.mark.parametrize(
    ("plain", "mapped"),
    [
        (0, 0x52E4A40FA8DB),
        (0x1D, 0x52E4A40FA8F8),
        (0x1E, 0x52E4A40FA8FA),
        (0xFFFF_FFFF, 0x52E5AC983162),
    ],
)
def test_codes_are_plain_on_http2_and_mapped_on_http3(between, plain, mapped):
    rig = between(raw_h2(), raw_h3())
    capsules, native = rig.near.open(), rig.far.open()
    rig.settle()
    [as_native], [as_capsules] = rig.far.streams, rig.near.streams
    rig.near.send(
        raw.capsule(raw.RESET, capsules, plain, 0) + raw.capsule(raw.STOP, capsules, plain)
    )
    rig.far.reset(native, mapped)
    rig.far.stop(native, mapped)
    rig.settle()

    assert rig.far.resets[as_native] == rig.far.stops[as_native] == mapped
    assert (as_capsules, plain, 0) in rig.near.sent(raw.RESET)
    assert rig.near.sent(raw.STOP) == [(as_capsules, plain)]


@pytest.mark.parametrize("code", [0x10C, 0x52E4A40FA8DA, 0x52E4A40FA8F9, 0x52E5AC983163])
def test_an_http3_code_that_holds_no_application_code_goes_on_as_0(between, code):
    rig = between(raw_h3(), "h2")
    stream_id = rig.near.open()
    rig.settle()
    rig.near.reset(stream_id, code)
    rig.near.stop(stream_id, code)
    rig.settle()
    assert (rig.far.accepted[0].end, rig.far.accepted[0].stopped) == (0, 0)


def test_a_code_above_32_bits_goes_on_as_0(between):
    rig = between(raw_h2(), "h3")
    stream_id, code = rig.near.open(), (1 << 32) + 5
    rig.near.send(
        raw.capsule(raw.RESET, stream_id, code, 0) + raw.capsule(raw.STOP, stream_id, code)
    )
    rig.settle()
    assert (rig.far.accepted[0].end, rig.far.accepted[0].stopped) == (0, 0)


@pytest.mark.parametrize("reset_at", [h3.RESET_AT, h3.EARLIER_RESET_AT])
def test_a_reliable_size_gains_the_stream_header_under_either_parameter_id(between, reset_at):
    rig = between(raw_h2(), raw_h3(reset_at=reset_at))
    rig.near.send(raw.capsule(raw.RESET, rig.near.open(bytes(50_000)), 7, 50_000))
    rig.settle()

    [(stream_id, data)] = rig.far.streams.items()
    assert resets_of(rig.far) == {(stream_id, 3 + 50_000)}
    assert (len(data), rig.far.resets[stream_id]) == (50_000, h3_code(7))
    assert {
        h3.RESET_AT: b"",
        h3.EARLIER_RESET_AT: b"",
    }.items() <= rig.far.transport_parameters.items()


def test_the_end_that_did_not_open_a_stream_has_no_header_to_cover(between):
    rig = between(raw_h2(), raw_h3())
    native = rig.far.open()
    rig.settle()
    [stream_id] = rig.near.streams
    rig.near.write(stream_id, b"12345")
    rig.near.send(raw.capsule(raw.RESET, stream_id, 7, 5))
    rig.settle()
    assert resets_of(rig.far) == {(native, 5)}


def test_a_reliable_size_is_recomputed_for_a_header_of_another_length(between):
    rig = between(raw_h3(), raw_h3())
    long_header = b"\xc0" + bytes(6) + b"\x41" + b"\x80\x00\x00\x00"
    rig.near.reset(rig.near.open(bytes(100), header=long_header), h3_code(7), 12 + 60)
    rig.settle()

    [(stream_id, data)] = rig.far.streams.items()
    assert resets_of(rig.far) == {(stream_id, 3 + 60)}
    assert len(data) >= 60


def test_reliable_bytes_that_arrive_after_the_frame_go_ahead_of_the_reset(between):
    rig = between(raw_h3(), raw_h2())
    peer, stream_id = rig.near, rig.near.open()
    rig.settle()
    late = peer.withhold(lambda: peer.write(stream_id, b"x" * 900))
    peer.reset(stream_id, h3_code(7), 3 + 900)
    rig.world.run(0.0015)
    peer.transmit(late)
    rig.settle()

    [(onward, data)] = rig.far.streams.items()
    assert data == b"x" * 900
    assert rig.far.capsules()[-1] == (raw.RESET, raw.varints(onward, 7, 900))


def starved(between):
    """Its far end has given credit for 10 bytes of the 1,000 that were sent."""
    rig = between(raw_h3(), raw_h2(settings={**h2.DRAFT_09, 0x2B61: 10}))
    rig.stream_id = rig.near.open(bytes(1000))
    rig.settle()
    [rig.onward] = rig.far.streams
    return rig


def test_reliable_bytes_that_wait_on_credit_go_ahead_of_the_reset_and_no_others(between):
    rig = starved(between)
    rig.near.reset(rig.stream_id, h3_code(7), 3 + 600)
    rig.settle()
    assert rig.far.sent(raw.RESET) == []

    rig.far.send(raw.capsule(raw.MAX_DATA, 5000))
    rig.settle()
    assert rig.far.streams == {rig.onward: bytes(600)}
    assert rig.far.sent(raw.RESET) == [(rig.onward, 7, 600)]
    assert rig.counters.dropped_bytes == {Drop.RESET: 400}


def test_the_wait_for_that_credit_has_a_deadline(between):
    rig = starved(between)
    rig.near.reset(rig.stream_id, h3_code(7), 3 + 600)
    rig.world.run(11)
    assert rig.far.sent(raw.RESET) == [(rig.onward, 7, 10)]
    assert rig.counters.dropped_bytes == {Drop.RESET: 400, Drop.DEADLINE: 590}


def test_a_plain_reset_drops_what_is_unsent_and_names_exactly_the_bytes_sent(between):
    rig = starved(between)
    rig.near.reset(rig.stream_id, h3_code(7))
    rig.settle()
    assert rig.far.sent(raw.RESET) == [(rig.onward, 7, 10)]
    assert rig.counters.buffered == 0


def test_a_plain_reset_still_covers_the_stream_header_onward(between):
    rig = between(raw_h2("draft-08"), raw_h3())
    rig.near.send(raw.capsule(raw.RESET, rig.near.open(b"droppable"), 7))
    rig.settle()
    [stream_id] = rig.far.streams
    assert resets_of(rig.far) == {(stream_id, 3)}


@pytest.mark.parametrize("size", [4, 6])
def test_a_reliable_size_other_than_the_bytes_received_is_a_session_error(between, size):
    rig = between(raw_h2(), "h3")
    rig.near.send(raw.capsule(raw.RESET, rig.near.open(b"12345"), 7, size))
    rig.settle()
    assert rig.near.reset_code == h2.PROTOCOL_ERROR
    assert isinstance(rig.far.ending, Aborted)


def test_a_peer_without_reset_stream_at_gets_the_bytes_and_then_a_plain_reset(between):
    rig = between(raw_h2(), raw_h3(reset_at=None))
    for weather in rig.world.weather.values():
        vars(weather).update(vars(STORM), loss=0.2)
    for _ in range(5):
        rig.near.send(raw.capsule(raw.RESET, rig.near.open(bytes(9000)), 7, 9000))
    rig.world.until(lambda: len(rig.far.resets) == 5)

    assert [len(data) for data in rig.far.streams.values()] == 5 * [9000]
    assert resets_of(rig.far) == {(stream_id, None) for stream_id in rig.far.streams}
    assert set(rig.far.resets.values()) == {h3_code(7)}


def test_the_wait_for_their_acknowledgement_has_a_deadline():
    rig = Rig(raw_h2(), raw_h3(reset_at=None)).ask()
    rig.backend.withheld = []
    rig.client.send(raw.capsule(raw.RESET, rig.client.open(b"12345"), 7, 5))
    rig.world.run(4)
    assert rig.backend.resets == {}

    rig.world.until(lambda: rig.backend.resets, patience=8)
    assert rig.counters.dropped_bytes[Drop.DEADLINE] > 0


def test_quics_repeats_and_reordering_never_reach_a_capsule_hop(between):
    rig = between(raw_h3(), raw_h2())
    peer, stream_id = rig.near, rig.near.open(b"before")
    rig.settle()
    [onward] = rig.far.streams
    late = peer.withhold(lambda: peer.write(stream_id, b"late"))
    # Without acknowledgements it sends each frame again and again.
    peer.world.udp[peer._own], receive = (lambda *_: None), peer.world.udp[peer._own]
    peer.reset(stream_id, h3_code(7))
    peer.stop(stream_id, h3_code(8))
    rig.world.run(1)
    peer.transmit(late)
    peer.world.udp[peer._own] = receive
    rig.far.write(onward, bytes(400_000))
    rig.settle()

    after_data = [(kind, raw.numbers(body)) for kind, body in rig.far.capsules()[2:]]
    *endings, (last, (credit,)) = sorted(after_data)
    assert endings == [(raw.RESET, (onward, 7, 6)), (raw.STOP, (onward, 8))]
    assert last == raw.MAX_DATA  # for the bytes that were discarded
    assert 0 < credit - Limits().session_window <= 400_000


@other_hop
def test_capsules_that_crossed_ours_are_no_error(between, other):
    rig = between(raw_h2(), other)
    finished, stopped = rig.far.open(b"all", unidirectional=True).finish(), rig.far.open()
    stopped.stop(1)
    rig.settle()
    uni, bidi = sorted(rig.near.streams, reverse=True)
    rig.near.send(raw.capsule(raw.MAX_STREAM_DATA, uni, 1 << 30) + raw.capsule(raw.STOP, uni, 2))
    rig.near.write(bidi, b"in flight", fin=True)
    rig.settle()

    assert (rig.near.reset_code, rig.far.ending, finished.closed) == (None, None, True)
    assert rig.near.sent(raw.RESET) == []
