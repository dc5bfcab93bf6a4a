"""The scripted HTTP/3 peer as a client on a UDP socket."""

import trio

from tests.support import raw
from tests.support.raw import h3
from tests.support.real.processes import TIMEOUT

#: Draft 14, with plenty of credit.
_SETTINGS = {0x33: 1, 0x14E9CD29: 100, 0x2B61: 2**30, 0x2B64: 1000, 0x2B65: 1000}


async def udp_to(port):
    sock = trio.socket.socket(type=trio.socket.SOCK_DGRAM)
    await sock.connect(("127.0.0.1", port))
    return sock


class SocketH3(h3.RawH3):
    """It reads only in `until`, and writes only there and in `flush`."""

    def __init__(self, sock, ca):
        quic = {"cadata": ca.encode(), "max_datagram_size": 1200, "quic_logger": None}
        super().__init__(True, _SETTINGS, reset_at=None, **quic)
        self._sock = sock
        self.start()
        self.quic.connect(sock.getpeername(), trio.current_time())

    @property
    def close_code(self):
        """Unlike `failure`, this is known before the draining period has passed."""
        event = self.quic._close_event
        return event and event.error_code

    async def flush(self):
        while packets := self.take_packets(trio.current_time()):
            for packet in packets:
                await self._sock.send(packet)

    async def until(self, condition):
        with trio.fail_after(TIMEOUT):
            await self.flush()
            while not (result := condition()):
                assert self.close_code is None, self.quic._close_event
                with trio.move_on_at(self.quic.get_timer()) as waiting:
                    packet, peer = await self._sock.recvfrom(65535)
                    self.quic.receive_datagram(packet, peer, trio.current_time())
                if waiting.cancelled_caught:
                    self.quic.handle_timer(trio.current_time())
                await self.flush()
        return result

    async def ask(self, path="/"):
        """Return the id of a new session, once it has been answered."""
        session = self.request(raw.connect(path=path))
        await self.until(lambda: self.data[session])
        return session

    async def wait_for_reset(self, stream_id):
        await self.until(lambda: stream_id in self.resets)
        return self.resets[stream_id]

    async def wait_for_close(self):
        await self.until(lambda: self.close_code is not None)
        return self.close_code

    async def echoes(self, session):
        """Whether the session is alive, by a stream."""
        stream_id = self.open(b"is anybody there?", header=raw.varints(0x41, session))
        return await self.until(lambda: self.data[stream_id] == b"is anybody there?")
