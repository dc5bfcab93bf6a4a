"""What anyone can send to the two ports, before there is any request."""

import random
from collections import Counter
from contextlib import ExitStack, suppress

import pytest
import trio
from aioquic.buffer import Buffer
from aioquic.quic.packet import QuicPacketType, pull_quic_header

from tests.support import raw
from tests.support.raw import h2, h3
from tests.support.real import TIMEOUT, eventually
from tests.support.real.raw_h3 import udp_to


async def read_to_end(stream):
    data = b""
    with trio.fail_after(TIMEOUT), suppress(trio.BrokenResourceError):
        async for more in stream:
            data += more
    return data


async def drain(sock):
    """Return the packets that arrive until the gateway has been quiet for a while."""
    packets = []
    with trio.move_on_after(0.5) as quiet:
        while True:
            packets.append(await sock.recv(65535))
            quiet.relative_deadline = 0.5
    return packets


async def test_random_packets_start_no_connection_and_are_never_amplified(gateway):
    rng, sent = random.Random(1), 0
    starts = [
        b"",
        b"\x40",
        b"\xc0\x00\x00\x00\x01\x08",
        b"\xc0\x00\x00\x00\x00",
        b"\xc0\x6b\x33\x43\xcf",
    ]
    with await udp_to(gateway.port) as sock:
        for _ in range(5000):
            sent += await sock.send(
                rng.choice(starts) + rng.randbytes(rng.choice([0, 9, 30, 1300]))
            )
        assert sum(map(len, await drain(sock))) < sent / 10
    assert await eventually(lambda: gateway.metric("wtproxy_handshakes_active") == 0)


@pytest.mark.parametrize("alpn", [None, "h2", "http/1.1"])
async def test_random_bytes_on_tcp_end_their_connection(local, gateway, alpn):
    rng = random.Random(2)
    for _ in range(30):
        if alpn:
            stream = await local.open_tls(gateway.port, alpn)
        else:
            stream = await trio.open_tcp_stream("127.0.0.1", gateway.port)
        async with stream:
            await stream.send_all(b"\x01" + rng.randbytes(2000) + b"\r\n\r\n")
            answer = await read_to_end(stream)
        assert answer.startswith(b"HTTP/1.1 400 ") == (alpn == "http/1.1")


async def test_a_packet_for_no_connection_gets_a_shorter_stateless_reset(gateway):
    packet = b"\x40" + random.Random(3).randbytes(39)
    with await udp_to(gateway.port) as sock, trio.fail_after(TIMEOUT):
        resets = []
        while len(resets) < 2:
            await sock.send(packet)
            resets += await drain(sock)
    assert [len(reset) for reset in resets[:2]] == [39, 39]
    assert resets[0][-16:] == resets[1][-16:]
    assert resets[0][:-16] != resets[1][:-16]


async def test_a_flood_of_initials_is_met_with_retry_and_a_real_client_gets_in(local, custom):
    async with custom(limits={"handshakes": 40}) as gateway:
        with ExitStack() as stack:
            socks = [stack.enter_context(await udp_to(gateway.port)) for _ in range(200)]
            sent, firsts = {}, Counter()
            for sock in socks:
                packets = local.initial_packets(sock)
                sent[sock] = sum([await sock.send(packet) for packet in packets])
                with trio.fail_after(TIMEOUT):
                    answer = await sock.recv(65535, trio.socket.MSG_PEEK)
                firsts[pull_quic_header(Buffer(data=answer)).packet_type] += 1

            assert firsts == {QuicPacketType.INITIAL: 10, QuicPacketType.RETRY: 190}
            await (await local.session(gateway.port, "h3")).echo(1000)
            assert gateway.metric("wtproxy_quic_retries_total") >= 191

            async def check_amplification(sock):
                assert sum(map(len, await drain(sock))) <= 3 * sent[sock]

            async with trio.open_nursery() as nursery:
                for sock in socks:
                    nursery.start_soon(check_amplification, sock)


async def drip(stream, data):
    """Send a byte at a time, and return what the gateway said before it hung up."""
    async with trio.open_nursery() as nursery:

        async def send_slowly():
            with suppress(trio.BrokenResourceError):
                for byte in data:
                    await stream.send_all(bytes([byte]))
                    await trio.sleep(0.1)

        nursery.start_soon(send_slowly)
        answer = await read_to_end(stream)
        nursery.cancel_scope.cancel()
    await trio.aclose_forcefully(stream)
    return answer


async def test_slow_handshakes_are_cut_off(local, custom):
    async with custom(timeouts={"handshake": "3s"}) as gateway, trio.open_nursery() as nursery:
        hello = b"\x16\x03\x01\x10\x00" + bytes(4096)
        nursery.start_soon(drip, await trio.open_tcp_stream("127.0.0.1", gateway.port), hello)
        nursery.start_soon(drip, await local.open_tls(gateway.port, "h2"), b"PRI * HTTP")
        with await udp_to(gateway.port) as sock:
            for packet in local.initial_packets(sock):
                await sock.send(packet)
            await eventually(
                lambda: gateway.metric("wtproxy_limit_hits_total", limit="handshake") == 3
            )
        assert await eventually(lambda: gateway.metric("wtproxy_handshakes_active") == 0)


async def test_slow_requests_are_cut_off(local, custom):
    async with custom(timeouts={"request_head": "500ms"}) as gateway:
        head = b"GET / HTTP/1.1\r\nHost: localhost\r\nX: " + b"x" * 1000
        answer = await drip(await local.open_tls(gateway.port, "http/1.1"), head)
        assert answer.startswith(b"HTTP/1.1 408 ")

        async with local.raw_h2(gateway.port) as client:
            await client.flush(h2.frame(h2.HEADERS, 0, 1, b"\x82"))
            assert await client.wait_for_goaway() == h2.ENHANCE_YOUR_CALM

        async with local.raw_h3(gateway.port) as client:
            stream = client.open_bare(h3.headers_frame(raw.connect())[:-1])
            assert await client.wait_for_reset(stream) == h3.REQUEST_INCOMPLETE
            assert await client.echoes(await client.ask())

        assert gateway.metric("wtproxy_limit_hits_total", limit="request_head") == 3
