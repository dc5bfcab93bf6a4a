"""What scripted peers share. They use the drafts' numbers and none of our codecs."""

from collections import defaultdict

from aioquic.buffer import Buffer, BufferReadError, encode_uint_var

DATAGRAM, CLOSE, DRAIN = 0x00, 0x2843, 0x78AE
PADDING, RESET, STOP, STREAM, STREAM_FIN = range(0x190B4D38, 0x190B4D3D)
MAX_DATA, MAX_STREAM_DATA, MAX_BIDI, MAX_UNI = range(0x190B4D3D, 0x190B4D41)
DATA_BLOCKED, STREAM_BLOCKED, BIDI_BLOCKED, UNI_BLOCKED = range(0x190B4D41, 0x190B4D45)
FLOW_CONTROL = range(MAX_DATA, UNI_BLOCKED + 1)

OK = ((":status", "200"),)


def varints(*numbers):
    return b"".join(map(encode_uint_var, numbers))


def capsule(kind, *numbers, data=b""):
    """Or an HTTP/3 frame, which has the same shape."""
    body = varints(*numbers) + data
    return varints(kind, len(body)) + body


def close(code, message=b""):
    return capsule(CLOSE, data=code.to_bytes(4) + message)


def records(data):
    """Return (type, body) for each whole capsule or frame."""
    buffer, found = Buffer(data=bytes(data)), []
    try:
        while True:
            found.append((buffer.pull_uint_var(), buffer.pull_bytes(buffer.pull_uint_var())))
    except BufferReadError:
        return found


def numbers(body):
    buffer, found = Buffer(data=body), []
    while not buffer.eof():
        found.append(buffer.pull_uint_var())
    return tuple(found)


def connect(*fields, protocol="webtransport", path="/"):
    pseudo = {":method": "CONNECT", ":protocol": protocol, ":scheme": "https"}
    return [*pseudo.items(), (":authority", "localhost"), (":path", path), *fields]


class RawPeer:
    """One connection. Methods act on the latest session unless they are given another's id.

    A server gives each request `response`, unless that is None.
    """

    def __init__(self, world, is_client, response):
        self.world, self.is_client, self.response = world, is_client, response
        self.session = None
        #: The gateway's.
        self.settings = None
        #: These are by stream id.
        self.headers, self.resets, self.finished = {}, {}, set()
        self.data = defaultdict(bytearray)

    def capsules(self, session=None):
        return records(self.body(self.session if session is None else session))

    def sent(self, kind):
        """The numbers in each capsule of one type that the gateway has sent."""
        return [numbers(body) for each, body in self.capsules() if each == kind]

    @property
    def fields(self):
        return self.headers[self.session]

    @property
    def reset_code(self):
        """With which the gateway reset the CONNECT stream."""
        return self.resets.get(self.session)

    def _on_headers(self, stream_id, block):
        is_request = not self.is_client and stream_id not in self.headers
        self.headers[stream_id] = {bytes(k).decode(): bytes(v).decode() for k, v in block}
        if is_request and self.headers[stream_id].get(":method") == "CONNECT":
            self.session = stream_id
            if self.response:
                self.send_headers(stream_id, self.response)
