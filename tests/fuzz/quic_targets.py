"""QUIC's 1-RTT path, and HTTP/3's stream headers, SETTINGS and frames, through a gateway."""

from tests.fuzz.invariants import gateway_under_attack
from tests.fuzz.registry import CUT, choose, pieces, target
from tests.fuzz.tcp_targets import CAPSULES, busy_link
from tests.support import raw
from tests.support.raw import h3
from wtproxy.core.failure import Cause, Failure
from wtproxy.quic.handshake import client_configuration
from wtproxy.quic.session_queue import SessionQueue


class _Deaf:
    """The handler of a connection or a stream."""

    def __getattr__(self, name):
        return lambda *_: None

    def on_quic_stream(self, stream):
        stream.handler = self


_ACTIONS = ["uni", "bidi", "write", "finish", "reset", "stop", "datagram"]
_CONTROL = b"\0\x00" + h3.frame(h3.SETTINGS, 0x33, 1, 0x14E9CD29, 9, 0x2B61, 99, 0x2B65, 9)
_SESSION = _CONTROL + CUT + b"\1" + h3.headers_frame(raw.connect()) + CUT


@target(
    _SESSION
    + CUT.join([b"\1\x40\x41\0hello", b"\3\2", b"\0\x40\x54\0hi", b"\4\3", b"\6\0datagram"]),
    _SESSION + b"\2\1" + h3.frame(h3.DATA, data=CAPSULES[3]) + CUT + b"\5\1",
    b"\0\x40\x54\0early" + CUT + b"\6\0early" + CUT + _SESSION + b"\2\1" + h3.frame(0x7, 0),
    _CONTROL + h3.frame(0xF0700, 0, data=b"u=1") + CUT + b"\0\2\x20" + CUT + b"\0\3",
)
def h3_streams(data):
    """Each piece is an action, then for some a stream, and then its bytes."""
    with gateway_under_attack("h3", "h2") as (sim, gateway, _):
        context, streams = sim.context(), []
        configuration = client_configuration(context, "localhost", sim.tls.ca)
        quic = sim.connect_quic(context, gateway.address, configuration)
        quic.handler = _Deaf()
        sim.settle(0.01)
        for piece in pieces(data):
            action, piece = choose(piece, _ACTIONS)
            if action == "datagram":
                quic.send_datagram(SessionQueue(context, context.account()), piece[:1000])
            elif action in ("uni", "bidi"):
                streams.append(quic.open(unidirectional=action == "uni"))
                streams[-1].handler = quic.handler
                streams[-1].write(piece)
            elif streams:
                _act(action, *choose(piece, streams))
            sim.settle(0.01)


def _act(action, stream, data):
    if action == "stop":
        if not stream.unidirectional:
            stream.stop(len(data))
    elif action == "reset":
        stream.reset(len(data))
    elif not stream.ended:
        stream.write(data, fin=action == "finish")


@target(
    # STREAM with and without offset and FIN, and DATAGRAM.
    b"\2\x0e\x04\x12\x02hi" + CUT + b"\x0d\x04\x14there" + CUT + b"\x31\x02\0x\x30\0y",
    # ACK with a gap, ACK with ECN, PING, PADDING, and the MAX frames.
    b"\0\x02\x05\0\1\0\1\1\x03\x04\0\0\1\1\1\1\x01\0\0" + CUT + b"\x10\x7f\xff\x11\x04\x3f\x12\x3f",
    # Out of order, then RESET_STREAM_AT, STOP_SENDING and RESET_STREAM.
    b"\1\x0e\x08\x05\x02ab"
    + CUT
    + b"\x0a\x08\x03\x40\x41\0\x24\x08\x07\x07\x05\x05\x04\1\x04\1\1\0",
    # ACK_FREQUENCY and IMMEDIATE_ACK, the BLOCKED frames, and NEW_CONNECTION_ID.
    b"\1\x40\xaf\1\5\x53\x88\0\x1f"
    + CUT
    + b"\x14\1\x15\4\1\x16\1\x17\1"
    + CUT
    + b"\x18\3\2\4abcd0123456789abcdef",
    # A train that continues one stream.
    b"\2"
    + CUT.join(b"\x0c\x08" + (0x4000 | 600 * n).to_bytes(2) + b"\x21" * 600 for n in range(4)),
    # PATH_CHALLENGE, RETIRE_CONNECTION_ID, CONNECTION_CLOSE.
    b"\0\x1a12345678\x19\x01" + CUT + b"\x1d\x41\x00\x03bye",
)
def quic_packets(data):
    """Each piece is the payload of a packet under a real client's keys."""
    train, data = choose(data, [1, 2, 16])
    with gateway_under_attack("h3", "h2") as (sim, gateway, backend):
        quic = busy_link(sim, gateway, backend, "h3").connection.quic
        source, keys = quic._link._source, quic._sender.keys
        payloads = [piece[:1300].ljust(2, b"\0") for piece in pieces(data)]
        packets = keys.seal(payloads, quic.recovery.next_number, quic._adapter.peer_id, 0)
        server = sim.quic_servers[gateway.address]
        quic.lost(Failure(Cause.TERMINATED, "the fuzzer speaks for it now"))
        for start in range(0, len(packets), train):
            # A NAT moves some trains to another port.
            port = source.port + (len(packets[start]) % 16 == 15)
            server.receive(packets[start : start + train], ((source.host, port), ()), sim.now)
            sim.run(0.01)
