"""Frames that are cheap to send and dear to take."""

import pytest
import trio
from aioquic.buffer import encode_uint_var
from aioquic.quic.packet import QuicErrorCode

from tests.support import raw
from tests.support.raw import h2, h3
from tests.support.real import eventually
from wtproxy.apps.echo import EchoService

MIB = 2**20
WT_STREAM, PADDING = 0x190B4D3B, 0x190B4D38


@pytest.fixture
def counting():
    """A backend's service, and the paths of the sessions that have reached it."""
    paths = []

    class Counting(EchoService):
        def on_session(self, session):
            paths.append(session.request.path)
            super().on_session(session)

    return Counting, paths


@pytest.mark.parametrize("batch", [1, 80], ids=["in pairs", "in batches"])
async def test_h2_rapid_reset_hardly_reaches_the_backend(local, custom, counting, batch):
    service, paths = counting
    async with custom(local.serve(service)[0]) as gateway, local.raw_h2(gateway.port) as client:
        flood = []
        for first in range(1, 10_000, 2 * batch):
            streams = range(first, first + 2 * batch, 2)
            flood += [
                client.headers_frame(stream, raw.connect(path="/rapid")) for stream in streams
            ]
            flood += [h2.frame(h2.RST_STREAM, 0, s, h2.CANCEL.to_bytes(4)) for s in streams]
        await client.flush(b"".join(flood))
        await client.until(h2.GOAWAY)
        await eventually(lambda: len(gateway.sessions()) == 2)
    assert paths.count(b"/rapid") < 500


async def test_h3_rapid_reset_hardly_reaches_the_backend(local, custom, counting):
    service, paths = counting
    async with custom(local.serve(service)[0]) as gateway, local.raw_h3(gateway.port) as client:
        request, quic = h3.headers_frame(raw.connect(path="/rapid")), client.quic
        for _ in range(100):
            room = quic.get_next_available_stream_id() // 4 + 50
            await client.until(
                lambda n=room: quic._remote_max_streams_bidi >= n or client.close_code
            )
            if client.close_code:
                break
            streams = [client.open_bare(request) for _ in range(50)]
            await client.flush()
            for stream in streams:
                quic.reset_stream(stream, h3.REQUEST_CANCELLED)
        await eventually(lambda: len(gateway.sessions()) == 2)
    assert paths.count(b"/rapid") < 500


@pytest.mark.parametrize(
    "flood",
    [
        h2.frame(h2.HEADERS, 0, 3, b"\x82") + h2.frame(h2.CONTINUATION, 0, 3) * 20_000,
        h2.frame(h2.HEADERS, 0, 3, b"\x82") + h2.frame(h2.CONTINUATION, 0, 3, b"\x82" * 9000) * 200,
        h2.frame(h2.PING, payload=bytes(8)) * 20_000,
        h2.frame(h2.SETTINGS) * 20_000,
        h2.frame(h2.DATA, 0, 1) * 20_000,
        h2.frame(h2.DATA, 0x8, 1, b"\x00") * 20_000,
        h2.frame(h2.PRIORITY, 0, 1, bytes(5)) * 20_000,
        h2.frame(0x77) * 20_000,
        h2.frame(h2.RST_STREAM, 0, 1, bytes(4)) * 20_000,
    ],
    ids=[
        "empty CONTINUATION",
        "CONTINUATION",
        "PING",
        "SETTINGS",
        "empty DATA",
        "padded DATA",
        "PRIORITY",
        "unknown",
        "RST_STREAM",
    ],
)
async def test_an_h2_flood_ends_its_connection(local, gateway, flood):
    async with local.raw_h2(gateway.port) as client:
        assert await client.ask(1) == 200
        await client.flush(flood)
        assert await client.wait_for_goaway() in (h2.ENHANCE_YOUR_CALM, h2.PROTOCOL_ERROR)


async def test_a_flood_of_tiny_capsules_ends_its_session_alone(local, custom):
    class Slow(EchoService):
        """Leaves the flooded sessions unanswered, so that only the gateway can end them."""

        def on_session(self, session):
            session.handler = lambda event: None
            if session.request.path != b"/flood":
                super().on_session(session)

    tiny = {3: raw.capsule(0), 5: raw.capsule(PADDING), 7: raw.capsule(WT_STREAM, 0)}
    async with (
        custom(local.serve(Slow)[0], timeouts={"connect": "1m"}) as gateway,
        local.raw_h2(gateway.port) as client,
    ):
        assert await client.ask(1) == 200
        for stream, capsule in tiny.items():
            await client.flush(client.headers_frame(stream, raw.connect(path="/flood")))
            await client.flush(h2.data_frames(stream, capsule * (4 * MIB // len(capsule))))
            assert await client.wait_for_reset(stream) == h2.ENHANCE_YOUR_CALM
        assert await client.echoes(1)
        assert gateway.metric("wtproxy_limit_hits_total", limit="flood") == len(tiny)


async def test_a_flood_of_h3_frames_ends_its_stream_or_its_connection(local, gateway):
    async with local.raw_h3(gateway.port) as client:
        flooded, other = await client.ask(), await client.ask()
        client.quic.send_stream_data(flooded, b"\x00\x00" * 50_000)
        assert await client.wait_for_reset(flooded) == h3.EXCESSIVE_LOAD
        assert await client.echoes(other)
        client.quic.send_stream_data(client.control, b"\x21\x00" * 50_000)
        assert await client.wait_for_close() == h3.EXCESSIVE_LOAD


async def test_an_hpack_bomb_ends_its_connection(local, gateway):
    # A 4,000-byte entry in the table, then 12,000 references to it: 48 MB.
    entry = b"\x40\x01x\x7f\xa1\x1e" + b"y" * 4000
    async with local.raw_h2(gateway.port) as client:
        await client.flush(h2.frame(h2.HEADERS, h2.END_HEADERS, 1, entry + b"\xbe" * 12_000))
        assert await client.wait_for_goaway() == h2.ENHANCE_YOUR_CALM


async def test_a_qpack_bomb_ends_its_stream_and_a_table_is_refused(local, gateway):
    async with local.raw_h3(gateway.port) as client:
        # 60,000 references to the longest entry of the static table.
        stream = client.open_bare(h3.frame(h3.HEADERS, data=b"\x00\x00" + b"\xfa" * 60_000))
        assert await client.wait_for_reset(stream) == h3.EXCESSIVE_LOAD
        assert await client.echoes(await client.ask())
        client.open_bare(b"\x02\x3f\xe1\xff\xff\x7f", unidirectional=True)
        assert await client.wait_for_close() == 0x201  # QPACK_ENCODER_STREAM_ERROR


async def test_quic_streams_with_gaps_hold_only_what_arrived_and_too_many_end_it(local, gateway):
    async with local.raw_h3(gateway.port) as client:
        session = await client.ask()

        def open_with_gaps(count):
            """Of each step through a whole window, only the last byte is sent."""
            stream = client.open_bare(b"\x40\x41" + encode_uint_var(session) + bytes(500_000))
            unsent, step = client.quic._streams[stream].sender._pending, 500_000 // count
            for start in range(1000, 500_000, step):
                unsent.subtract(start, start + step - 1)
            return unsent

        streams = [open_with_gaps(200) for _ in range(15)]
        await client.until(lambda: not any(map(len, streams)))
        assert await client.echoes(session)
        assert 0 < gateway.metric("wtproxy_buffered_bytes") < 100_000

        open_with_gaps(1000)
        assert await client.wait_for_close() == QuicErrorCode.INTERNAL_ERROR
    await eventually(lambda: gateway.metric("wtproxy_buffered_bytes") == 0)


async def test_a_stream_id_far_ahead_is_refused_at_once(local, gateway):
    async with local.raw_h3(gateway.port) as client:
        await client.ask()
        client.quic._remote_max_streams_bidi = 2**60
        client.quic.send_stream_data(2**61, b"x")
        assert await client.wait_for_close() == QuicErrorCode.STREAM_LIMIT_ERROR

    async with local.raw_h2(gateway.port) as client:
        assert (await client.ask(1), await client.ask(2**31 - 1)) == (200, 200)
        await client.flush(h2.data_frames(1, raw.capsule(WT_STREAM, 2**61, data=b"x")))
        assert await client.wait_for_reset(1) == h2.FLOW_CONTROL_ERROR
        assert await client.echoes(2**31 - 1)


async def test_100_mb_of_datagrams_for_a_client_that_reads_nothing(local, custom):
    sessions = {}

    class Recording(EchoService):
        def on_session(self, session):
            super().on_session(session)
            sessions[session.request.path] = session

    async with custom(local.serve(Recording)[0]) as gateway, local.raw_h2(gateway.port) as client:
        assert await client.ask(1, "/deaf") == 200
        before, payload = gateway.metric("process_resident_memory_bytes"), bytes(1000)
        session, backend_drops = sessions[b"/deaf"], local.context.counters.dropped_datagrams
        sent = 0
        while sent - backend_drops.total() < 100_000:
            kept = [session.send_datagram(payload) for _ in range(100)]
            sent += len(kept)
            await trio.sleep(0 if all(kept) else 0.02)

        def dropped():
            return gateway.metric("wtproxy_datagrams_dropped_total", reason="queue_full")

        assert await eventually(lambda: dropped() > 80_000)
        assert gateway.metric("process_resident_memory_bytes") - before < 30 * MIB
