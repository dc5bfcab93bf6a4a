"""At each limit new work is refused quickly and counted, and open sessions go on."""

import resource
import ssl
from contextlib import AsyncExitStack

import pytest
import trio
from aioquic.buffer import encode_uint_var
from aioquic.quic.packet import QuicErrorCode

from tests.abuse import raw_h2 as h2
from tests.abuse import raw_h3 as h3
from tests.support.live import PATIENCE, eventually
from tests.support.processes import log_fields
from wtproxy.apps.checks import CheckFailed
from wtproxy.apps.echo import EchoService
from wtproxy.session import events
from wtproxy.wire.messages import Response

BYSTANDERS = 2


def hits(gateway, limit):
    return gateway.metric("wtproxy_limit_hits_total", limit=limit)


async def is_refused(live, port, source=None):
    try:
        with trio.fail_after(PATIENCE):
            await trio.aclose_forcefully(await h2.open_tls(live, port, "h2", source))
    except (trio.BrokenResourceError, ssl.SSLError):
        return True
    return False


async def test_connections_in_all(live, custom):
    async with custom(limits={"connections": BYSTANDERS + 1}) as gateway:
        async with h2.raw_h2(live, gateway.port):
            assert await is_refused(live, gateway.port, "127.0.0.2")
            async with h3.raw_h3(live, gateway.port) as client:
                assert client.close_code == QuicErrorCode.CONNECTION_REFUSED
            assert hits(gateway, "connections") >= 2
        await eventually(lambda: gateway.metric("wtproxy_connections_active", side="client") == 2)
        assert not await is_refused(live, gateway.port)


async def test_connections_from_one_address(live, custom):
    async with custom(limits={"connections_per_address": BYSTANDERS}) as gateway:
        assert await is_refused(live, gateway.port)
        async with h3.raw_h3(live, gateway.port) as client:
            assert client.close_code == QuicErrorCode.CONNECTION_REFUSED
        assert not await is_refused(live, gateway.port, "127.0.0.2")
        assert hits(gateway, "connections_per_address") >= 2


async def test_by_default_a_nat_may_bring_a_thousand_connections(live, custom):
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    async with custom(timeouts={"idle": "2m"}) as gateway:
        connections = [await live.connect(gateway.port, "h2") for _ in range(1000)]
        talk, _ = await live.ask(connections[0])
        await talk.echo(1)
        assert gateway.metric("wtproxy_connections_active", side="client") == 1000 + BYSTANDERS


async def test_handshakes_in_progress(live, custom):
    async with custom(limits={"handshakes": 3}) as gateway:
        async with AsyncExitStack() as stack:
            for _ in range(3):
                await stack.enter_async_context(
                    await trio.open_tcp_stream("127.0.0.1", gateway.port)
                )
            assert await is_refused(live, gateway.port)
            assert hits(gateway, "handshakes") == 1
        await eventually(lambda: gateway.metric("wtproxy_handshakes_active") == 0)
        assert not await is_refused(live, gateway.port)


async def test_sessions_in_all_and_on_a_connection(live, custom):
    limits = {"sessions": BYSTANDERS + 3, "sessions_per_connection": 2}
    async with custom(limits=limits) as gateway, h2.raw_h2(live, gateway.port) as full:
        assert (await full.ask(1), await full.ask(3)) == (200, 200)
        await full.send(full.headers(5, h2.connect_fields()))
        assert await full.reset_code(5) == h2.REFUSED_STREAM

        async with h2.raw_h2(live, gateway.port) as client:
            assert (await client.ask(1), await client.ask(3)) == (200, 503)
            assert client.responses[3]["proxy-status"] == "wtproxy; error=connection_limit_reached"
        assert (hits(gateway, "sessions_per_connection"), hits(gateway, "sessions")) == (1, 1)
        assert await full.echoes(1)


async def test_the_rate_of_sessions_from_one_address(live, custom):
    async with (
        custom(limits={"session_rate": 5}) as gateway,
        h2.raw_h2(live, gateway.port) as client,
    ):
        await client.send(
            b"".join(client.headers(s, h2.connect_fields()) for s in range(1, 100, 2))
        )
        await client.until(h2.HEADERS, 99)
        assert (client.responses[99][":status"], client.responses[99]["retry-after"]) == (
            "429",
            "1",
        )
        assert hits(gateway, "session_rate") >= 40
        async with h2.raw_h2(live, gateway.port, "127.0.0.2") as other:
            assert await other.ask(1) == 200


async def test_streams_early_streams_and_header_size(live, custom):
    limits = {"streams": 8, "early_streams": 2, "header_size": "2KiB"}
    async with custom(limits=limits) as gateway:
        async with h2.raw_h2(live, gateway.port) as client:
            assert await client.ask(1) == 200
            await client.send(h2.body(1, h2.capsule(0x190B4D3B, 8 * 4)))
            assert await client.reset_code(1) == h2.FLOW_CONTROL_ERROR
            await client.send(client.headers(3, h2.connect_fields("/", ("x", "y" * 3000))))
            assert await client.goaway_code() == h2.ENHANCE_YOUR_CALM

        async with h3.raw_h3(live, gateway.port) as client:
            early = b"\x40\x54" + encode_uint_var(40)
            streams = [client.open(early, unidirectional=True) for _ in range(3)]
            await client.until(lambda: client.stops)
            assert client.stops == {streams[2]: 0x3994BD84}  # WT_BUFFERED_STREAM_REJECTED
            large = client.open(h3.headers(h2.connect_fields("/", ("x", "y" * 3000))))
            assert await client.reset_code(large) == h3.EXCESSIVE_LOAD

        async with await h2.open_tls(live, gateway.port, "http/1.1") as stream:
            await stream.send_all(b"GET / HTTP/1.1\r\nHost: a\r\nX: " + b"y" * 3000 + b"\r\n\r\n")
            assert (await stream.receive_some()).startswith(b"HTTP/1.1 431 ")

        assert [hits(gateway, limit) for limit in limits] == [1, 1, 3]


class Deaf(EchoService):
    """Never reads what comes on the path /deaf."""

    def on_session(self, session):
        if session.request.path != b"/deaf":
            super().on_session(session)
            return
        session.handler = lambda event: None
        session.answer(Response())


async def fill(talk, streams):
    """Write to new streams for as long as they take it."""
    for _ in range(streams):
        talk.session.open_stream().write(bytes(2**22))
    while True:
        if isinstance(event := await talk.next(), events.StreamWritable):
            event.stream.write(bytes(2**22))


async def test_buffered_bytes_refuse_new_sessions_and_then_end_the_largest(live, custom):
    limits = {"buffered": "2560KiB"}
    async with (
        custom(live.serve(Deaf)[0], limits=limits) as gateway,
        trio.open_nursery() as nursery,
    ):
        modest, greedy = [await live.session(gateway.port, "h2", "/deaf") for _ in range(2)]
        nursery.start_soon(fill, modest, 1)
        async with trio.open_nursery() as inner:
            inner.start_soon(fill, greedy, 3)
            await eventually(lambda: gateway.metric("wtproxy_buffered_bytes") > 1920 * 1024)
            inner.cancel_scope.cancel()
        _, response = await live.ask(await live.connect(gateway.port, "h2"))
        assert response.status == 503

        with pytest.raises(CheckFailed), trio.fail_after(PATIENCE):
            await fill(greedy, 10)
        assert (
            "limits.buffered" in gateway.event("session", outcome="aborted", by="gateway")["error"]
        )
        assert [session["path"] for session in gateway.sessions()].count("/deaf") == 1
        assert hits(gateway, "buffered") == 2
        await (await live.session(gateway.port, "h2")).echo(1000)
        nursery.cancel_scope.cancel()


async def test_a_peer_that_reads_nothing_is_cut_off(live, custom):
    async with custom(timeouts={"stall": "2s"}) as gateway, h2.raw_h2(live, gateway.port) as client:
        assert await client.ask(1, "/unread") == 200
        with trio.fail_after(PATIENCE):
            while not hits(gateway, "stall"):
                await client.send(h2.body(1, h2.capsule(0, data=bytes(16_000))) * 10)
                await trio.sleep(0.01)
        line = await eventually(lambda: gateway.event("session", path="/unread"))
        assert (line["by"], line["cause"]) == ("client", "connection_write_timeout")


async def test_running_out_of_file_descriptors_is_survived(live, custom):
    async with custom() as gateway:
        limit = int(gateway.metric("process_open_fds")) + 10
        resource.prlimit(gateway.pid, resource.RLIMIT_NOFILE, (limit, limit))
        async with AsyncExitStack() as stack:
            for _ in range(limit):
                await stack.enter_async_context(
                    await trio.open_tcp_stream("127.0.0.1", gateway.port)
                )
            assert await is_refused(live, gateway.port)
            await (await live.session(gateway.port, "h3")).echo(1000)

        assert await eventually(lambda: hits(gateway, "file_descriptors")) > 1
        assert gateway.event("accept_failed")["error"] == "Too many open files"
        await (await live.session(gateway.port, "h2")).echo(1000)


async def test_log_lines_are_limited_and_the_rest_are_counted(live, custom):
    async with custom(log={"rate": 1}) as gateway, h2.raw_h2(live, gateway.port) as client:
        for stream in range(1, 200, 2):
            await client.send(client.headers(stream, h2.connect_fields("/..")))
        await client.until(h2.HEADERS, 199)

        dropped = gateway.metric("wtproxy_log_lines_dropped_total")
        assert dropped > 50
        assert gateway.metric("wtproxy_sessions_total") == 100
        assert await eventually(
            lambda: (
                sum(bool(log_fields(line, "session")) for line in gateway.lines) == 100 - dropped
            )
        )
