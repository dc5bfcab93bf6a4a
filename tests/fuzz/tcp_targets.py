"""Capsules, HTTP/2 frames and SETTINGS, WebSocket messages and HTTP/1.1, through a gateway."""

import hpack

from tests.fuzz.invariants import gateway_under_attack
from tests.fuzz.registry import CUT, choose, pieces, target
from tests.support import raw
from tests.support.raw import capsule, h2
from tests.websocket.raw import Upgrade

RESET, STOP, STREAM, FIN, MAX_DATA, MAX_STREAM_DATA, MAX_STREAMS = range(0x190B4D39, 0x190B4D40)
CAPSULES = (
    capsule(STREAM, 4, data=b"hello") + CUT + capsule(FIN, 4) + capsule(0, data=b"datagram"),
    capsule(STREAM, 6, data=b"ab") + capsule(RESET, 6, 7, 2) + CUT + capsule(STOP, 0, 9),
    capsule(MAX_DATA, 2**40) + capsule(MAX_STREAM_DATA, 0, 2**40) + capsule(MAX_STREAMS, 999),
    capsule(0x78AE) + capsule(0x1234, data=b"?") + capsule(0x2843, data=b"\0\0\0\x2abye"),
)
_DIALECTS = ["draft-09", "draft-08", "draft-15", "fails-components", "webtransport-py"]


def busy_link(sim, gateway, backend, hop):
    """A session with a stream from each end."""
    link = sim.join(backend, gateway.address, hop)
    link.client.open(b"from the client")
    link.backend.open(b"from the backend")
    sim.settle()
    return link


def feed(sim, send, data):
    for piece in pieces(data):
        send(piece)
        sim.settle(0.01)


@target(*(bytes([n, n]) + seed for n, seed in enumerate(CAPSULES * 2)))
def capsules(data):
    dialect, data = choose(data, _DIALECTS)
    side, data = choose(data, ["client", "backend"])
    with gateway_under_attack(hop := f"h2/{dialect}", hop) as (sim, gateway, backend):
        app = getattr(busy_link(sim, gateway, backend, hop), side)
        feed(sim, app.session._stream.send_body, data)


def _masked(opcode, payload, fin=True):
    """With a mask of zeros, so that the fuzzer sees what it changes."""
    return bytes([fin << 7 | opcode, 0x80 | len(payload)]) + bytes(4) + payload


@target(
    b"\0" + _masked(2, b"\x99\x0b\x4d", False) + CUT + _masked(0, b"\x3b\x05hello"),
    b"\1"
    + _masked(9, b"ping")
    + _masked(2, b"\0datagram")
    + _masked(2, b"\x99\x0b\x4d\x39\x01\x07"),
    b"\0" + _masked(2, b"\x68\x43\0\0\0\x2abye") + _masked(8, b"\x03\xe8"),
)
def websocket_messages(data):
    hop, data = choose(data, ["websocket", "websocket/h2"])
    with gateway_under_attack(hop, "h2") as (sim, gateway, backend):
        feed(sim, busy_link(sim, gateway, backend, hop).client.session._stream.send_body, data)


QMUX_RECORDS = (
    b"\x0a\x04\x02hi\0\x0f\x04\x02\x01!" + CUT + b"\x31\x01a\x30b" + CUT + b"\x0d\x02\0uni",
    b"\x04\x04\x07\x09\x24\x08\x07\x02\x01\x05\x01\x09" + CUT + b"\x1c\x0a\0\x02no",
    b"\x10\x3f\x11\x01\x3f\x12\x3f\x13\x3f\x14\0\x15\x00\0\x16\0\x17\0" + CUT + b"\x1d\x2a\x03bye",
    bytes.fromhex("f48c67529ef8c7bd01 f48c67529ef8c7be00"),
)
QMUX_PARAMETERS = (
    b"\xffQS0\r\n\r\n\x11\x01\x01\x09\x04\x01\x3f\x06\x01\x3f\x08\x01\x02\x20\x01\x09\x1d\0"
)


@target(
    *(bytes([n, n]) + seed for n, seed in enumerate(QMUX_RECORDS)),
    b"\0\2" + QMUX_PARAMETERS + CUT + QMUX_RECORDS[0],
)
def qmux_records(data):
    """Each piece is a record, from either end of a session or as a client's first."""
    hop, data = choose(data, ["websocket/qmux-02", "websocket/qmux-01", "websocket/qmux-00"])
    side, data = choose(data, ["client", "backend", "first"])
    hops = ("h2", hop) if side == "backend" else (hop, "h2")
    with gateway_under_attack(*hops) as (sim, gateway, backend):
        if side == "first":
            client = Upgrade(sim, gateway.address, "/", hop.partition("/")[2])
            backend.apps[0].open(b"from the backend")
            feed(sim, client.say, data)
        else:
            app = getattr(busy_link(sim, gateway, backend, hops[0]), side)
            feed(sim, app.session.send_message, data)


class Script:
    """A TCP client that says what it is given, and hears nothing."""

    failure, abrupt, wants_input = None, False, True

    def __init__(self, sim, address, alpn):
        self._unsaid = b""
        sim.open_tcp(self, sim.address(), address, alpn)
        sim.settle(0.01)

    def say(self, data):
        self._unsaid += data
        self.on_output()

    def take_output(self):
        data, self._unsaid = self._unsaid, b""
        return data

    def on_connected(self, *_):
        pass

    receive = receive_eof = lost = on_connected


def _block(fields):
    return hpack.Encoder().encode(fields, huffman=False)


_CONNECT = _block(raw.connect(("webtransport-init", "u=9"), ("priority", "u=1")))
_GET = [(":method", "GET"), (":scheme", "https"), (":authority", "a"), (":path", "/")]


@target(
    h2.settings_frame({0x2B60: 1, 0x2B61: 99, 0x2B63: 99})
    + h2.frame(h2.HEADERS, h2.END_HEADERS, 1, _CONNECT)
    + CUT
    + h2.data_frames(1, CAPSULES[0].replace(CUT, b""))
    + h2.frame(h2.WINDOW_UPDATE, 0, 1, b"\0\0\1\0")
    + h2.settings_frame({4: 7})
    + h2.frame(h2.RST_STREAM, 0, 1, bytes(4)),
    h2.settings_frame({0xFB: 1})
    + h2.frame(h2.HEADERS, h2.END_HEADERS, 1, _CONNECT)
    + CUT
    + h2.frame(0xFB, h2.END_HEADERS, 3, b"\0\0\0\1" + _block(_GET))
    + h2.frame(h2.DATA, h2.END_STREAM, 3, b"hello")
    + h2.frame(h2.GOAWAY, payload=bytes(8)),
    h2.settings_frame({})
    + h2.frame(h2.HEADERS, 0, 1, _block(_GET)[:3])
    + h2.frame(h2.CONTINUATION, h2.END_HEADERS, 1, _block(_GET)[3:])
    + h2.frame(h2.DATA, 0x8, 1, b"\1a\0")
    + h2.frame(h2.HEADERS, h2.END_HEADERS | h2.END_STREAM, 1, _block([("trailer", "x")]))
    + h2.frame(h2.PING, payload=bytes(8)),
)
def h2_frames(data):
    with gateway_under_attack("h2", "h2") as (sim, gateway, _):
        script = Script(sim, gateway.address, "h2")
        script.say(h2.PREFACE)
        feed(sim, script.say, data)


@target(
    b"GET /a?b HTTP/1.1\r\nHost: a\r\n\r\n" + CUT + b"HEAD https://b:1/ HTTP/1.0\r\n\r\n",
    b"POST / HTTP/1.1\r\nHost: a\r\nTE: trailers\r\nTransfer-Encoding: chunked\r\n\r\n"
    + CUT
    + b"1\r\nx\r\n0\r\nA: b\r\n\r\n",
    b"PUT / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 1\r\n\r\nx",
    b"GET //x HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
    b"Sec-WebSocket-Key: a\r\nSec-WebSocket-Version: 13\r\n"
    b"Sec-WebSocket-Protocol: webtransport_kDraft2_chat\r\n\r\n" + CUT + _masked(2, b"\0datagram"),
)
def http1(data):
    with gateway_under_attack("h2", "h2") as (sim, gateway, _):
        feed(sim, Script(sim, gateway.address, "http/1.1").say, data)
