"""An echo client on stock aioquic."""

import asyncio
import contextlib
from urllib.parse import urlsplit

from aioquic.asyncio import QuicConnectionProtocol, connect
from aioquic.buffer import encode_uint_var
from aioquic.h3 import events as h3
from aioquic.h3.connection import H3Connection
from aioquic.quic import events as quic
from aioquic.quic.configuration import QuicConfiguration
from driver import run_client

CLOSE_SESSION = 0x2843


class Connection(QuicConnectionProtocol):
    def __init__(self, *args, **kwargs) -> None:
        super().__init__(*args, **kwargs)
        self.quic = self._quic
        self.http = H3Connection(self.quic, enable_webtransport=True)
        self.has_settings = asyncio.Event()
        self.events: asyncio.Queue[h3.H3Event | quic.QuicEvent] = asyncio.Queue()

    def quic_event_received(self, event: quic.QuicEvent) -> None:
        if isinstance(event, quic.StreamReset | quic.ConnectionTerminated):
            self.events.put_nowait(event)
        for item in self.http.handle_event(event):
            self.events.put_nowait(item)
        if self.http.received_settings is not None:
            self.has_settings.set()

    async def next_event(self, kind: type[h3.H3Event]) -> h3.H3Event:
        self.transmit()
        while not isinstance(event := await self.events.get(), kind):
            if isinstance(event, quic.QuicEvent):
                raise ConnectionError(event)
        return event


class Client:
    def __init__(self, url: str, ca: str) -> None:
        self.url = urlsplit(url)
        self.configuration = QuicConfiguration(
            alpn_protocols=["h3"], max_datagram_frame_size=65536, cafile=ca
        )
        self.stack = contextlib.AsyncExitStack()

    async def ready(self) -> None:
        self.connection = await self.stack.enter_async_context(
            connect(
                self.url.hostname,
                self.url.port,
                configuration=self.configuration,
                create_protocol=Connection,
            )
        )
        await self.connection.has_settings.wait()
        self.session = self.connection.quic.get_next_available_stream_id()
        request = {
            b":method": b"CONNECT",
            b":protocol": b"webtransport",
            b":scheme": b"https",
            b":authority": self.url.netloc.encode(),
            b":path": self.url.path.encode(),
        }
        self.connection.http.send_headers(self.session, list(request.items()))
        response = await self.connection.next_event(h3.HeadersReceived)
        if dict(response.headers)[b":status"] != b"200":
            raise ConnectionError(response)

    async def bidi(self, data: bytes) -> bytes:
        return await self.echo(data, unidirectional=False)

    async def uni(self, data: bytes) -> bytes:
        return await self.echo(data, unidirectional=True)

    async def echo(self, data: bytes, *, unidirectional: bool) -> bytes:
        stream = self.connection.http.create_webtransport_stream(self.session, unidirectional)
        self.connection.quic.send_stream_data(stream, data, end_stream=True)
        got = bytearray()
        while True:
            event = await self.connection.next_event(h3.WebTransportStreamDataReceived)
            got += event.data
            if event.stream_ended:
                return bytes(got)

    async def datagram(self, data: bytes) -> bytes:
        self.connection.http.send_datagram(self.session, data)
        return (await self.connection.next_event(h3.DatagramReceived)).data

    async def close(self, code: int, reason: str) -> None:
        body = code.to_bytes(4) + reason.encode()
        capsule = encode_uint_var(CLOSE_SESSION) + encode_uint_var(len(body)) + body
        self.connection.http.send_data(self.session, capsule, end_stream=True)
        self.connection.transmit()


if __name__ == "__main__":
    run_client(Client)
