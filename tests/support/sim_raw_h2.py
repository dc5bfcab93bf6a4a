"""A scripted HTTP/2 peer: literal frames, and stock hpack."""

import struct

import hpack
from aioquic.buffer import Buffer

from tests.support import sim_raw as raw

DATA, HEADERS, RST_STREAM, SETTINGS, PING, GOAWAY, WINDOW_UPDATE = 0, 1, 3, 4, 6, 7, 8
WTHEADERS = 0xFB
END_STREAM, END_HEADERS = 1, 4
PROTOCOL_ERROR, FLOW_CONTROL_ERROR, REFUSED_STREAM, CANCEL = 1, 3, 7, 8

LIMITS = {0x2B61: 1 << 24, 0x2B62: 1 << 22, 0x2B63: 1 << 22, 0x2B64: 100, 0x2B65: 100}
DRAFT_09 = {0x08: 1, 0x2B60: 100, **LIMITS}


class RawH2(raw.RawPeer):
    """It looks to the network like a `TcpConnection`, and heeds no window when it sends."""

    flow_control_error, malformed, refused = FLOW_CONTROL_ERROR, PROTOCOL_ERROR, REFUSED_STREAM
    failure, abrupt, wants_input = None, False, True

    def __init__(self, world, is_client, settings=DRAFT_09, response=raw.OK):
        super().__init__(world, is_client, response)
        #: Every (type, flags, stream id, payload) received.
        self.frames = []
        self.goaway = None
        #: Whether HTTP/2's windows are reopened.
        self.acknowledging = True
        self.on_output = lambda: None
        self._out = bytearray(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" * is_client)
        self._in, self._preface = bytearray(), 24 * (not is_client)
        self.encoder, self._decoder = hpack.Encoder(), hpack.Decoder()
        self._next_id = 1 if is_client else 2
        self._opened = [0, 0]
        self.send_settings(settings)

    @classmethod
    def listen(cls, world, address, peers, **options):
        def accept(source, alpn):
            peers.append(cls(world, False, **options))
            return peers[-1], lambda: None

        world.tcp[address] = accept

    def dial(self, address):
        self.world.open_tcp(self, self.world.address(), address, "h2")

    # For a script.

    def frame(self, kind, flags, stream_id, payload=b""):
        self._out += len(payload).to_bytes(3) + bytes([kind, flags]) + stream_id.to_bytes(4)
        self._out += payload
        self.on_output()

    def send_settings(self, settings):
        self.frame(SETTINGS, 0, 0, b"".join(struct.pack("!HI", *s) for s in settings.items()))

    def send_headers(self, stream_id, fields, kind=HEADERS, prefix=b""):
        self.frame(kind, END_HEADERS, stream_id, prefix + self.encoder.encode(fields))

    def new_id(self):
        self._next_id += 2
        return self._next_id - 2

    def request(self, fields):
        self.session = self.new_id()
        self.send_headers(self.session, fields)
        return self.session

    def send(self, data, *, fin=False, session=None, size=16384):
        """Write to the CONNECT stream, in DATA frames of `size` bytes."""
        for start in range(0, len(data), size):
            self.frame(DATA, 0, session or self.session, data[start : start + size])
        if fin:
            self.frame(DATA, END_STREAM, session or self.session)

    def abort(self, code=CANCEL):
        self.frame(RST_STREAM, 0, self.session, code.to_bytes(4))

    def go_away(self):
        self.frame(GOAWAY, 0, 0, self.session.to_bytes(4) + bytes(4))

    def disconnect(self):
        self.failure = "closed by the script"
        self.on_output()

    def open(self, data=b"", *, unidirectional=False):
        stream_id = 4 * self._opened[unidirectional] + 2 * unidirectional + (not self.is_client)
        self._opened[unidirectional] += 1
        self.write(stream_id, data)
        return stream_id

    def write(self, stream_id, data, *, fin=False):
        self.send(raw.capsule(raw.STREAM_FIN if fin else raw.STREAM, stream_id, data=data))

    def send_datagram(self, payload):
        self.send(raw.capsule(raw.DATAGRAM, data=payload))

    def body(self, session):
        return self.data[session]

    @property
    def streams(self):
        """What the gateway has sent in WT_STREAM capsules, by stream id."""
        found = {}
        for kind, body in self.capsules():
            if kind in (raw.STREAM, raw.STREAM_FIN):
                buffer = Buffer(data=body)
                stream_id = buffer.pull_uint_var()
                found[stream_id] = found.get(stream_id, b"") + body[buffer.tell() :]
        return found

    # For the network.

    def on_connected(self):
        pass

    def take_output(self):
        data, self._out = bytes(self._out), bytearray()
        return data

    def receive_eof(self):
        self.lost("the gateway closed it")

    def lost(self, failure):
        self.failure = self.failure or failure

    def receive(self, data):
        self._in += data[self._preface :]
        self._preface = max(0, self._preface - len(data))
        while len(self._in) >= (end := 9 + int.from_bytes(self._in[:3])):
            frame = self._in[3], self._in[4], int.from_bytes(self._in[5:9]), bytes(self._in[9:end])
            del self._in[:end]
            self.frames.append(frame)
            self._on_frame(*frame)

    def _on_frame(self, kind, flags, stream_id, payload):
        if kind == SETTINGS and not flags:
            self.settings = (self.settings or {}) | dict(struct.iter_unpack("!HI", payload))
            self.frame(SETTINGS, 1, 0)
        elif kind == PING and not flags:
            self.frame(PING, 1, 0, payload)
        elif kind in (HEADERS, WTHEADERS):
            block = payload[4:] if kind == WTHEADERS else payload
            self._on_headers(stream_id, self._decoder.decode(block, raw=True))
        elif kind == DATA and payload:
            self.data[stream_id] += payload
            for each in (0, stream_id) if self.acknowledging else ():
                self.frame(WINDOW_UPDATE, 0, each, len(payload).to_bytes(4))
        elif kind == RST_STREAM:
            self.resets.setdefault(stream_id, int.from_bytes(payload))
        elif kind == GOAWAY:
            self.goaway = int.from_bytes(payload[4:8])
        if kind in (DATA, HEADERS, WTHEADERS) and flags & END_STREAM:
            self.finished.add(stream_id)
