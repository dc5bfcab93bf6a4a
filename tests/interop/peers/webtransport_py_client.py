"""An HTTP/2 echo client on webtransport-py's sans-I/O session, as its asyncio API hides FIN."""

import asyncio
import ssl
from urllib.parse import urlsplit

from driver import run_client
from webtransport import h2

CHUNK = 16_000


class Client:
    def __init__(self, url: str, ca: str) -> None:
        self.url = url
        self.context = ssl.create_default_context(cafile=ca)
        self.context.set_alpn_protocols(["h2"])
        config = h2.Config()
        config.is_server = False
        self.http = h2.Session.create_client(config)

    async def ready(self) -> None:
        url = urlsplit(self.url)
        self.reader, self.writer = await asyncio.open_connection(
            url.hostname, url.port, ssl=self.context
        )
        await self.exchange()  # SETTINGS
        self.session = self.http.connect(self.url)
        await self.next_event(h2.EventType.SESSION_READY)

    async def bidi(self, data: bytes) -> bytes:
        return await self.echo(data, unidirectional=False)

    async def uni(self, data: bytes) -> bytes:
        return await self.echo(data, unidirectional=True)

    async def echo(self, data: bytes, *, unidirectional: bool) -> bytes:
        stream = self.http.open_stream(self.session, unidirectional)
        if stream < 0:
            raise ConnectionError("no stream could be opened")
        for start in range(0, len(data), CHUNK):
            end = start + CHUNK
            self.http.send_stream_data(self.session, stream, data[start:end], end >= len(data))
        got = bytearray()
        while True:
            event = await self.next_event(h2.EventType.STREAM_DATA)
            if event.stream_id & 2 if unidirectional else event.stream_id == stream:
                got += event.data
                if event.fin:
                    return bytes(got)

    async def datagram(self, data: bytes) -> bytes:
        self.http.send_datagram(self.session, data)
        return (await self.next_event(h2.EventType.DATAGRAM)).data

    async def close(self, code: int, reason: str) -> None:
        self.http.close_session(self.session, code, reason)
        self.flush()

    async def next_event(self, kind: h2.EventType) -> h2.Event:
        while True:
            while event := self.http.next_event():
                if event.type == kind:
                    return event
                if event.type in (h2.EventType.ERROR, h2.EventType.SESSION_CLOSED):
                    raise ConnectionError(event.type, event.error_code, event.error_message)
            await self.exchange()

    async def exchange(self) -> None:
        self.flush()
        if not (data := await self.reader.read(65536)):
            raise ConnectionError("the connection closed")
        self.http.receive(data)

    def flush(self) -> None:
        while data := self.http.send():
            self.writer.write(data)


if __name__ == "__main__":
    run_client(Client)
