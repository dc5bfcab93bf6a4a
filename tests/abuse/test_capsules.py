"""A bad capsule ends its own session, abruptly on both hops, and nothing else."""

import pytest

from tests.support.raw import capsule, h2, h3
from tests.support.real import eventually

CLOSE, DRAIN = 0x2843, 0x78AE
RESET, STOP, STREAM, FIN, MAX_DATA, MAX_STREAM_DATA, MAX_STREAMS = range(0x190B4D39, 0x190B4D40)

#: On any carriage. One that is only truncated shows when the stream ends.
COMMON = {
    "truncated": capsule(CLOSE, data=b"\0\0\0\0bye")[:-1],
    "close-without-code": capsule(CLOSE, data=b"\0"),
    "close-too-long": capsule(CLOSE, data=bytes(1029)),
    "drain-with-body": capsule(DRAIN, 1),
    "limit-cut-short": capsule(MAX_DATA, data=b"\xc0\x00"),
    "limit-too-long": capsule(MAX_DATA, 2**40, 1),
    "limit-of-a-gigabyte": capsule(MAX_DATA)[:-1] + b"\xbf\xff\xff\xff",
    "limit-lowered": capsule(MAX_DATA, 1),
    "streams-out-of-range": capsule(MAX_STREAMS, 2**60 + 1),
}
H2_ONLY = {
    "stream-without-id": capsule(STREAM),
    "data-after-fin": capsule(FIN, 0) + capsule(STREAM, 0, data=b"x"),
    "reset-after-fin": capsule(FIN, 0) + capsule(RESET, 0, 1, 0),
    "reset-below-what-was-sent": capsule(STREAM, 0, data=b"xy") + capsule(RESET, 0, 1, 1),
    "data-on-our-stream": capsule(STREAM, 1, data=b"x"),
    "stop-on-its-own-uni": capsule(STREAM, 2) + capsule(STOP, 2, 1),
}
H3_ONLY = {"stream-credit": capsule(MAX_STREAM_DATA, 0, 1)}


async def check_both_hops(shared, path):
    gateway, backend = shared
    line = await eventually(lambda: gateway.event("session", path=path))
    assert (line["outcome"], line["by"], line["cause"]) == (
        "aborted",
        "client",
        "http_protocol_error",
    )
    assert (await eventually(lambda: backend.event("session", path=path)))["outcome"] == "aborted"


@pytest.mark.parametrize("name", COMMON | H2_ONLY)
async def test_on_h2(local, gateway, shared, name):
    async with local.raw_h2(gateway.port) as client:
        assert (await client.ask(1, f"/h2/{name}"), await client.ask(3)) == (200, 200)
        flags = h2.END_STREAM if name == "truncated" else 0
        await client.flush(h2.frame(h2.DATA, flags, 1, (COMMON | H2_ONLY)[name]))

        assert await client.wait_for_reset(1) in (h2.PROTOCOL_ERROR, h2.FLOW_CONTROL_ERROR)
        await check_both_hops(shared, f"/h2/{name}")
        assert await client.echoes(3)


@pytest.mark.parametrize("name", COMMON | H3_ONLY)
async def test_on_h3(local, gateway, shared, name):
    async with local.raw_h3(gateway.port) as client:
        session, other = await client.ask(f"/h3/{name}"), await client.ask()
        data = h3.frame(h3.DATA, data=(COMMON | H3_ONLY)[name])
        client.quic.send_stream_data(session, data, end_stream=name == "truncated")

        assert await client.wait_for_reset(session) in (h3.MESSAGE_ERROR, 0x045D4487)
        await check_both_hops(shared, f"/h3/{name}")
        assert await client.echoes(other)
