"""HTTP/2 itself, against stock h2 and against literal frames."""

import pytest
from h2.connection import H2Connection
from h2.events import DataReceived, ResponseReceived

from tests.support import raw
from tests.support.memory import Server, Simulation, raw_h2
from tests.support.raw import h2
from wtproxy.transports.h2.connection import H2Connection as OurConnection


def test_stock_h2_accepts_our_frames_and_we_keep_within_its_windows():
    sim, backend = Simulation(), Server()
    ours, theirs = OurConnection(sim.context(), "draft-14", backend), H2Connection()
    seen = []

    def exchange():
        while data := theirs.data_to_send():
            ours.receive(data)
            sim.settle()
            while output := ours.take_output():
                seen.extend(theirs.receive_data(output))
                sim.settle()

    theirs.initiate_connection()
    exchange()
    theirs.send_headers(1, raw.connect(("webtransport-init", "u=1000000")))
    theirs.send_data(1, raw.capsule(raw.MAX_DATA, 10**6) + raw.capsule(raw.MAX_UNI, 1))
    exchange()
    backend.apps[0].open(bytes(200_000), unidirectional=True)
    for _ in range(5):
        theirs.increment_flow_control_window(30_000)
        theirs.increment_flow_control_window(30_000, 1)
        exchange()

    [response] = [event for event in seen if isinstance(event, ResponseReceived)]
    body = b"".join(event.data for event in seen if isinstance(event, DataReceived))
    assert response.headers == [(b":status", b"200")]
    assert sum(len(data) - 1 for kind, data in raw.records(body) if kind == raw.STREAM) == 200_000


def test_a_header_block_may_be_continued_padded_and_prioritised():
    sim = Simulation(raw_h2(), "h2")
    block = sim.client.encoder.encode(raw.connect())
    sim.client.frame(h2.HEADERS, 0x28, 1, b"\x02" + bytes(5) + block[:5] + bytes(2))
    sim.client.frame(9, 0, 1, block[5:9])
    sim.client.frame(9, h2.END_HEADERS, 1, block[9:])
    sim.settle()
    assert sim.client.headers[1] == {":status": "200"}


@pytest.mark.parametrize(
    ("frames", "code"),
    [
        ([(h2.HEADERS, 0, 3, b"\x82"), (h2.DATA, 0, 1, b"x")], 0x1),
        ([(h2.HEADERS, 0, 3, b"\x82"), (9, h2.END_HEADERS, 5, b"\x82")], 0x1),
        ([(h2.HEADERS, 0, 3, b"\x82"), (0xC, 0, 0, b"")], 0x1),
        ([(9, h2.END_HEADERS, 1, b"\x82")], 0x1),
        ([(h2.DATA, 0, 9, b"x")], 0x1),
        ([(h2.DATA, 0x8, 1, b"\x05x")], 0x1),
        ([(h2.WINDOW_UPDATE, 0, 0, b"\x7f\xff\xff\xff")], 0x3),
        ([(h2.SETTINGS, 0, 0, b"\x00\x04\xff\xff\xff\xff")], 0x3),
        ([(h2.DATA, 0, 1, bytes(16385))], 0x6),
        ([(h2.HEADERS, h2.END_HEADERS, 3, b"\xff\x7f")], 0x9),
        (3000 * [(h2.DATA, 0x8, 1, b"\0")], 0xB),
        (3000 * [(h2.RST_STREAM, 0, 1, bytes(4))], 0xB),
    ],
)
def test_a_broken_frame_ends_the_connection_with_its_code(frames, code):
    sim = Simulation(raw_h2(), "h2").ask()
    for frame in frames:
        sim.client.frame(*frame)
    sim.settle()
    assert sim.client.goaway == code
    assert sim.backend.ending is not None


@pytest.mark.parametrize("near_is_client", [True, False])
def test_the_frames_of_extensions_are_ignored_whatever_hyperframe_makes_of_them(near_is_client):
    sim = Simulation(raw_h2(), raw_h2()).ask().facing(near_is_client)
    for kind in range(0xA, 0x100):
        sim.near.frame(kind, 0, 0, b"\x00\x09https://a")
        sim.near.frame(kind, 0xFF, sim.near.session, b"\xff")
        sim.run(0.1)
    sim.near.open(b"unharmed")
    sim.settle()
    assert list(sim.far.streams.values()) == [b"unharmed"]


def test_resets_that_cross_the_ends_of_many_requests_are_no_flood():
    sim = Simulation(raw_h2(), "h2")
    for _ in range(20):
        ids = [sim.client.request(raw.connect(path="nowhere")) for _ in range(9)]
        sim.run(0.005)
        for stream_id in 4 * ids:
            sim.client.frame(h2.RST_STREAM, 0, stream_id, bytes(4))
    for _ in range(900):
        sim.client.frame(h2.PING, 0, 0, bytes(8))
    assert sim.ask().client.fields == {":status": "200"}
