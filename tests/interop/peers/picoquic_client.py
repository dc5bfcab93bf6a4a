"""An echo client on picoquic."""

from urllib.parse import urlsplit

from aiopquic.asyncio.webtransport import connect_webtransport
from aiopquic.quic import events
from aiopquic.quic.configuration import QuicConfiguration
from driver import run_client


class Client:
    def __init__(self, url: str, ca: str) -> None:
        where = urlsplit(url)
        # It writes its qlog to the working directory when the connection ends.
        configuration = QuicConfiguration(cafile=ca, qlog_dir=".")
        self.connecting = connect_webtransport(
            where.hostname, where.port, where.path, sni="localhost", configuration=configuration
        )

    async def ready(self) -> None:
        self.session = await self.connecting.__aenter__()

    async def bidi(self, data: bytes) -> bytes:
        return await self._read(await self._send(data, bidir=True))

    async def uni(self, data: bytes) -> bytes:
        await self._send(data, bidir=False)
        return await self._read((await self._next(events.WebTransportNewStream)).stream_id)

    async def datagram(self, data: bytes) -> bytes:
        self.session.send_datagram_frame(data)
        return bytes((await self._next(events.WebTransportDatagramReceived)).data)

    async def uni_reset(self) -> list[int]:
        """Reset streams once their echo has begun. Return the codes of the echoes' resets."""
        codes = []
        for code in (0, 77, 2**32 - 1):
            stream_id = await self.session.create_stream(bidir=False)
            self.session.send_stream_data(stream_id, b"x")
            echo = (await self._next(events.WebTransportNewStream)).stream_id
            received = self.session.receive_stream_data(echo)
            await anext(received)
            self.session.reset_stream(stream_id, code)
            codes.append((await anext(received)).error_code)
        return codes

    async def close(self, code: int, reason: str) -> None:
        self.session.close(code, reason.encode())
        await self.connecting.__aexit__(None, None, None)

    async def _send(self, data: bytes, bidir: bool) -> int:
        stream_id = await self.session.create_stream(bidir, timeout=None)
        await self.session.send_stream_data_drained(stream_id, data, end_stream=True)
        return stream_id

    async def _read(self, stream_id: int) -> bytes:
        received = self.session.receive_stream_data(stream_id)
        return b"".join([bytes(event.data) async for event in received])

    async def _next(self, kind: type):
        async for event in self.session.events():
            if isinstance(event, kind):
                return event
        raise ConnectionError("the session has ended")


if __name__ == "__main__":
    run_client(Client)
