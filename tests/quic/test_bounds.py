"""What a peer can make a connection hold, or do."""

import itertools
import random
import tracemalloc
from unittest.mock import Mock

import pytest
from aioquic.quic.packet import QuicErrorCode, QuicStreamFrame

from tests.quic.forger import PING, Forger, datagram, stream
from tests.quic.lab import Lab
from wtproxy.quic.reassembly import Receiver, Shelf
from wtproxy.session.limits import Limits
from wtproxy.transports.h3.connection import H3Connection
from wtproxy.wire.varint import encode

WINDOW = Limits().stream_window


@pytest.fixture
def ends(lab):
    client, server = lab.pair()
    return Forger(lab, client), server


def test_a_gap_costs_only_the_bytes_that_came(lab, ends):
    forger, server = ends
    packets = [forger.seal(stream(4 * n, WINDOW - 1, b"x")) for n in range(15)]
    packets.append(forger.seal(encode(0x06, 500_000, 1) + b"x"))  # CRYPTO
    tracemalloc.start()
    forger.deliver(packets)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert server.failure is None
    assert held < WINDOW / 4
    assert lab.context.tally.buffered == 16


@pytest.mark.parametrize("ending", [encode(0x04, 0, 7, 2000), encode(0x1D, 7, 0)])
def test_bytes_behind_a_gap_are_counted_once_until_a_reset_or_the_close(lab, ends, ending):
    forger, _ = ends
    forger.send(*[stream(0, offset, bytes(1000)) for offset in (500, 1000, 700, 500)])
    assert lab.context.tally.buffered == 1500
    forger.send(ending)
    assert lab.context.tally.buffered == 0


def test_gaps_are_limited_in_number(ends):
    forger, server = ends
    forger.send(*[stream(0, 2 * n + 1, b"x") for n in range(200)])
    assert server.failure is None
    forger.send(*[stream(0, 2 * n + 1, b"x") for n in range(200, 300)])
    assert "gaps" in server.failure.detail


def test_a_full_process_leaves_bytes_behind_a_gap_unacknowledged(own_certificate):
    lab = Lab(own_certificate, limits=Limits(buffered=4000))
    client, server = lab.pair()
    forger, data = Forger(lab, client), lab.random.randbytes(6000)
    frames = [stream(0, at, data[at : at + 1000]) for at in range(0, 6000, 1000)]
    forger.send(frames[1], frames[2], frames[4])
    forger.send(frames[5])
    assert forger.number - 1 not in server.engine.space.ack_queue
    assert (lab.context.tally.buffered, lab.context.tally.limited["buffered"]) == (3000, 1)
    forger.send(frames[0], frames[3], frames[5])
    assert server.data[0] == data


@pytest.mark.parametrize("size", [0, 1, 4, 300])
def test_overlapping_pieces_in_any_order_are_put_together(lab, size):
    chance = random.Random(size)
    for _ in range(50):
        data, receiver = chance.randbytes(size), Receiver(Shelf(lab.context), 0)
        cuts = sorted({0, size, *(chance.randint(0, size) for _ in range(size // 4))})
        frames = [QuicStreamFrame(fin=True, offset=size)] + [
            QuicStreamFrame(data=data[start : stop + chance.choice([0, 0, 30])], offset=start)
            for start, stop in itertools.pairwise(cuts)
        ]
        chance.shuffle(frames)
        events = [event for frame in frames if (event := receiver.handle_frame(frame))]
        assert b"".join(event.data for event in events) == data
        assert [event.end_stream for event in events] == [False] * (len(events) - 1) + [True]
    assert lab.context.tally.buffered == 0


def test_a_stream_id_opens_no_more_streams_than_the_limit(ends):
    forger, server = ends
    limit = server.engine._local_max_streams_bidi.value
    forger.send(stream(4 * (limit - 1), 0, b"x"))
    assert len(server.engine.streams) == limit
    forger.send(stream(4 * limit, 0, b"x"))
    assert server.engine._close_event.error_code == QuicErrorCode.STREAM_LIMIT_ERROR


@pytest.mark.parametrize(
    "payload",
    [
        PING * 1200,
        datagram(b"") * 600,
        stream(0, 0, b"") * 400,
        encode(0x02, 1, 0, 0, 0) * 240,
        encode(0x02, 1500, 0, 600, 0) + bytes(1200),
    ],
    ids=["pings", "datagrams", "streams", "acks", "ack-ranges"],
)
def test_a_flood_of_frames_is_ignored_until_its_sender_slows_down(lab, ends, payload):
    forger, server = ends
    server.engine.space.largest_sent_packet = 1500
    for _ in range(30):
        forger.send(*[payload] * 30)
    assert server.engine.space.largest_received_packet < forger.number - 300
    assert lab.context.tally.limited["flood"]
    lab.run(1)
    forger.send(datagram(b"still here"))
    assert server.datagrams[-1] == b"still here"


def test_a_few_frames_a_packet_are_never_a_flood(lab, ends):
    forger, server = ends
    server.engine.effort.left = 10
    for _ in range(50):
        forger.send(*[datagram(b"x") * 6] * 20)
    assert len(server.datagrams) == 6000


def test_a_peer_that_skips_numbers_and_acknowledges_nothing_leaves_few_records(ends):
    forger, server = ends
    server.engine._write_ping_frame = lambda *_, **__: None  # so that no ACK needs an answer
    for _ in range(1000):
        forger.number += 1
        forger.send(PING, PING)
    space = server.engine.space
    assert space.largest_sent_packet > 1000
    assert len(space.ack_queue) <= 64
    assert len(space.sent_packets) <= 256


def test_a_refused_packet_leaves_something_to_acknowledge(lab, ends):
    forger, server = ends
    late = forger.seal(PING)
    forger.send(PING, PING)
    server.send(b"x")
    lab.scheduler.run()
    lab.context.tally.buffered = Limits().buffered // 2
    sent = server.engine.space.largest_sent_packet
    forger.deliver([late])
    forger.send(encode(0x02, sent, 0, 0, sent) + stream(0, 50, b"y"))
    lab.run(0.1)
    assert server.failure is None
    assert server.engine.space.ack_at is None


@pytest.mark.parametrize("buffered", [10**6, 100_000])
def test_streams_that_wait_for_their_session_count_as_buffered(own_certificate, buffered):
    lab, accepted = Lab(own_certificate, limits=Limits(buffered=buffered)), []
    lab.accept = lambda quic, path: accepted.append(H3Connection(quic, service=Mock()))
    lab.our_server()
    client = lab.our_client()
    lab.until(lambda: client.ready)
    client.send(encode(0x00, 0x04, 0), fin=False)  # the control stream, with empty SETTINGS
    client.send(encode(0x54, 400).ljust(200_000, b"x"))
    lab.settle()
    if buffered > 2 * 200_000:
        assert lab.context.tally.buffered == 200_000
        client.connection.close(0, "")
        lab.settle()
    else:
        assert "early streams" in accepted[0].failure.detail
    assert lab.context.tally.buffered == 0
