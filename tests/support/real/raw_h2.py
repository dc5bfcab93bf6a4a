"""The scripted HTTP/2 peer as a client on a TLS stream."""

from contextlib import suppress

import trio

from tests.support import raw
from tests.support.raw import h2
from tests.support.real.processes import TIMEOUT

#: Draft 09, with plenty of credit.
_SETTINGS = {0x4: 2**30, 0x8: 1, 0x2B60: 100, **dict.fromkeys(range(0x2B61, 0x2B66), 2**30)}


class SocketH2(h2.RawH2):
    """It reads only in `until`, and writes only in `flush`."""

    def __init__(self, stream):
        super().__init__(True, _SETTINGS)
        self.acknowledging = False
        self._stream = stream
        #: How many of `frames` `until` has looked at.
        self._seen = 0

    async def handshake(self):
        await self.flush(h2.frame(h2.WINDOW_UPDATE, payload=(2**30).to_bytes(4)))
        await self.until(h2.SETTINGS)

    async def flush(self, data=b""):
        """Send what is queued, and then `data`."""
        with trio.fail_after(TIMEOUT), suppress(trio.BrokenResourceError):
            await self._stream.send_all(self.take_output() + data)

    async def until(self, kind, stream_id=0, holding=b""):
        """Return the next such frame."""
        with trio.fail_after(TIMEOUT):
            while True:
                while self._seen == len(self.frames):
                    data = await self._stream.receive_some()
                    assert data, "the gateway closed the connection"
                    self.receive(data)
                found = self.frames[self._seen]
                self._seen += 1
                if (found.kind, found.stream_id) == (kind, stream_id) and holding in found.payload:
                    return found

    async def ask(self, stream_id, path="/"):
        """Return the status of a request for a session."""
        await self.flush(self.headers_frame(stream_id, raw.connect(path=path)))
        await self.until(h2.HEADERS, stream_id)
        return int(self.headers[stream_id][":status"])

    async def wait_for_reset(self, stream_id):
        return int.from_bytes((await self.until(h2.RST_STREAM, stream_id)).payload)

    async def wait_for_goaway(self):
        return int.from_bytes((await self.until(h2.GOAWAY)).payload[4:8])

    async def echoes(self, stream_id):
        """Whether the session is alive, by a datagram."""
        datagram = raw.capsule(raw.DATAGRAM, data=b"is anybody there?")
        await self.flush(h2.data_frames(stream_id, datagram))
        return bool(await self.until(h2.DATA, stream_id, datagram))
