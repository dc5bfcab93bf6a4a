"""An HTTP/2 client that sends whatever it is told to."""

import ssl
import struct
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple

import hpack
import trio
from aioquic.buffer import encode_uint_var

from tests.support.live import PATIENCE

DATA, HEADERS, PRIORITY, RST_STREAM, SETTINGS = range(5)
PING, GOAWAY, WINDOW_UPDATE, CONTINUATION = range(6, 10)
END_STREAM, END_HEADERS = 0x1, 0x4
PROTOCOL_ERROR, FLOW_CONTROL_ERROR, REFUSED_STREAM, CANCEL, ENHANCE_YOUR_CALM = 1, 3, 7, 8, 11

_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
#: Draft 09, with plenty of credit.
_SETTINGS = {0x4: 2**30, 0x8: 1, 0x2B60: 100, **dict.fromkeys(range(0x2B61, 0x2B66), 2**30)}


class Frame(NamedTuple):
    kind: int
    flags: int
    stream: int
    payload: bytes


def frame(kind, flags=0, stream=0, payload=b""):
    return struct.pack("!IBI", len(payload) << 8 | kind, flags, stream) + payload


def capsule(kind, *numbers, data=b""):
    body = b"".join(map(encode_uint_var, numbers)) + data
    return encode_uint_var(kind) + encode_uint_var(len(body)) + body


def body(stream, data):
    return b"".join(frame(DATA, 0, stream, data[i : i + 16384]) for i in range(0, len(data), 16384))


def connect_fields(path="/", *more):
    pseudo = {":method": "CONNECT", ":protocol": "webtransport", ":scheme": "https"}
    return [*pseudo.items(), (":authority", "localhost"), (":path", path), *more]


async def open_tls(live, port, alpn, source=None):
    context = ssl.create_default_context(cadata=live.tls.ca)
    context.set_alpn_protocols([alpn])
    tcp = await trio.open_tcp_stream("127.0.0.1", port, local_address=source)
    stream = trio.SSLStream(tcp, context, server_hostname="localhost", https_compatible=True)
    try:
        await stream.do_handshake()
    except BaseException:
        await trio.aclose_forcefully(stream)
        raise
    return stream


@asynccontextmanager
async def raw_h2(live, port, source=None):
    async with await open_tls(live, port, "h2", source) as stream:
        client = RawH2(stream)
        settings = b"".join(struct.pack("!HI", *item) for item in _SETTINGS.items())
        widen = frame(WINDOW_UPDATE, payload=(2**30).to_bytes(4))
        await client.send(_PREFACE + frame(SETTINGS, payload=settings) + widen)
        await client.until(SETTINGS)
        yield client


class RawH2:
    def __init__(self, stream):
        self._stream = stream
        self._buffer = bytearray()
        self._encoder, self._decoder = hpack.Encoder(), hpack.Decoder()
        #: The fields of each response, by stream.
        self.responses = {}

    def headers(self, stream, fields):
        return frame(HEADERS, END_HEADERS, stream, self._encoder.encode(fields, huffman=False))

    async def send(self, data):
        with trio.fail_after(PATIENCE), suppress(trio.BrokenResourceError):
            await self._stream.send_all(data)

    async def ask(self, stream, path="/", *more):
        """Return the status of a request for a session."""
        await self.send(self.headers(stream, connect_fields(path, *more)))
        await self.until(HEADERS, stream)
        return int(self.responses[stream][":status"])

    async def until(self, kind, stream=0, holding=b""):
        with trio.fail_after(PATIENCE):
            while True:
                found = await self._next()
                if (found.kind, found.stream) == (kind, stream) and holding in found.payload:
                    return found

    async def reset_code(self, stream):
        return int.from_bytes((await self.until(RST_STREAM, stream)).payload)

    async def goaway_code(self):
        return int.from_bytes((await self.until(GOAWAY)).payload[4:8])

    async def echoes(self, stream):
        """Whether the session is alive, by a datagram."""
        datagram = capsule(0, data=b"is anybody there?")
        await self.send(body(stream, datagram))
        return bool(await self.until(DATA, stream, datagram))

    async def _next(self):
        buffer = self._buffer
        while len(buffer) < 9 or len(buffer) < 9 + int.from_bytes(buffer[:3]):
            data = await self._stream.receive_some()
            assert data, "the gateway closed the connection"
            buffer += data
        word, flags, stream = struct.unpack_from("!IBI", buffer)
        found = Frame(word & 0xFF, flags, stream, bytes(buffer[9 : 9 + (word >> 8)]))
        del buffer[: 9 + (word >> 8)]
        if found.kind == HEADERS:
            self.responses[stream] = dict(self._decoder.decode(found.payload))
        return found
