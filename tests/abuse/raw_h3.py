"""An HTTP/3 client on stock aioquic that sends whatever it is told to."""

from collections import defaultdict
from contextlib import asynccontextmanager

import pylsqpack
import trio
from aioquic.buffer import encode_uint_var
from aioquic.quic import events
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection

from tests.abuse.raw_h2 import capsule as frame
from tests.abuse.raw_h2 import connect_fields
from tests.support.live import PATIENCE

DATA, HEADERS, SETTINGS, RESERVED = 0x0, 0x1, 0x4, 0x21
EXCESSIVE_LOAD, REQUEST_CANCELLED, REQUEST_INCOMPLETE, MESSAGE_ERROR = 0x107, 0x10C, 0x10D, 0x10E

#: Draft 14, with plenty of credit.
_SETTINGS = (0x33, 1, 0x14E9CD29, 100, 0x2B61, 2**30, 0x2B64, 1000, 0x2B65, 1000)


def new_quic(live, port):
    configuration = QuicConfiguration(
        alpn_protocols=["h3"],
        server_name="localhost",
        cadata=live.tls.ca.encode(),
        max_datagram_frame_size=65535,
    )
    quic = QuicConnection(configuration=configuration)
    quic.connect(("127.0.0.1", port), trio.current_time())
    return quic


def headers(fields):
    block = [(name.encode(), value.encode()) for name, value in fields]
    return frame(HEADERS, data=pylsqpack.Encoder().encode(0, block)[1])


async def udp_to(port):
    sock = trio.socket.socket(type=trio.socket.SOCK_DGRAM)
    await sock.connect(("127.0.0.1", port))
    return sock


@asynccontextmanager
async def raw_h3(live, port):
    with await udp_to(port) as sock:
        client = RawH3(new_quic(live, port), sock)
        await client.until(lambda: client.connected or client.close_code is not None)
        if client.connected:
            client.control = client.open(b"\x00" + frame(SETTINGS, *_SETTINGS), unidirectional=True)
        yield client
        client.quic.close()
        await client.flush()


class RawH3:
    def __init__(self, quic, sock):
        self.quic = quic
        self.connected = False
        self.control = None
        self.received = defaultdict(bytes)
        self.resets = {}
        self.stops = {}
        self.datagrams = []
        self._sock = sock

    @property
    def close_code(self):
        event = self.quic._close_event
        return event and event.error_code

    def open(self, data, *, unidirectional=False):
        stream = self.quic.get_next_available_stream_id(unidirectional)
        self.quic.send_stream_data(stream, data)
        return stream

    async def session(self, path="/"):
        stream = self.open(headers(connect_fields(path)))
        await self.until(lambda: self.received[stream])
        return stream

    async def reset_code(self, stream):
        await self.until(lambda: stream in self.resets)
        return self.resets[stream]

    async def closed_with(self):
        await self.until(lambda: self.close_code is not None)
        return self.close_code

    async def echoes(self, session):
        """Whether the session is alive, by a stream."""
        stream = self.open(b"\x40\x41" + encode_uint_var(session) + b"is anybody there?")
        return await self.until(lambda: self.received[stream] == b"is anybody there?")

    async def flush(self):
        while packets := self.quic.datagrams_to_send(trio.current_time()):
            for packet, _ in packets:
                await self._sock.send(packet)

    async def until(self, condition):
        with trio.fail_after(PATIENCE):
            await self.flush()
            while not (result := condition()):
                assert self.close_code is None, self.quic._close_event
                with trio.move_on_at(self.quic.get_timer()) as waiting:
                    packet, peer = await self._sock.recvfrom(65535)
                    self.quic.receive_datagram(packet, peer, trio.current_time())
                if waiting.cancelled_caught:
                    self.quic.handle_timer(trio.current_time())
                while event := self.quic.next_event():
                    self._note(event)
                await self.flush()
        return result

    def _note(self, event):
        match event:
            case events.HandshakeCompleted():
                self.connected = True
            case events.StreamDataReceived():
                self.received[event.stream_id] += event.data
            case events.StreamReset():
                self.resets[event.stream_id] = event.error_code
            case events.StopSendingReceived():
                self.stops[event.stream_id] = event.error_code
            case events.DatagramFrameReceived():
                self.datagrams.append(event.data)
