"""An echo client on pywebtransport."""

import asyncio

from driver import run_client
from pywebtransport import ClientConfig, WebTransportClient


class Client:
    def __init__(self, url: str, ca: str) -> None:
        self.url = url
        self.config = ClientConfig(ca_certs=ca)

    async def ready(self) -> None:
        self.client = await WebTransportClient(config=self.config).__aenter__()
        self.session = await self.client.connect(url=self.url)

    async def bidi(self, data: bytes) -> bytes:
        stream = await self.session.create_bidirectional_stream()
        got, _ = await asyncio.gather(
            stream.read_all(), stream.write_all(data=data, end_stream=True)
        )
        return got

    async def uni(self, data: bytes) -> bytes:
        stream = await self.session.create_unidirectional_stream()
        await stream.write_all(data=data, end_stream=True)
        reply = await anext(self.session.incoming_unidirectional_streams())
        return await reply.read_all()

    async def datagram(self, data: bytes) -> bytes:
        await self.session.send_datagram(data=data)
        return await self.session.read_datagram()

    async def close(self, code: int, reason: str) -> None:
        await self.session.close(error_code=code, reason=reason)


if __name__ == "__main__":
    run_client(Client)
