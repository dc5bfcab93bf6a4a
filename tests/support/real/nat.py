"""A UDP relay on loopback that mistreats packets, and can change its address like a NAT."""

import random

import trio


class Nat:
    """For one client. Each rate is the chance of that fate for a packet, either way."""

    def __init__(self, loop, server_port, *, loss=0.0, reordering=0.0, duplication=0.0):
        self.lost = 0
        self._loop = loop
        self._server = "127.0.0.1", server_port
        self._rates = loss, reordering, duplication
        self._random = random.Random(1)
        self._inside = self._outside = self._client = None
        self._mapping = trio.CancelScope()

    async def start(self):
        """Return the port for the client."""
        self._inside = await _open()
        self._loop.spawn(self._outward)
        await self.rebind()
        return self._inside.getsockname()[1]

    async def rebind(self):
        """From now on the server sees another port, and what it sends to the old one is lost."""
        outside, mapping = await _open(), trio.CancelScope()
        self._mapping.cancel()
        self._outside, self._mapping = outside, mapping

        async def inward():
            with mapping, outside:
                while True:
                    await self._pass(await outside.recv(2048), lambda: self._inside, self._client)

        self._loop.spawn(inward)

    async def _outward(self):
        with self._inside:
            while True:
                packet, self._client = await self._inside.recvfrom(2048)
                await self._pass(packet, lambda: self._outside, self._server)

    async def _pass(self, packet, sock, address):
        lose, delay, repeat = (self._random.random() < rate for rate in self._rates)

        async def send_late():
            await trio.sleep(0.005)
            await sock().sendto(packet, address)

        self.lost += lose
        if delay or repeat:
            self._loop.spawn(send_late)
        if not (lose or delay):
            await sock().sendto(packet, address)


async def _open():
    sock = trio.socket.socket(type=trio.socket.SOCK_DGRAM)
    sock.setsockopt(trio.socket.SOL_SOCKET, trio.socket.SO_RCVBUF, 1 << 22)
    await sock.bind(("127.0.0.1", 0))
    return sock
